//! The admin port. It only reports: changes go through the control socket.

use std::sync::Arc;

use http::{Method, Request, StatusCode};
use hyper::body::Incoming;

use super::{Node, Status, metrics};
use crate::http::listener::{Client, Handler};
use crate::http::{Response, text_response, typed_response};
use crate::system::off_loop;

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
            "/" => text_response(StatusCode::OK, off_loop(move || Status::of(&node)).await),
            _ => text_response(StatusCode::NOT_FOUND, "try /, /healthz or /metrics"),
        }
    }
}
