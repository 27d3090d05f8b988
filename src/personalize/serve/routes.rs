//! Which requests are for programmes, and where each goes.

use std::sync::{Arc, LazyLock};

use http::header::{self, HeaderValue};
use http::{Method, Request, StatusCode};
use hyper::body::Incoming;
use prometheus_client::metrics::counter::Counter;

use super::batcher::PlanBatcher;
use super::catalogues::Catalogues;
use super::claims::Claims;
use super::piece::PIECE_PARAM;
use super::planning::{PLAN, Planning};
use super::playlist::ProgrammePlaylists;
use crate::cache::Cache;
use crate::cluster::Cluster;
use crate::config::LiveSettings;
use crate::http::listener::Client;
use crate::http::page::Page;
use crate::http::{Response, range, text_response};
use crate::store::Store;
use crate::system::spawn;
use crate::upstream::{Class, Upstream};

const PAGE: &str = "/_vedge/programme";
/// In rounds of upkeep. A node that nobody has asked for a plan still has catalogues when its uplink goes.
const FIRST_CHECK: u32 = 60;
const CHECK_EVERY: u32 = 900;

static PROGRAMME_PAGE: LazyLock<Page> = LazyLock::new(|| {
    let script = concat!(include_str!("remux.js"), "\n", include_str!("page.js"));
    Page::new(include_str!("page.html"), include_str!("page.css"), script)
});

pub enum ProgrammeRoute {
    /// For [`Programmes::serve`].
    Own,
    /// A range of a library's file, which goes the way of any other range before it is [placed](Placement::place).
    Piece,
}

impl ProgrammeRoute {
    pub fn of<B>(request: &Request<B>) -> Option<ProgrammeRoute> {
        let (path, query) = (request.uri().path(), request.uri().query());
        if path == PAGE
            || path.strip_prefix(PLAN).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        {
            return Some(ProgrammeRoute::Own);
        }
        let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
        query?.contains(PIECE_PARAM).then_some(if is_read {
            ProgrammeRoute::Piece
        } else {
            ProgrammeRoute::Own
        })
    }
}

pub struct Programmes {
    pub planning: Arc<Planning>,
    pub claims: Arc<Claims>,
}

impl Programmes {
    pub fn new(
        settings: LiveSettings,
        store: &Arc<Store>,
        upstream: Arc<Upstream>,
        cluster: Option<Arc<Cluster>>,
        cache: Arc<Cache>,
        refusals: Counter,
    ) -> Programmes {
        let claims = Arc::new(Claims::new(store.clone(), cache));
        let planning = Planning {
            catalogues: Arc::new(Catalogues::new(settings.clone(), upstream, &store.files.data)),
            batcher: Arc::new(PlanBatcher::new(store.clone())),
            claims: claims.clone(),
            cluster,
            playlists: ProgrammePlaylists::default(),
            planned: Counter::default(),
            settings,
            refusals,
        };
        Programmes { planning: Arc::new(planning), claims }
    }

    pub async fn serve(&self, request: Request<Incoming>, client: Client) -> Response {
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
            PLAN => self.planning.serve_plan(request, client, body.into()).await,
            PAGE => PROGRAMME_PAGE.answer(&request),
            _ => match path.strip_prefix(PLAN).unwrap_or_default().to_owned().as_str() {
                "/terms" => self.planning.list_terms().await,
                name => self
                    .planning
                    .playlists
                    .serve(name, |file| self.planning.context_beside(file, request, client)),
            },
        };
        // Any site's player may ask. Whether it may read the video is still for the origin to say.
        response.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
        response
    }

    /// Called once a second.
    pub fn tend(&self, round: u32) {
        self.claims.expire(self.planning.settings.get().plan_expiry.0);
        if round % CHECK_EVERY == FIRST_CHECK {
            spawn(self.planning.catalogues.round(Class::Speculation));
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
