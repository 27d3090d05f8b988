//! A parsed request: what it names, and who sends it.

use std::net::Ipv4Addr;
use std::ops::Range;
use std::sync::Arc;

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{Method, Request, Version};
use url::Url;

use super::cmcd::{CMCD_PARAM, PlayerReport};
use super::error::{MAX_URL, RequestError};
use super::requester::Requester;
use super::resource::{self, Resource, ResourceError};
use super::variant::{FIT_PARAM, RequestedVariant};
use super::viewer::{self, TOKEN_NAME, Viewer};
use crate::cluster::Cluster;
use crate::config::{Actions, Settings};
use crate::http::listener::Client;
use crate::http::range::Wanted;
use crate::http::{Credentials, Directives, Kind, headers};
use crate::policy::serving::WhyOriginal;
use crate::policy::steering::Steer;
use crate::store::Access;
use crate::system::clock::Time;
use crate::upstream::Priority;

const VIA_PARAM: &str = "vedge_via";

/// The headers that make a request one for less than the whole.
pub const NARROWING: [&str; 6] =
    ["range", "if-range", "if-match", "if-none-match", "if-modified-since", "if-unmodified-since"];

/// Which other node redirected the viewer here, so that they are not sent round in a circle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RedirectedBy {
    Entry,
    Master,
}

impl RedirectedBy {
    pub fn param(self) -> String {
        format!("{VIA_PARAM}={}", if self == RedirectedBy::Entry { "entry" } else { "master" })
    }
}

#[derive(Clone)]
pub struct RequestContext {
    pub request: Request<()>,
    pub client: Client,
    pub settings: Arc<Settings>,
    pub resource: Resource,
    pub variant: RequestedVariant,
    pub viewer: Viewer,
    pub report: Option<Box<PlayerReport>>,
    pub directives: Directives,
    pub wanted: Wanted,
    pub priority: Priority,
    /// It is the edge's own, and no viewer reads its answer.
    pub internal: bool,
    /// It carries out a peer's order.
    pub from_peer: bool,
    pub redirected_by: Option<RedirectedBy>,
    /// It is for a stored layer that was chosen to fit the link.
    pub is_fitted: bool,
}

pub fn param<'a>(request: &'a Request<()>, name: &str) -> Option<&'a str> {
    let (_, pair) = resource::params(request.uri().query()?).find(|(found, _)| *found == name)?;
    Some(pair.get(name.len() + 1..).unwrap_or_default())
}

/// The host and port by which the viewer reached the edge.
fn authority(request: &Request<()>) -> &str {
    let in_uri = request.uri().authority().map(|authority| authority.as_str());
    in_uri.or_else(|| headers::text(request.headers(), header::HOST)).unwrap_or_default()
}

fn without_port(authority: &str) -> &str {
    authority.rsplit_once(':').filter(|(_, port)| !port.contains(']')).map_or(authority, |(host, _)| host)
}

/// Whether the viewer takes the edge for a forward proxy.
fn is_proxied(request: &Request<()>) -> bool {
    request.version() < Version::HTTP_2 && request.uri().scheme().is_some()
}

fn target(request: &Request<()>) -> &str {
    let target = request.uri().path_and_query().map_or("/", |target| target.as_str());
    // In a `Location`, two opening slashes would name a host.
    let slashes = target.len() - target.trim_start_matches('/').len();
    &target[slashes.saturating_sub(1)..]
}

impl RequestContext {
    /// Leaves the headers as the origin will see them, since those are what select a stored response.
    pub fn read(
        mut request: Request<()>,
        client: Client,
        settings: Arc<Settings>,
        cluster: Option<&Cluster>,
    ) -> Result<RequestContext, RequestError> {
        headers::strip_hop_by_hop(request.headers_mut());
        if matches!(*request.method(), Method::CONNECT | Method::TRACE) {
            return Err(RequestError::Method);
        }
        if request.method() == Method::OPTIONS && request.uri() == "*" {
            return Err(RequestError::AboutTheServer);
        }
        if target(&request).len() > MAX_URL {
            return Err(RequestError::LongUrl);
        }
        let host = without_port(authority(&request));
        let resource = if is_proxied(&request)
            && !settings.routes.iter().any(|route| route.host.eq_ignore_ascii_case(host))
        {
            let url = Url::parse(&request.uri().to_string()).map_err(|_| ResourceError::ForeignHost)?;
            Resource::at_origin(&settings, &url, None)?
        } else {
            Resource::requested(&settings, host, target(&request))?
        };
        let variant = RequestedVariant::read(|name| param(&request, name), &settings, &resource)?;
        let wanted = Wanted::of(request.headers());
        settle_encoding(request.headers_mut(), resource.kind == Kind::Other && wanted == Wanted::Whole);
        let report = PlayerReport::of(request.headers(), param(&request, CMCD_PARAM));
        let viewer =
            Viewer::of(&settings, client.address, request.headers(), param(&request, TOKEN_NAME), cluster)
                .in_session(report.as_ref().and_then(|report| report.session));
        viewer::settle_cookies(request.headers_mut());
        if resource.route.is_to_cdn() {
            // The client takes the edge for the origin's host, and these are for that alone.
            headers::remove(request.headers_mut(), ["authorization", "cookie"]);
        }
        let mut ctx = RequestContext {
            viewer,
            report,
            redirected_by: param(&request, VIA_PARAM)
                .map(|by| if by == "entry" { RedirectedBy::Entry } else { RedirectedBy::Master }),
            from_peer: false,
            is_fitted: param(&request, FIT_PARAM).is_some(),
            directives: Directives::of(request.headers()),
            priority: Priority::default(),
            internal: false,
            request,
            client,
            settings,
            resource,
            variant,
            wanted,
        };
        if ctx.actions().keep_host {
            ctx.name_host();
        }
        Ok(ctx)
    }

