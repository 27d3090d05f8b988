//! What only the origin can say of stored bytes: whether a signature is good, and which CORS
//! headers a web site gets. One request for a single byte settles both.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use http::{HeaderMap, StatusCode, header};
use parking_lot::Mutex;

use super::Edge;
use super::ask::Ask;
use super::trail::Trail;
use crate::http::range::Wanted;
use crate::http::{Head, Response, Version, headers};
use crate::policy::BinId;
use crate::system::spawn;
use crate::upstream::OriginError;

/// Past this, the older half is forgotten, and is asked for again when needed.
const MAX_GRANTS: usize = 20_000;
/// How long a viewer waits for a silent origin when an earlier grant, or none, will do.
const PATIENCE: Duration = Duration::from_secs(2);

pub enum Verdict {
    /// With the CORS headers that replace those in the head, if any do.
    Allowed(Option<Box<HeaderMap>>),
    Denied(Box<Response>),
}

#[derive(Clone)]
struct Grant {
    at: Instant,
    cors: HeaderMap,
}

#[derive(Default)]
pub struct Grants(Mutex<HashMap<BinId, Grant>>);

fn needs_signature(ask: &Ask, head: &Head) -> bool {
    head.provenance.signed || ask.resource.is_signed()
}

/// A signature may be bound to an address, so its grant is for one viewer.
fn grant_id(ask: &Ask, head: &Head) -> BinId {
    let viewer = if needs_signature(ask, head) { ask.viewer.id } else { 0 };
    ask.resource.id.child(&format!("{viewer}\n{:?}\n{}", ask.site(), ask.resource.target()))
}

impl Grants {
    /// Notes that the origin has just sent `head` in answer to `ask`.
    pub fn note_signature(&self, ask: &Ask, head: &Head) {
        let cors_is_for_site = head.provenance.site.as_deref() == ask.site() || head.allows_any_site();
        if needs_signature(ask, head) && cors_is_for_site {
            self.note(grant_id(ask, head), headers::select(&head.headers, headers::is_cors));
        }
    }

    fn note(&self, id: BinId, cors: HeaderMap) {
        let mut grants = self.0.lock();
        if grants.len() >= MAX_GRANTS {
            let oldest = grants.values().map(|grant| grant.at.elapsed()).max().unwrap_or_default();
            grants.retain(|_, grant| grant.at.elapsed() < oldest / 2);
        }
        grants.insert(id, Grant { at: Instant::now(), cors: headers::detached(&cors) });
    }
}

impl Edge {
    pub(super) async fn authorise(&self, ask: &Ask, head: &Head) -> Result<Verdict, OriginError> {
        let signed = needs_signature(ask, head);
        if !signed && (head.provenance.site.as_deref() == ask.site() || head.allows_any_site()) {
            Ok(Verdict::Allowed(None))
        } else if !signed && ask.site().is_none() {
            Ok(Verdict::Allowed(Some(Box::default())))
        } else {
            Box::pin(self.consult(ask, head, signed)).await
        }
    }

    async fn consult(&self, ask: &Ask, head: &Head, signed: bool) -> Result<Verdict, OriginError> {
        let settings = &ask.settings;
        let id = grant_id(ask, head);
        let known = self.grants.0.lock().get(&id).cloned();
        let (fresh_for, lasts_for) = match signed {
            true => (settings.signed_remember, settings.signed_remember + settings.signed_grace),
            false => (head.lifetime(settings.default_ttl).max(settings.signed_remember), Duration::MAX),
        };
        let allowed = |cors| Ok(Verdict::Allowed(Some(Box::new(cors))));
        let fallback = match known {
            Some(grant) if grant.at.elapsed() < fresh_for => return allowed(grant.cors),
            Some(grant) if grant.at.elapsed() < lasts_for => Some(grant.cors),
            _ => (!signed).then(HeaderMap::new),
        };

        // A GET, because a signature often covers the method. Conditions spare the byte, and the
        // whole file at an origin without ranges, but a 304 need not carry CORS headers.
        let mut request = ask.fetch(&self.name, Wanted::Span(0, 1)).concerning(head);
        if ask.site().is_none() {
            request.headers.extend(head.conditions());
        }
        let patience = if fallback.is_some() { PATIENCE } else { Duration::MAX };
        let asked = tokio::time::timeout(patience, self.upstream.ask(&request, settings)).await;
        let reply = match asked.unwrap_or(Err(OriginError::Timeout)) {
            Ok(reply) if !reply.status.is_server_error() => reply,
            Ok(reply) => return fallback.map_or(Err(OriginError::Status(reply.status)), allowed),
            Err(error) => return fallback.map_or(Err(error), allowed),
        };
        if reply.status.is_success() {
            if !head.status.is_success() || Version::of(&reply.headers, 0) != Version::of(&head.headers, 0) {
                return Err(OriginError::Changed);
            }
        } else if reply.status != StatusCode::NOT_MODIFIED && reply.status != head.status {
            self.grants.0.lock().remove(&id);
            return Ok(Verdict::Denied(Box::new(self.answer_with(ask, reply, Trail::Passed("denied")))));
        }
        let cors = headers::select(&reply.headers, headers::is_cors);
        self.grants.note(id, cors.clone());
        if headers::content_length(&reply.headers) == Some(1) {
            // Read to its end, the connection can be used again.
            spawn(reply.body.gather(1));
        }
        allowed(cors)
    }
}

/// Puts a site's own CORS headers in the place of the stored ones.
pub fn apply_cors(fields: &mut HeaderMap, cors: &HeaderMap) {
    *fields = headers::select(fields, |name| !headers::is_cors(name));
    fields.extend(cors.clone());
    if !cors.is_empty() && !crate::http::vary::on_site(fields) {
        fields.append(header::VARY, header::HeaderValue::from_static("Origin"));
    }
}
