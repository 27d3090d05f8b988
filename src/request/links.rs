//! The URLs that a request leads on to: those that the edge writes for its viewer, and the one that its player names.

use url::{Position, Url};

use super::cdn;
use super::context::{RequestContext, param};
use super::resource::{self, Resource};
use super::viewer::TOKEN_NAME;
use crate::http::range::Wanted;

impl RequestContext {
    /// The token, if it came in the URL and so must go into URLs derived from that.
    pub fn token_param(&self) -> Option<&str> {
        let plain = |token: &&str| token.bytes().all(|b| b.is_ascii_alphanumeric() || b"._-".contains(&b));
        param(&self.request, TOKEN_NAME).filter(plain)
    }

    /// `link` with the edge's parameters `own`, and the viewer's token if it travels in URLs.
    pub fn derive(&self, link: &str, own: &str) -> String {
        let mut link = resource::keep_params(link, |name| !resource::is_own(name));
        let token = self.token_param().map(|token| format!("{TOKEN_NAME}={token}"));
        for pair in [own, token.as_deref().unwrap_or_default()].into_iter().filter(|pair| !pair.is_empty()) {
            link.push(if link.contains('?') { '&' } else { '?' });
            link.push_str(pair);
        }
        link
    }

    /// `link`, with the viewer's token if that travels in URLs.
    pub fn with_token(&self, link: String) -> String {
        if self.token_param().is_some() { self.derive(&link, "") } else { link }
    }

    /// How this viewer reaches `resource` through the edge, if any host name leads there.
    pub fn link_to(&self, resource: &Resource) -> Option<String> {
        let reached = self.settings.routes.find(self.host(), resource.target());
        if self.is_proxied() {
            resource.origin_url().map(String::from)
        } else if resource.route.is_to_cdn() {
            cdn::seal(&self.settings, resource.target())
        } else if reached.is_some_and(|route| route.is(&resource.route)) {
            Some(resource.target().to_owned()).filter(|target| !target.starts_with("//"))
        } else if resource.route.host.is_empty() {
            None
        } else {
            let port = &self.authority()[self.host().len()..];
            Some(format!("{}://{}{port}{}", self.scheme(), resource.route.host, resource.target()))
        }
    }

    /// What the player says that it will ask for next.
    pub fn next_object(&self) -> Option<(Resource, Wanted)> {
        let report = self
            .report
            .as_ref()
            .filter(|report| report.next_object.is_some() || report.next_range.is_some())?;
        let own = Url::parse(&format!("http://edge.invalid{}", self.sent_target())).ok()?;
        let resource = match &report.next_object {
            Some(link) => {
                let url = own.join(link).ok().filter(|url| url.origin() == own.origin())?;
                Resource::requested(
                    &self.settings,
                    self.host(),
                    &url[Position::BeforePath..Position::AfterQuery],
                )
                .ok()?
            }
            None => self.resource.clone(),
        };
        Some((resource, report.next_range.unwrap_or(Wanted::Whole)))
            .filter(|(next, _)| next.route.is(&self.resource.route))
    }
}
