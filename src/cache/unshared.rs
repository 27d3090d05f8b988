//! Why bytes crossed the uplink that a shared copy could have saved, and what the operator can do about each cause.

use std::collections::BTreeMap;

use foldhash::HashMap;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use serde::{Deserialize, Serialize};
use url::Url;

use super::status::{CacheStatus, PassReason};
use crate::http::{Head, Unstorable, Version};
use crate::policy::BinId;
use crate::request::{Resource, mask_segments, params, split_query};

/// Past this many, the files that were stored lately are forgotten.
const MAX_FILES: usize = 4096;
/// Hosts past this many are not counted.
const MAX_HOSTS: usize = 64;
/// Smaller files too often have one name and length by chance.
const LEAST_COPY: u64 = 16 * 1024;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UnsharedCause {
    pub reason: String,
    pub bytes: u64,
    /// The path of the latest.
    pub example: String,
    pub remedy: String,
}

/// A host to which playlists send viewers past the edge.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BypassingHost {
    pub host: String,
    pub playlists: u64,
}

#[derive(Default)]
struct Tally {
    causes: BTreeMap<&'static str, (Counter, String, String)>,
    hosts: BTreeMap<String, u64>,
    /// The key, bin and validators with which each file name and length was last stored.
    recent: HashMap<(String, u64), (String, BinId, Option<Version>)>,
    /// The bins that are a further copy, each with its cause's counter.
    copies: HashMap<BinId, Counter>,
}

#[derive(Default)]
pub struct UnsharedBytes(Mutex<Tally>);

impl Tally {
    fn counter(&mut self, reason: &'static str, example: &str, remedy: String) -> Counter {
        let cause = self.causes.entry(reason).or_default();
        (cause.1, cause.2) = (example.to_owned(), remedy);
        cause.0.clone()
    }
}

impl UnsharedBytes {
    /// The counter for the bytes of a success that passes through.
    pub fn passing(&self, resource: &Resource, cache_status: CacheStatus) -> Option<Counter> {
        let (reason, remedy) = match cache_status {
            CacheStatus::Passed(reason) => (reason.name(), remedy_for(reason)?),
            CacheStatus::Bypassed => ("rule", "a rule bypasses the cache: `vedge explain` names it"),
            _ => return None,
        };
        Some(self.0.lock().counter(reason, split_query(&resource.key).0, remedy.to_owned()))
    }

    /// Media is about to be stored as `id`. Finds out whether it looks like a file that has been stored before.
    pub fn note_copy(&self, resource: &Resource, id: BinId, head: &Head, len: u64) {
        let (path, version) = (split_query(&resource.key).0, Version::of(&head.headers, len));
        let name = path.rsplit('/').next().unwrap_or_default().to_owned();
        let mut tally = self.0.lock();
        tally.copies.remove(&id);
        if len < LEAST_COPY || resource.window.is_some() {
            return;
        }
        if tally.recent.len().max(tally.copies.len()) >= MAX_FILES {
            tally.recent.clear();
            tally.copies.clear();
        }
        let Some((key, last_id, last_version)) =
            tally.recent.insert((name, len), (resource.key.clone(), id, version))
        else {
            return;
        };
        let cause = |reason, remedy: &str| Some((reason, path.to_owned(), remedy.to_owned()));
        let found = if key != resource.key {
            token_between(&key, &resource.key).filter(|_| version == last_version)
        } else if id != last_id {
            cause(
                "variants",
                "the origin gives viewers a file each, or says so with `Vary`: have it stop if the bytes are the same",
            )
        } else if version.is_none() {
            cause("no-validator", NO_VALIDATOR)
        } else if version != last_version {
            cause(
                "validators-differ",
                "a file came again with its length but another `ETag` or `Last-Modified`: give all the origin's servers the same ones",
            )
        } else {
            None
        };
        if let Some((reason, example, remedy)) = found {
            let counter = tally.counter(reason, &example, remedy);
            tally.copies.insert(id, counter);
        }
    }

    pub fn note_fetched(&self, id: BinId, bytes: u64) {
        self.0.lock().copies.get(&id).inspect(|counter| _ = counter.inc_by(bytes));
    }

    /// A playlist has gone out that leads to `site`.
    pub fn note_bypassing(&self, site: &Url) {
        let port = site.port().map(|port| format!(":{port}")).unwrap_or_default();
        let (host, hosts) =
            (format!("{}{port}", site.host_str().unwrap_or_default()), &mut self.0.lock().hosts);
        if hosts.len() < MAX_HOSTS || hosts.contains_key(&host) {
            *hosts.entry(host).or_default() += 1;
        }
    }

