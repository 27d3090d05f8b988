//! What a shared cache may store, and for how long it may reuse it (RFC 9111 3 and 4.2).

use std::time::Duration;

use http::{StatusCode, header};

use super::directives::Directives;
use super::head::Head;
use super::headers;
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
    /// A page at the end of a redirect is most often a login form, and not what the URL names.
    RedirectedPage,
    Rule,
    /// It is a range that could never be joined to another.
    NoValidator,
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
            Unstorable::RedirectedPage => "redirected-page",
            Unstorable::Rule => "rule",
            Unstorable::NoValidator => "no-validator",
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

/// The lifetimes that the settings give.
#[derive(Clone, Copy, Debug)]
pub struct Ttl {
    /// For a response whose origin states none.
    pub default: Duration,
    /// Whether one that was modified lately gets less than the default.
    pub goes_by_age: bool,
    /// Replaces what the origin states for a success, `no-cache` included.
    pub forced: Option<Duration>,
}

impl Head {
    /// Whether a shared cache may store it, whoever asked. With `for_offline`, it is of use even if
    /// it can be neither reused nor revalidated.
    pub fn storable(&self, asked: &Directives, ttl: Ttl, for_offline: bool) -> Result<(), Unstorable> {
        let said = &self.directives;
        let understood = self.status.canonical_reason().is_some();
        let about_the_request = matches!(self.status.as_u16(), 100..=199 | 304 | 401 | 407 | 412 | 416);
        let can_revalidate = !self.conditions().is_empty();
        let can_reuse = !self.is_no_cache(ttl)
            && (self.lifetime(ttl) > Duration::ZERO
                || said.stale_while_revalidate.is_some()
                || said.stale_if_error.is_some());
        if about_the_request || (said.must_understand && !understood) {
            Err(Unstorable::Status)
        } else if (said.no_store && !said.must_understand) || asked.no_store {
            Err(Unstorable::NoStore)
        } else if said.private {
            Err(Unstorable::Private)
        } else if headers::list(&self.headers, header::VARY).any(|name| name == "*") {
            Err(Unstorable::VariesOnAll)
        } else if self.lifetime.is_none() && self.status != StatusCode::OK {
            Err(Unstorable::Status)
        } else if !can_reuse && !can_revalidate && !for_offline {
            Err(Unstorable::NoLifetime)
        } else {
            Ok(())
        }
    }

    /// Whether the origin has said anything of how it may be cached.
    pub fn states_lifetime(&self) -> bool {
        self.lifetime.is_some() || self.directives.no_cache || self.directives.public
    }

    /// Whether it was sent after the second in which it was modified, so that any change gives it new validators.
    pub fn was_settled(&self) -> bool {
        self.unmodified_for.is_some_and(|time| !time.is_zero())
    }

    fn forced_lifetime(&self, ttl: Ttl) -> Option<Duration> {
        ttl.forced.filter(|_| self.status.is_success())
    }

    fn is_no_cache(&self, ttl: Ttl) -> bool {
        self.directives.no_cache && self.forced_lifetime(ttl).is_none()
    }

    pub fn lifetime(&self, ttl: Ttl) -> Duration {
        // A tenth is the share that RFC 9111 4.2.2 suggests.
        let by_age = self.unmodified_for.filter(|_| ttl.goes_by_age).map_or(Duration::MAX, |age| age / 10);
        self.forced_lifetime(ttl).or(self.lifetime).unwrap_or(ttl.default.min(by_age))
    }

    /// Whether the origin insists on seeing each further request, even one that came while this
    /// response was on its way.
    pub fn forbids_reuse(&self, now: Time, ttl: Ttl) -> bool {
        let is_fresh = self.age(now).is_some_and(|age| age < self.lifetime(ttl));
        self.is_no_cache(ttl) || (!is_fresh && !self.may_go_stale())
    }

    /// `None` if the clock has been set back, so that the age is unknown.
    pub fn age(&self, now: Time) -> Option<Duration> {
        Some(self.initial_age + now.since(self.provenance.received)?)
    }

    pub fn reuse(&self, asked: &Directives, now: Time, ttl: Ttl) -> Reuse {
        let Some(age) = self.age(now) else { return Reuse::AfterRevalidating };
        let lifetime = self.lifetime(ttl);
        let within = |grace: Option<Duration>| {
            self.may_go_stale() && grace.is_some_and(|grace| age < lifetime + grace)
        };
        if self.is_no_cache(ttl) || asked.no_cache || asked.max_age.is_some_and(|most| age >= most) {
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
    pub fn outlives_origin(&self, now: Time, ttl: Ttl) -> bool {
        let lifetime = self.lifetime(ttl);
        let age = self.age(now);
        let younger = |limit| age.is_some_and(|age| age < limit);
        match self.directives.stale_if_error {
            _ if self.is_no_cache(ttl) => false,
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
