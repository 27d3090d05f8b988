//! What origins have lately allowed or refused single viewers and web sites.
//!
//! Grants live in memory only. A refusal that shows a stored response not to be public is written to the store.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use http::{HeaderMap, HeaderName, StatusCode, header};
use parking_lot::Mutex;

use super::heads::note_client;
use super::sharing::Consent;
use super::sites::KnownSites;
use crate::http::identity::Identity;
use crate::http::{Audience, Head, headers, vary};
use crate::request::{RequestContext, cookies};
use crate::store::{Bin, Store};
use crate::system::{run_blocking, spawn};

/// Past this, the older half is forgotten, and is asked for again when needed.
const MAX_GRANTS: usize = 20_000;

/// The response headers that the origin made for one viewer or site, in the place of the stored ones.
#[derive(Clone)]
pub struct ViewerHeaders {
    fields: HeaderMap,
    replaces: fn(&HeaderName) -> bool,
}

impl ViewerHeaders {
    pub fn cors(response: &HeaderMap) -> Box<ViewerHeaders> {
        ViewerHeaders::select(response, headers::is_cors)
    }

    pub fn personal(response: &HeaderMap) -> Box<ViewerHeaders> {
        ViewerHeaders::select(response, |name| !headers::is_impersonal(name))
    }

    fn select(response: &HeaderMap, replaces: fn(&HeaderName) -> bool) -> Box<ViewerHeaders> {
        Box::new(ViewerHeaders { fields: headers::detached(&headers::select(response, replaces)), replaces })
    }

    pub fn apply(&self, stored: &mut HeaderMap) {
        *stored = headers::select(stored, |name| !(self.replaces)(name));
        stored.extend(self.fields.clone());
        if self.fields.keys().any(headers::is_cors) && !vary::on_site(stored) {
            stored.append(header::VARY, header::HeaderValue::from_static("Origin"));
        }
    }
}

#[derive(Clone)]
pub struct Grant {
    at: Instant,
    /// The bytes that the origin would give. A grant for a web site's CORS headers names none.
    pub identity: Option<Identity>,
    pub fields: Box<ViewerHeaders>,
}

impl Grant {
    pub fn new(identity: Option<Identity>, fields: Box<ViewerHeaders>) -> Grant {
        Grant { at: Instant::now(), identity, fields }
    }

    pub fn age(&self) -> Duration {
        self.at.elapsed()
    }

    pub fn is_for(&self, head: &Head) -> bool {
        self.identity.zip(head.provenance.identity).is_some_and(|(ours, stored)| ours.matches(&stored))
    }

    /// A request for the start of a file may begin a new playback, and needs a recent grant.
    pub fn consent(&self, ctx: &RequestContext, head: &Head) -> Consent {
        let for_playback = ctx.requester(&head.headers).playback_consent(head);
        // Viewers without credentials may look alike, and each needs the cookie.
        let lacks_cookie = head.provenance.sets_cookie && ctx.is_anonymous();
        let remember = ctx.settings.signed_remember;
        match self.age() {
            _ if !self.is_for(head) => Consent::None,
            _ if lacks_cookie => Consent::None,
            age if age < remember || (age < for_playback && !ctx.wanted.is_from_start()) => Consent::Current,
            age if age < for_playback + ctx.settings.signed_grace => Consent::Lapsed,
            _ => Consent::None,
        }
    }
}

/// A cryptographic hash, so that nobody can make their request pass for another's.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct GrantKey(blake3::Hash);

impl GrantKey {
    /// For one viewer with one set of credentials, on one URL with its signature.
    pub fn of_viewer(ctx: &RequestContext) -> GrantKey {
        let page = ctx.request.headers().get(header::REFERER);
        GrantKey::of(ctx, format_args!("{} {page:?}", ctx.login()))
    }

    pub fn of_site(ctx: &RequestContext) -> GrantKey {
        GrantKey::of(ctx, format_args!(""))
    }

    fn of(ctx: &RequestContext, who: std::fmt::Arguments) -> GrantKey {
        let text = format!("{who}\n{:?}\n{}\n{}", ctx.site(), ctx.resource.id, ctx.resource.target());
        GrantKey(blake3::hash(text.as_bytes()))
    }
}

pub struct Grants {
    pub store: Arc<Store>,
    pub sites: KnownSites,
    table: Mutex<HashMap<GrantKey, Grant>>,
}

