//! The admin port. It only reports: changes go through the control socket.

use std::sync::{Arc, LazyLock};

use http::{Method, Request, StatusCode};
use hyper::body::Incoming;

use super::metrics;
use super::node::Node;
use super::status::Status;
use crate::http::listener::{Client, Handler};
use crate::http::page::Page;
use crate::http::{Response, text_response, typed_response};
use crate::system::run_blocking;

static PAGE: LazyLock<Page> = LazyLock::new(|| {
    Page::new(include_str!("status.html"), include_str!("status.css"), include_str!("status.js"))
});
const TOP_TITLES: usize = 10;

#[derive(Clone)]
pub struct Web(pub Arc<Node>);

impl Handler for Web {
    async fn handle(self, request: Request<Incoming>, _: Client) -> Response {
        let Web(node) = self;
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            return text_response(StatusCode::METHOD_NOT_ALLOWED, "the admin port only reports");
        }
        match request.uri().path() {
            "/healthz" => text_response(StatusCode::OK, "ok"),
            "/metrics" => match metrics::render(&node.edge) {
                Ok(text) => typed_response(metrics::CONTENT_TYPE, text),
                Err(error) => text_response(StatusCode::INTERNAL_SERVER_ERROR, error),
            },
            "/" => PAGE.answer(&request),
            "/live.json" => {
                let since =
                    request.uri().query().and_then(|query| query.strip_prefix("since=")?.parse().ok());
                let live = move || {
                    let (samples, top) = (
                        node.history.since(since.unwrap_or(-1.0)),
                        Vec::from_iter(
                            node.edge
                                .store
                                .bins
                                .top_titles(TOP_TITLES)
                                .iter()
                                .map(|(bin, ncc)| (bin.path().to_owned(), *ncc)),
                        ),
                    );
                    serde_json::json!({ "status": Status::of(&node), "samples": samples, "top_titles": top })
                        .to_string()
                };
                typed_response("application/json", run_blocking(live).await)
            }
            _ => text_response(StatusCode::NOT_FOUND, "try /, /healthz or /metrics"),
        }
    }
}
