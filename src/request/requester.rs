//! The part of a request on which the sharing decision depends.

use std::time::Duration;

use http::HeaderMap;

use crate::config::{Actions, Settings};
use crate::http::{Credentials, Directives, Head, Kind, Ttl};
use crate::system::clock::Time;

/// A request, as far as sharing depends on it.
pub struct Requester<'a> {
    pub headers: &'a HeaderMap,
    pub directives: &'a Directives,
    /// Whether its URL bears a signature.
    pub is_signed: bool,
    /// What its path alone says of the resource.
    pub path_kind: Kind,
    /// Whether it is a live playlist, which has a limit of its own, or one names it and would show if it changed.
    pub is_live: bool,
    /// From the rules that match the request and the response in question.
    pub actions: Actions,
    pub settings: &'a Settings,
    pub now: Time,
}

impl Requester<'_> {
    pub fn credentials(&self) -> Credentials {
        if self.is_signed { Credentials::Certain } else { Credentials::of(self.headers, self.settings) }
    }

    pub fn ttl(&self) -> Ttl {
        Ttl { default: self.settings.default_ttl, forced: self.actions.ttl, goes_by_age: !self.is_live }
    }

    /// How long a playback may go on under one consent. A signature has an expiry of its own, which
    /// only the origin knows, so its consent is not stretched.
    pub fn playback_consent(&self, head: &Head) -> Duration {
        match self.settings.signed_remember {
            remember if self.is_signed || remember.is_zero() => remember,
            remember => remember.max(self.settings.playback_idle.0.min(head.lifetime(self.ttl()))),
        }
    }
}
