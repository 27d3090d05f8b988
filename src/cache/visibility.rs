//! The sharing decision, applied to parsed requests and stored bins.

use std::sync::Arc;
use std::time::Duration;

use super::sharing::{Consent, Decision, Ground, Occasion, decide};
use crate::config::Settings;
use crate::http::{Directives, Head, Kind, Reuse};
use crate::request::{RequestContext, Requester, Resource};
use crate::store::Bin;
use crate::system::clock::Time;
use crate::upstream::OriginError;

/// A gateway's error means that the origin behind it is out of reach. Any other is the origin's own word.
pub fn occasion_of(error: &OriginError) -> Occasion {
    match error {
        OriginError::Status(status) if !(502..=504).contains(&status.as_u16()) => Occasion::OriginErred,
        _ => Occasion::OriginFailed,
    }
}

/// The sharing decision for this request, before any consent is counted.
pub fn decide_for(ctx: &RequestContext, head: &Head, kind: Kind, occasion: Occasion) -> Decision {
    decide(head, kind, &ctx.requester(&head.headers), occasion, Consent::None)
}

/// Whether a viewer without credentials may have a bin once it is current, with no word from the origin.
pub fn is_open_to_all(settings: &Arc<Settings>, bin: &Bin) -> bool {
    Resource::of_key(settings, &bin.description.key).is_some_and(|resource| {
        let (anonymous, head) =
            (RequestContext::own(settings.clone(), resource, Default::default()), bin.head());
        // An alternate or a variant is not what its URL gives everyone.
        bin.id == anonymous.resource.id
            && decide_for(&anonymous, &head, bin.kind(), Occasion::Collapsed) == Decision::Yes(Ground::Public)
    })
}

pub fn is_fresh(ctx: &RequestContext, head: &Head) -> bool {
    head.reuse(&Directives::default(), Time::now(), ctx.requester(&head.headers).ttl()) == Reuse::Fresh
}

/// Whether the settings and the origins let `canonical` answer for `alias`, if they are one video. Being
/// allowed the alias says nothing of the canonical bin, so the canonical bin must be open to everyone.
pub fn may_stand_in(settings: &Arc<Settings>, canonical: &Bin, alias: &Bin) -> bool {
    let [ours, theirs] = [canonical, alias].map(|bin| Resource::of_key(settings, &bin.description.key));
    settings.dedupe_enabled
        && ours
            .zip(theirs)
            .is_some_and(|(ours, theirs)| settings.dedupe_groups.unite(&ours.route, &theirs.route))
        && is_open_to_all(settings, canonical)
}

/// The sharing decision for this request once the origin has been away for `time`.
pub fn decide_offline(ctx: &RequestContext, head: &Head, kind: Kind, time: Duration) -> Decision {
    let request = Requester { now: Time::now().plus(time), ..ctx.requester(&head.headers) };
    decide(head, kind, &request, Occasion::OriginFailed, Consent::None)
}
