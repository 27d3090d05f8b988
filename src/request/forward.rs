//! What the origin is asked on a request's behalf.

use http::{Method, header};

use super::cmcd::CMCD_PARAM;
use super::context::{NARROWING, RequestContext, param};
use super::resource::{self, Resource};
use crate::http::range::Wanted;
use crate::http::{Kind, headers, is_withheld};
use crate::upstream::{OriginRequest, SharedPriority};

impl RequestContext {
    /// The request as it stands, for the origin.
    pub fn forward(&self, node: &str) -> OriginRequest {
        let actions = self.actions();
        let mut fields = headers::select(self.request.headers(), |name| match name.as_str() {
            "host" | "x-forwarded-proto" => actions.keep_host,
            _ => !is_withheld(name),
        });
        if let Some(page) = headers::text(&fields, header::REFERER) {
            let page = resource::keep_params(page, |name| !resource::is_own(name));
            fields.insert(header::REFERER, headers::value(page));
        }
        fields.append(header::VIA, headers::value(format!("1.1 {node}")));
        fields.append(headers::CDN_LOOP, headers::value(node.to_owned()));
        fields.insert(headers::X_FORWARDED_FOR, headers::value(self.client.address.to_string()));
        let readable = matches!(*self.request.method(), Method::GET | Method::HEAD);
        if readable {
            fields.remove(header::CONTENT_LENGTH);
        }
        let Resource { route, kind, window, .. } = &self.resource;
        let mut target = self.resource.target().to_owned();
        // A playlist or a page may quote its query, and would then give one viewer's session to all.
        let is_segment = matches!(kind, Kind::Video | Kind::Piece);
        if let Some(report) =
            param(&self.request, CMCD_PARAM).filter(|_| !self.settings.key_cmcd && is_segment)
        {
            target += &format!("{}{CMCD_PARAM}={report}", if target.contains('?') { '&' } else { '?' });
        }
        OriginRequest {
            headers: fields,
            // A manifest's relative URLs nest, so its player must see where it moved to.
            follow_redirects: actions.follow_redirects && (*kind != Kind::Dash || self.internal),
            priority: SharedPriority::fixed(&self.priority),
            viewer: self.viewer.id,
            window: window.clone(),
            takes_gzip: kind.is_playlist() && self.is_get(),
            ..OriginRequest::new(route.clone(), self.request.method().clone(), target)
        }
    }

    /// A GET for the cache's own needs: `wanted`, whatever the viewer's range and conditions.
    pub fn origin_get(&self, node: &str, wanted: Wanted) -> OriginRequest {
        let mut request = OriginRequest { method: Method::GET, ..self.forward(node) };
        headers::remove(&mut request.headers, NARROWING);
        request.with_range(wanted)
    }
}