    /// Puts the host and scheme by which the viewer came into headers. HTTP/2 has neither there.
    fn name_host(&mut self) {
        let (host, scheme) = (headers::value(self.authority().to_owned()), self.scheme());
        let fields = self.request.headers_mut();
        if !host.is_empty() {
            fields.insert(header::HOST, host);
        }
        fields.insert(headers::X_FORWARDED_PROTO, HeaderValue::from_static(scheme));
    }

    /// What the rules make of the request, before any response has named a type.
    pub fn actions(&self) -> Actions {
        let actions = self.settings.rule_table.actions(&self.resource.route, self.resource.path(), "");
        Actions { keep_host: actions.keep_host && !self.resource.route.is_to_cdn(), ..actions }
    }

    /// This request, as it is judged against a response with these headers.
    pub fn requester(&self, response: &HeaderMap) -> Requester<'_> {
        let actions = match self.settings.rule_table.is_empty() {
            true => Actions::default(),
            false => {
                let media_type = headers::media_type(response);
                self.settings.rule_table.actions(&self.resource.route, self.resource.path(), &media_type)
            }
        };
        Requester {
            headers: self.request.headers(),
            directives: &self.directives,
            is_signed: self.resource.is_signed(),
            path_kind: self.resource.kind,
            is_live: false,
            actions,
            settings: &self.settings,
            now: Time::now(),
        }
    }

    /// The headers that may tell the origin who is asking.
    pub fn credentials(&self) -> impl Iterator<Item = (&HeaderName, &HeaderValue)> {
        let fields = self.request.headers().iter();
        fields.filter(|(name, _)| Credentials::in_header(name, &self.settings) > Credentials::None)
    }

    pub fn is_anonymous(&self) -> bool {
        !self.resource.is_signed() && self.credentials().next().is_none()
    }

    pub fn is_only_signed(&self) -> bool {
        self.resource.is_signed() && self.credentials().next().is_none()
    }

    /// Tells viewers apart as an origin could: by address, user agent and credentials.
    pub fn login(&self) -> blake3::Hash {
        let mut fields: Vec<_> = self.credentials().collect();
        fields.sort_by_key(|(name, _)| name.as_str());
        let mut hasher = blake3::Hasher::new();
        hasher.update(format!("{} {}", self.client.address, self.viewer.id).as_bytes());
        for (name, value) in fields {
            hasher.update(b"\n").update(name.as_str().as_bytes());
            // Clients may reorder cookies. Two of one name keep their order, since an origin reads only one.
            let mut parts: Vec<&[u8]> = match *name {
                header::COOKIE => value.as_bytes().split(|&b| b == b';').map(<[u8]>::trim_ascii).collect(),
                _ => vec![value.as_bytes()],
            };
            parts.sort_by_key(|part| part.split(|&b| b == b'=').next());
            parts.into_iter().for_each(|part| _ = hasher.update(b";").update(part));
        }
        hasher.finalize()
    }

    /// A request of the edge's own, for the operator.
    pub fn own(settings: Arc<Settings>, mut resource: Resource, priority: Priority) -> RequestContext {
        // A playlist may have been read before its origin was changed.
        if let Some(route) = settings.routes.iter().find(|route| route.is(&resource.route)) {
            resource.route = route.clone();
        }
        let mut request = Request::new(());
        let agent = HeaderValue::from_static(concat!("vedge/", env!("CARGO_PKG_VERSION")));
        request.headers_mut().insert(header::USER_AGENT, agent);
        let client = Client { address: Ipv4Addr::LOCALHOST.into(), secure: false, line: Arc::default() };
        let viewer = Viewer::of(&settings, client.address, request.headers(), None, None);
        let directives = Directives::default();
        RequestContext {
            request,
            client,
            settings,
            resource,
            variant: RequestedVariant::Plain,
            viewer,
            report: None,
            directives,
            wanted: Wanted::Whole,
            priority,
            internal: true,
            redirected_by: None,
            is_fitted: false,
            from_peer: false,
        }
    }

    /// A request of the edge's own, on this viewer's behalf and with their credentials.
    pub fn about(&self, resource: Resource, wanted: Wanted, priority: Priority) -> Arc<RequestContext> {
        let mut headers = headers::select(self.request.headers(), |name| !headers::is_cmcd(name));
        headers::remove(&mut headers, NARROWING.into_iter().chain(["accept-encoding", "cache-control"]));
        if !resource.route.is(&self.resource.route) {
            headers::remove(&mut headers, ["authorization", "cookie"]);
        }
        let mut ctx = RequestContext {
            client: self.client.clone(),
            viewer: self.viewer,
            from_peer: self.from_peer,
            wanted,
            ..RequestContext::own(self.settings.clone(), resource, priority)
        };
        *ctx.request.headers_mut() = headers;
        Arc::new(ctx)
    }

    /// This request for a range, as one for all of that window of its file.
    pub fn for_window(&self, span: Range<u64>) -> RequestContext {
        let mut ctx = RequestContext {
            resource: self.resource.with_window(span),
            wanted: Wanted::Whole,
            ..self.clone()
        };
        headers::remove(ctx.request.headers_mut(), NARROWING);
        ctx
    }

    /// A copy to keep for as long as a slow viewer takes. The request as it came lies in the
    /// connection's read buffer, and holds all 8 KiB of that.
    pub fn kept(&self) -> Arc<RequestContext> {
        let mut ctx = self.clone();
        if let Ok(uri) = ctx.request.uri().to_string().parse() {
            *ctx.request.uri_mut() = uri;
        }
        for value in ctx.request.headers_mut().values_mut() {
            if let Ok(copy) = HeaderValue::from_bytes(value.as_bytes()) {
                *value = copy;
            }
        }
        Arc::new(ctx)
    }

    pub fn is_get(&self) -> bool {
        self.request.method() == Method::GET
    }

    /// Whether a playback that begins with this request may be given a layer.
    pub fn may_be_steered(&self) -> bool {
        self.bar_to_layers().is_none()
    }

    pub fn bar_to_layers(&self) -> Option<WhyOriginal> {
        let bars = [
            (self.viewer.gets_original, WhyOriginal::Subscriber),
            (self.directives.no_transform, WhyOriginal::NoTransform),
            (!self.wanted.is_from_start(), WhyOriginal::MidFile),
            (!self.settings.layers_enabled || self.settings.steer == Steer::Off, WhyOriginal::LayersOff),
        ];
        bars.into_iter().find_map(|(applies, bar)| applies.then_some(bar))
    }

    pub fn authority(&self) -> &str {
        authority(&self.request)
    }

    pub fn host(&self) -> &str {
        without_port(self.authority())
    }

    pub fn is_proxied(&self) -> bool {
        is_proxied(&self.request)
    }

    /// Whether it would be the same request at another node. A host name or a seal would be lost on the
    /// way there, and so would credentials, which clients send only to the host that they are for.
    pub fn can_move(&self) -> bool {
        let route = &self.resource.route;
        !self.is_proxied()
            && route.host.is_empty()
            && !route.is_to_cdn()
            && self.credentials().next().is_none()
    }

    /// The path and query as the viewer sent them.
    pub fn sent_target(&self) -> &str {
        target(&self.request)
    }

    /// The web site on whose behalf a browser asks.
    pub fn site(&self) -> Option<&str> {
        headers::text(self.request.headers(), header::ORIGIN)
    }

    pub fn access(&self) -> Access {
        if self.client.secure { Access::Copied } else { Access::Mapped }
    }

    pub fn scheme(&self) -> &'static str {
        let forwarded = headers::text(self.request.headers(), "x-forwarded-proto") == Some("https");
        if self.client.secure || forwarded { "https" } else { "http" }
    }
}

/// Reduces `Accept-Encoding` to gzip or nothing, so that `Vary` makes at most two copies of a
/// page, and one of anything that may be ranged, encoded or rewritten.
fn settle_encoding(request: &mut HeaderMap, may_compress: bool) {
    if !request.contains_key(header::ACCEPT_ENCODING) {
        return;
    }
    let takes_gzip = |coding: &str| {
        let (name, quality) = coding.split_once(';').unwrap_or((coding, "q=1"));
        name.trim().eq_ignore_ascii_case("gzip") && quality.trim().trim_start_matches("q=").parse() != Ok(0.0)
    };
    if may_compress && headers::list(request, header::ACCEPT_ENCODING).any(takes_gzip) {
        request.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
    } else {
        request.remove(header::ACCEPT_ENCODING);
    }
}