impl Grants {
    pub fn new(store: Arc<Store>) -> Grants {
        Grants { store, sites: KnownSites::default(), table: Mutex::default() }
    }

    /// A cookie that came with the grant is handed out only once.
    pub fn get(&self, key: GrantKey) -> Option<Grant> {
        let mut grants = self.table.lock();
        let kept = grants.get_mut(&key)?;
        let grant = kept.clone();
        headers::remove(&mut kept.fields.fields, headers::SET_COOKIES);
        Some(grant)
    }

    pub fn insert(&self, key: GrantKey, grant: Grant) {
        let mut grants = self.table.lock();
        if grants.len() >= MAX_GRANTS {
            let oldest = grants.values().map(Grant::age).max().unwrap_or_default();
            grants.retain(|_, grant| grant.age() < oldest / 2);
        }
        grants.insert(key, grant);
    }

    /// Many sites renew a session's cookie with each response, so consent holds for the renewed one too.
    pub fn note_consent(&self, ctx: &RequestContext, grant: Grant) {
        let set = grant.fields.fields.get_all(header::SET_COOKIE).iter();
        let set: Vec<&str> =
            set.filter_map(|line| line.to_str().ok()?.split(';').next()).map(str::trim).collect();
        if !set.is_empty() {
            let name = |cookie: &str| cookie.split('=').next().map(str::to_owned);
            let kept =
                cookies(ctx.request.headers()).filter(|old| set.iter().all(|new| name(new) != name(old)));
            let line = headers::value(kept.chain(set.iter().copied()).collect::<Vec<_>>().join("; "));
            let (mut renewed, mut carried) = (ctx.clone(), grant.clone());
            renewed.request.headers_mut().insert(header::COOKIE, line);
            headers::remove(&mut carried.fields.fields, headers::SET_COOKIES);
            self.insert(GrantKey::of_viewer(&renewed), carried);
        }
        self.insert(GrantKey::of_viewer(ctx), grant);
    }

    pub fn remove(&self, key: GrantKey) {
        self.table.lock().remove(&key);
    }

    /// The origin has turned this viewer away from what `bin` holds.
    pub fn note_refusal(&self, ctx: &RequestContext, bin: Option<&Arc<Bin>>, status: StatusCode) {
        self.remove(GrantKey::of_viewer(ctx));
        let Some(bin) = bin else { return };
        if !bin.head().is_selected_by(ctx.request.headers()) {
            // What the origin tells another kind of client says nothing of this copy's audience.
            return note_client(&self.store, bin, ctx, false);
        }
        let is_public = bin.head().provenance.audience == Audience::Public;
        let is_gone = matches!(status, StatusCode::NOT_FOUND | StatusCode::GONE);
        // Origins hide files behind a 404 too, so only for a public one does that mean gone.
        if is_public && is_gone && !ctx.resource.is_signed() {
            self.withdraw(bin);
        } else if !is_public || ctx.is_anonymous() {
            self.restrict(bin);
        }
    }

    /// What is pinned keeps its bytes, in case it was not the origin that spoke.
    fn withdraw(&self, bin: &Bin) {
        if self.store.bins.account(bin.id).pinned { self.restrict(bin) } else { self.store.bins.retire(bin) }
    }

    fn restrict(&self, bin: &Bin) {
        let mut head = Head::clone(&bin.head());
        if !head.provenance.audience.needs_consent() {
            head.provenance.audience = Audience::Restricted;
            self.store.bins.set_head(bin, head);
            // It does not wait for the next batch, or a power cut would open the file up again.
            let store = self.store.clone();
            spawn(run_blocking(move || store.saver.save()));
        }
    }

    /// The origin has answered this viewer with `latest`, which may not be stored. Applications mark
    /// all that they send to a logged-in viewer private, so that says nothing of a public copy.
    pub fn note_withdrawal(&self, ctx: &RequestContext, bin: Option<&Arc<Bin>>, latest: &Head) {
        self.remove(GrantKey::of_viewer(ctx));
        let is_withdrawn = |bin: &&Arc<Bin>| {
            (latest.directives.private || latest.directives.no_store)
                && (ctx.is_anonymous() || bin.head().provenance.audience != Audience::Public)
        };
        bin.filter(is_withdrawn).inspect(|bin| self.withdraw(bin));
    }
}
