//! `POST /_vedge/plan`: from a viewer's interests and limits to a programme.

use std::sync::Arc;
use std::time::Duration;

use http::{Request, StatusCode};
use prometheus_client::metrics::counter::Counter;
use serde::Serialize;
use serde_json::json;

use super::batcher::{PlanBatcher, SharedPlan};
use super::catalogues::Catalogues;
use super::claims::Claims;
use super::index::{CatalogueIndex, LibraryFile};
use super::playlist::ProgrammePlaylists;
use crate::cluster::Cluster;
use crate::config::LiveSettings;
use crate::http::listener::Client;
use crate::http::{Body, Response, typed_response};
use crate::personalize::planner;
use crate::personalize::request::{BadPlanRequest, PlanRequest};
use crate::request::{RequestContext, TOKEN_NAME, Viewer, param};

const LARGEST_BODY: usize = 16 << 10;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Serialize)]
struct PlanResponse<'a> {
    items: Vec<PlanItem<'a>>,
    /// `None` if nothing fits.
    playlist: Option<String>,
    value: f64,
    optimal: bool,
    seconds: f64,
    bytes: u64,
    /// How many share the plan.
    viewers: usize,
}

#[derive(Serialize)]
struct PlanItem<'a> {
    url: String,
    term: &'a str,
    level: usize,
    seconds: f64,
    bytes: u64,
    value: f64,
}

fn json_response(status: StatusCode, body: &impl Serialize) -> Response {
    let mut response =
        typed_response("application/json", serde_json::to_string(body).unwrap_or_default() + "\n");
    *response.status_mut() = status;
    response
}

fn unavailable(why: &str) -> Response {
    json_response(StatusCode::SERVICE_UNAVAILABLE, &json!({ "error": why }))
}

async fn read_plan_request(body: Body) -> Result<PlanRequest, BadPlanRequest> {
    match tokio::time::timeout(BODY_TIMEOUT, body.gather(LARGEST_BODY)).await {
        Ok(Ok(Ok(json))) => PlanRequest::parse(&json),
        Ok(Ok(Err(_))) => {
            Err(BadPlanRequest::new("body", format_args!("may be at most {LARGEST_BODY} bytes")))
        }
        _ => Err(BadPlanRequest::new("body", "did not arrive whole")),
    }
}

pub struct Planning {
    pub settings: LiveSettings,
    pub cluster: Option<Arc<Cluster>>,
    pub catalogues: Arc<Catalogues>,
    pub batcher: Arc<PlanBatcher>,
    pub claims: Arc<Claims>,
    pub playlists: ProgrammePlaylists,
    pub planned: Counter,
    /// The node's count of requests that it has refused.
    pub refusals: Counter,
}

impl Planning {
    pub async fn serve_plan(self: &Arc<Self>, request: Request<()>, client: Client, body: Body) -> Response {
        self.try_serve_plan(request, client, body).await.unwrap_or_else(|bad| {
            self.refusals.inc();
            json_response(StatusCode::BAD_REQUEST, &bad)
        })
    }

    async fn try_serve_plan(
        self: &Arc<Self>,
        request: Request<()>,
        client: Client,
        body: Body,
    ) -> Result<Response, BadPlanRequest> {
        let (PlanRequest { interests, limits }, index) =
            (read_plan_request(body).await?, self.catalogues.index().await);
        let Some(any) = index.any_file() else {
            return Ok(unavailable("no origin of this node has a library; `vedge ingest` makes one"));
        };
        let (ctx, stock) = (self.context_beside(any, request, client), index.clone());
        let understand = move || {
            let preference = stock.lexicon.preference(&interests, &stock.terms);
            preference.map(|preference| planner::PlanGoal::new(preference, limits, &stock.offers))
        };
        let request = self.batcher.in_turn(understand).await?;
        let Some(share) = self.batcher.share_plan(ctx.viewer.id, index.clone(), request.clone()).await else {
            return Ok(unavailable("the node is stopping"));
        };
        self.planned.inc();
        let planning = self.clone();
        Ok(self.batcher.in_turn(move || planning.book(&ctx, &index, &request, &share)).await)
    }

    /// Claims a plan's files, lists its playlist, and describes it. A long one takes milliseconds.
    fn book(
        self: &Arc<Self>,
        ctx: &RequestContext,
        index: &CatalogueIndex,
        request: &planner::PlanGoal,
        share: &SharedPlan,
    ) -> Response {
        let (mut files, mut items, mut millis) = (Vec::new(), Vec::new(), 0);
        for &pick in &share.plan.picks {
            let (file, offer) = (index.file(pick), &index.offers[pick.segment]);
            let Some(link) = ctx.link_to(&file.resource) else { continue };
            let cost = offer.versions[pick.level];
            files.push(file.clone());
            millis += cost.millis;
            items.push(PlanItem {
                url: absolute(ctx, &link),
                term: &index.terms[offer.term].text,
                level: pick.level,
                seconds: cost.millis as f64 / 1000.0,
                bytes: cost.bytes,
                value: request.value(&index.offers, pick),
            });
        }
        self.claims.claim(ctx, &files);
        let programme = PlanResponse {
            playlist: (!files.is_empty())
                .then(|| absolute(ctx, &format!("{PLAN}{}", self.playlists.enter(files)))),
            value: items.iter().fold(0.0, |sum, item| sum + item.value),
            optimal: share.plan.optimal && items.len() == share.plan.picks.len(),
            seconds: millis as f64 / 1000.0,
            bytes: items.iter().map(|item| item.bytes).sum(),
            viewers: share.viewers,
            items,
        };
        json_response(StatusCode::OK, &programme)
    }

    /// A request to one of the edge's own URLs names no resource, so it borrows a file's.
    pub fn context_beside(&self, file: &LibraryFile, request: Request<()>, client: Client) -> RequestContext {
        let own = RequestContext::own(self.settings.get(), file.resource.clone(), Default::default());
        let token = param(&request, TOKEN_NAME);
        let viewer =
            Viewer::of(&own.settings, client.address, request.headers(), token, self.cluster.as_deref());
        RequestContext { request, client, viewer, ..own }
    }

    pub async fn list_terms(self: &Arc<Self>) -> Response {
        let index = self.catalogues.index().await;
        json_response(
            StatusCode::OK,
            &json!({ "terms": Vec::from_iter(index.terms.iter().map(|term| &term.text)) }),
        )
    }
}

/// A URL that can be handed to any player as it is.
fn absolute(ctx: &RequestContext, link: &str) -> String {
    let link = ctx.derive(link, "");
    let is_path = link.starts_with('/') && !ctx.authority().is_empty();
    if is_path { format!("{}://{}{link}", ctx.scheme(), ctx.authority()) } else { link }
}

pub const PLAN: &str = "/_vedge/plan";