    /// The costliest first.
    pub fn causes(&self) -> Vec<UnsharedCause> {
        let describe =
            |(reason, (bytes, example, remedy)): (&&str, &(Counter, String, String))| UnsharedCause {
                reason: (*reason).to_owned(),
                bytes: bytes.get(),
                example: example.clone(),
                remedy: remedy.clone(),
            };
        let mut causes: Vec<_> =
            self.0.lock().causes.iter().map(describe).filter(|cause| cause.bytes > 0).collect();
        causes.sort_by_key(|cause| std::cmp::Reverse(cause.bytes));
        causes
    }

    /// The most often named first.
    pub fn bypassing_hosts(&self) -> Vec<BypassingHost> {
        let mut hosts: Vec<_> = self
            .0
            .lock()
            .hosts
            .iter()
            .map(|(host, &playlists)| BypassingHost { host: host.clone(), playlists })
            .collect();
        hosts.sort_by_key(|host| std::cmp::Reverse(host.playlists));
        hosts
    }
}

const NO_VALIDATOR: &str =
    "have the origin send a strong `ETag` or `Last-Modified`, so that files can be resumed and revalidated";

/// `None` where nothing was lost.
fn remedy_for(reason: PassReason) -> Option<&'static str> {
    Some(match reason {
        PassReason::Unstorable(Unstorable::NoStore | Unstorable::Private) => {
            "the origin or the player forbids storing it: have the origin send `no-cache` instead, which still has it see each viewer"
        }
        PassReason::Unstorable(Unstorable::SetsCookie) => {
            "if the cookie is nobody's own, set `http.ignore_set_cookie=true`"
        }
        PassReason::Unstorable(Unstorable::Credentials) => {
            "it was fetched with credentials: if it is the same for all, give it a rule with `public=true`"
        }
        PassReason::Unstorable(Unstorable::VariesOnAll) => "have the origin drop `Vary: *`",
        PassReason::Unstorable(Unstorable::NoLifetime) => {
            "it has no lifetime and cannot be revalidated: give it a rule with a `ttl`"
        }
        PassReason::Unstorable(Unstorable::NoValidator) => NO_VALIDATOR,
        PassReason::Unstorable(Unstorable::RedirectedPage) => {
            "it is a page behind a redirect: give it a rule with `follow_redirects=false`"
        }
        PassReason::Unshared => {
            "it was asked for while a response that could not be stored was on its way: see the other reasons"
        }
        PassReason::Changing => "the file changed with each request: have the origin keep its `ETag` steady",
        PassReason::NoRoom => "raise `capacity`",
        _ => return None,
    })
}

/// The reason, example and remedy, if two keys of one file differ as a token would make them.
fn token_between(one: &str, other: &str) -> Option<(&'static str, String, String)> {
    let [(path, query), (other_path, other_query)] = [one, other].map(split_query);
    if path == other_path {
        let [ours, theirs] =
            [query, other_query].map(|query| query.into_iter().flat_map(params).collect::<Vec<_>>());
        let differing =
            ours.iter().chain(&theirs).filter(|pair| !ours.contains(pair) || !theirs.contains(pair));
        let names: std::collections::BTreeSet<&str> = differing.map(|(name, _)| *name).collect();
        let names = Vec::from_iter(names).join(",");
        let remedy = format!(
            "if that is a signature, add `{names}` to `signed.params`; if it opens nothing, to a rule's `ignore_params`"
        );
        return Some((
            "query-differs",
            path.to_owned(),
            format!("one file comes under several queries: {remedy}"),
        ));
    }
    let segments = path.split('/').zip(other_path.split('/')).enumerate();
    let places: Vec<usize> =
        segments.filter(|(_, (ours, theirs))| ours != theirs).map(|(place, _)| place).collect();
    let masked = mask_segments(path, &places);
    let list = places.iter().map(usize::to_string).collect::<Vec<_>>().join(",");
    let prefix = &masked[masked.find('/')?..masked.find('*')?];
    let remedy = format!(
        "one file comes under several paths: if `*` is a token, set `rule.token.path={prefix} rule.token.signed_segments={list}`"
    );
    (masked == mask_segments(other_path, &places) && !places.contains(&0))
        .then(|| ("path-differs", masked.into(), remedy))
}
