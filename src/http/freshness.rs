//! What a shared cache may store, and for how long it may reuse it (RFC 9111 3 and 4.2).

use std::time::Duration;

use http::{HeaderMap, StatusCode, header};

use super::{Directives, Head, Kind, headers};
use crate::system::clock::Time;

/// Every reason not to store an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unstorable {
    NoStore,
    Private,
    SetsCookie,
    /// The request had credentials, and the origin did not say that others may have the answer.
    Credentials,
    VariesOnAll,
    /// It answers one request's range or conditions, or has no meaning to us.
    Status,
    /// It could be neither reused nor revalidated.
    NoLifetime,
}

impl Unstorable {
    /// For `Cache-Status`.
    pub fn name(self) -> &'static str {
        match self {
            Unstorable::NoStore => "no-store",
            Unstorable::Private => "private",
            Unstorable::SetsCookie => "set-cookie",
            Unstorable::Credentials => "credentials",
            Unstorable::VariesOnAll => "vary-star",
            Unstorable::Status => "status",
            Unstorable::NoLifetime => "no-lifetime",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    Fresh,
    /// Stale, but it may be served while the origin is asked.
    WhileRevalidating,
    AfterRevalidating,
}

impl Head {
    pub fn storable(&self, request: &HeaderMap, kind: Kind, default_ttl: Duration) -> Result<(), Unstorable> {
        let said = &self.directives;
        let understood = self.status.canonical_reason().is_some();
        let about_the_request = matches!(self.status.as_u16(), 100..=199 | 304 | 401 | 407 | 412 | 416);
        let guessed = self.lifetime.is_none() && !said.public;
        let can_revalidate = !self.conditions().is_empty();
        let can_reuse = !said.no_cache
            && (self.lifetime(default_ttl) > Duration::ZERO
                || said.stale_while_revalidate.is_some()
                || said.stale_if_error.is_some());
        if about_the_request || (said.must_understand && !understood) {
            Err(Unstorable::Status)
        } else if (said.no_store && !said.must_understand) || Directives::of(request).no_store {
            Err(Unstorable::NoStore)
        } else if said.private {
            Err(Unstorable::Private)
        } else if request.contains_key(header::AUTHORIZATION) && !self.shareable() {
            Err(Unstorable::Credentials)
        } else if guessed && kind == Kind::Other && request.contains_key(header::COOKIE) {
            // A page fetched with cookies may be personal though its origin forgot to say so.
            Err(Unstorable::Credentials)
        } else if headers::list(&self.headers, header::VARY).any(|name| name == "*") {
            Err(Unstorable::VariesOnAll)
        } else if self.lifetime.is_none() && self.status != StatusCode::OK {
            Err(Unstorable::Status)
        } else if !can_reuse && !can_revalidate {
            Err(Unstorable::NoLifetime)
        } else {
            Ok(())
        }
    }

    /// Whether it may pass between a request with `Authorization` and others (RFC 9111 3.5).
    pub fn shareable(&self) -> bool {
        let said = &self.directives;
        said.public || said.must_revalidate || said.s_maxage.is_some()
    }

    pub fn lifetime(&self, default_ttl: Duration) -> Duration {
        self.lifetime.unwrap_or(default_ttl)
    }

    /// `None` if the clock has been set back, so that the age is unknown.
    pub fn age(&self, now: Time) -> Option<Duration> {
        Some(self.initial_age + now.since(self.provenance.received)?)
    }

    pub fn reuse(&self, asked: &Directives, now: Time, default_ttl: Duration) -> Reuse {
        let Some(age) = self.age(now) else { return Reuse::AfterRevalidating };
        let lifetime = self.lifetime(default_ttl);
        let within = |grace: Option<Duration>| {
            self.may_go_stale() && grace.is_some_and(|grace| age < lifetime + grace)
        };
        if self.directives.no_cache || asked.no_cache || asked.max_age.is_some_and(|most| age >= most) {
            Reuse::AfterRevalidating
        } else if age + asked.min_fresh.unwrap_or_default() < lifetime || within(asked.max_stale) {
            Reuse::Fresh
        } else if asked.min_fresh.is_none() && within(self.directives.stale_while_revalidate) {
            Reuse::WhileRevalidating
        } else {
            Reuse::AfterRevalidating
        }
    }

    /// Whether it may stand in for an origin that fails. With no word from the origin on that,
    /// it may for ever: the uplink of a ship can be gone for weeks.
    pub fn outlives_origin(&self, now: Time, default_ttl: Duration) -> bool {
        let lifetime = self.lifetime(default_ttl);
        let age = self.age(now);
        let younger = |limit| age.is_some_and(|age| age < limit);
        match self.directives.stale_if_error {
            _ if self.directives.no_cache => false,
            _ if younger(lifetime) => true,
            Some(grace) => self.may_go_stale() && younger(lifetime + grace),
            None => self.may_go_stale(),
        }
    }

    /// `s-maxage` implies `proxy-revalidate`, unless the origin also grants a time for staleness.
    fn may_go_stale(&self) -> bool {
        let said = &self.directives;
        let granted = said.stale_while_revalidate.or(said.stale_if_error).is_some();
        !said.must_revalidate && !said.proxy_revalidate && (said.s_maxage.is_none() || granted)
    }
}
