//! `POST /_vedge/plan`: from a wish to a programme.

use std::sync::Arc;
use std::time::Duration;

use http::{Request, StatusCode};
use serde::Serialize;
use serde_json::json;

use super::PLAN;
use super::desk::SharedPlan;
use super::shelf::{CatalogueIndex, LibraryFile};
use crate::edge::Edge;
use crate::edge::ask::{self, RequestContext};
use crate::edge::viewer::{TOKEN_NAME, Viewer};
use crate::http::listener::Client;
use crate::http::{Body, Response, typed_response};
use crate::personalize::{BadPlanRequest, PlanRequest, planner};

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

impl Edge {
    pub(super) async fn serve_plan(
        self: &Arc<Self>,
        request: Request<()>,
        client: Client,
        body: Body,
    ) -> Response {
        self.try_serve_plan(request, client, body).await.unwrap_or_else(|bad| {
            self.stats.refusals.inc();
            json_response(StatusCode::BAD_REQUEST, &bad)
        })
    }

    async fn try_serve_plan(
        self: &Arc<Self>,
        request: Request<()>,
        client: Client,
        body: Body,
    ) -> Result<Response, BadPlanRequest> {
        let (PlanRequest { interests, limits }, index) = (read_plan_request(body).await?, self.index().await);
        let Some(any) = index.any_file() else {
            return Ok(unavailable("no origin of this node has a library; `vedge ingest` makes one"));
        };
        let (ctx, stock) = (self.context_beside(any, request, client), index.clone());
        let understand = move || {
            let preference = stock.lexicon.preference(&interests, &stock.terms);
            preference.map(|preference| planner::PlanGoal::new(preference, limits, &stock.offers))
        };
        let request = self.plans.batcher.in_turn(understand).await?;
        let Some(share) = self.share_plan(ctx.viewer.id, index.clone(), request.clone()).await else {
            return Ok(unavailable("the node is stopping"));
        };
        self.plans.planned.inc();
        let edge = self.clone();
        Ok(self.plans.batcher.in_turn(move || edge.book(&ctx, &index, &request, &share)).await)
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
        self.claim(ctx, &files);
        let programme = PlanResponse {
            playlist: (!files.is_empty())
                .then(|| absolute(ctx, &format!("{PLAN}{}", self.plans.playlists.enter(files)))),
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
    pub(super) fn context_beside(
        &self,
        file: &LibraryFile,
        request: Request<()>,
        client: Client,
    ) -> RequestContext {
        let own = RequestContext::own(self.settings(), file.resource.clone(), Default::default());
        let token = ask::param(&request, TOKEN_NAME);
        let viewer =
            Viewer::of(&own.settings, client.address, request.headers(), token, self.cluster.as_deref());
        RequestContext { request, client, viewer, ..own }
    }

    pub(super) async fn list_terms(self: &Arc<Self>) -> Response {
        let index = self.index().await;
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
