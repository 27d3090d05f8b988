//! Programmes, in two phases.
//!
//! First `answer` plans one from the `shelf` of all origins' catalogues, at the `desk` where viewers
//! share plans, and `claims` its files. Then a player follows its `playlist`, and each `piece` that is
//! delivered works the claim off.

mod answer;
mod catalogues;
mod claims;
mod desk;
mod piece;
mod playlist;
mod shelf;

use std::sync::{Arc, LazyLock};

use http::header::{self, HeaderValue};
use http::{Method, Request, StatusCode, Uri};
use hyper::body::Incoming;
use prometheus_client::metrics::counter::Counter;

use super::Edge;
use crate::http::listener::Client;
use crate::http::page::Page;
use crate::http::{Response, range, text_response};

const PLAN: &str = "/_vedge/plan";
const PAGE: &str = "/_vedge/programme";
/// In rounds of upkeep. A node that nobody has asked for a plan still has catalogues when its uplink goes.
const FIRST_STOCKTAKING: u32 = 60;
const STOCKTAKING_EVERY: u32 = 900;

static PROGRAMME_PAGE: LazyLock<Page> = LazyLock::new(|| {
    let script = concat!(include_str!("remux.js"), "\n", include_str!("page.js"));
    Page::new(include_str!("page.html"), include_str!("page.css"), script)
});

#[derive(Default)]
pub struct Programmes {
    catalogues: catalogues::Catalogues,
    claims: claims::Claims,
    batcher: desk::PlanBatcher,
    playlists: playlist::ProgrammePlaylists,
    pub planned: Counter,
    pub solves: Counter,
}

pub fn is_for_plans(uri: &Uri) -> bool {
    let of_a_plan =
        uri.path().strip_prefix(PLAN).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'));
    of_a_plan || uri.path() == PAGE || uri.query().is_some_and(|query| query.contains(piece::PARAM))
}

impl Edge {
    pub(super) async fn serve_plans(self: Arc<Self>, request: Request<Incoming>, client: Client) -> Response {
        let (parts, body) = request.into_parts();
        let request = Request::from_parts(parts, ());
        let (path, method) = (request.uri().path(), request.method());
        let allowed = if path == PLAN { "POST" } else { "GET, HEAD" };
        let mut response = match path {
            _ if method == Method::OPTIONS => preflight(allowed),
            _ if !allowed.split(", ").any(|name| name == method) => {
                let mut response = text_response(StatusCode::METHOD_NOT_ALLOWED, format!("use {allowed}"));
                response.headers_mut().insert(header::ALLOW, HeaderValue::from_static(allowed));
                response
            }
            PLAN => self.serve_plan(request, client, body.into()).await,
            PAGE => PROGRAMME_PAGE.answer(&request),
            _ => match path.strip_prefix(PLAN) {
                Some("/terms") => self.list_terms().await,
                Some(name) => self.serve_programme(name.to_owned(), request, client),
                None => return self.serve_piece(request, client).await,
            },
        };
        // Any site's player may ask. Whether it may read the video is still for the origin to say.
        response.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
        response
    }

    /// Called once a second.
    pub(super) fn tend_plans(self: &Arc<Self>, round: u32) {
        self.expire_claims();
        if round % STOCKTAKING_EVERY == FIRST_STOCKTAKING {
            drop(self.check_catalogues());
        }
    }
}

fn preflight(methods: &'static str) -> Response {
    let fields = [
        (header::ACCESS_CONTROL_ALLOW_METHODS, methods),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, "content-type, range, vedge-token"),
    ];
    range::bodiless(
        StatusCode::NO_CONTENT,
        fields.map(|(name, value)| (name, HeaderValue::from_static(value))).into_iter().collect(),
    )
}
