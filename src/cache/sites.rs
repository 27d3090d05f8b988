//! The CORS headers that each route's origin has lately sent, for responses about which it cannot be asked.

use foldhash::HashMap;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use parking_lot::Mutex;

use super::status::CacheStatus;
use crate::http::{Response, headers, range};
use crate::request::RequestContext;

/// An origin may allow any site by its name. Past this many, all are learned anew.
const MAX_SITES: usize = 1024;

/// By the route's name and the site that they allow.
#[derive(Default)]
pub struct KnownSites(Mutex<HashMap<(String, HeaderValue), HeaderMap>>);

impl KnownSites {
    pub fn note(&self, ctx: &RequestContext, response: &HeaderMap) {
        let is_of_use = ctx.internal || ctx.site().is_some();
        let Some(site) = is_of_use.then(|| response.get(header::ACCESS_CONTROL_ALLOW_ORIGIN)).flatten()
        else {
            return;
        };
        let (key, mut sites) = ((ctx.resource.route.name(), site.clone()), self.0.lock());
        if !sites.contains_key(&key) {
            if sites.len() >= MAX_SITES {
                sites.clear();
            }
            let fields = headers::detached(&headers::select(response, headers::is_cors));
            sites.insert((key.0, fields[header::ACCESS_CONTROL_ALLOW_ORIGIN].clone()), fields);
        }
    }

    /// The answer to a preflight for a GET or HEAD, from a site that the origin is known to allow.
    pub fn preflight(&self, ctx: &RequestContext) -> Option<Response> {
        let asked = ctx.request.headers();
        let method = asked
            .get(header::ACCESS_CONTROL_REQUEST_METHOD)
            .filter(|method| *method == "GET" || *method == "HEAD")?;
        let mut fields = Some(self.cors_for(ctx))
            .filter(|fields| !fields.is_empty() && ctx.request.method() == Method::OPTIONS)?;
        fields.insert(header::ACCESS_CONTROL_ALLOW_METHODS, method.clone());
        fields.extend(
            asked
                .get(header::ACCESS_CONTROL_REQUEST_HEADERS)
                .map(|names| (header::ACCESS_CONTROL_ALLOW_HEADERS, names.clone())),
        );
        // The origin gets its say again as soon as it is back.
        fields.insert(header::ACCESS_CONTROL_MAX_AGE, 5.into());
        CacheStatus::Stale.stamp_original(&mut fields);
        Some(range::bodiless(StatusCode::NO_CONTENT, fields))
    }

    /// Empty unless the origin is known to allow the site that this request is from.
    pub fn cors_for(&self, ctx: &RequestContext) -> HeaderMap {
        let (sites, any) = (self.0.lock(), HeaderValue::from_static("*"));
        let names = ctx.request.headers().get(header::ORIGIN).into_iter().flat_map(|site| [site, &any]);
        let mut known = names.filter_map(|site| sites.get(&(ctx.resource.route.name(), site.clone())));
        known.next().cloned().unwrap_or_default()
    }
}
