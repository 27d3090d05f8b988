//! The demand that plans announce, from the plan until delivery or expiry.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use super::index::LibraryFile;
use crate::cache::{Cache, Recency, TaskKind};
use crate::library::SEGMENTS;
use crate::policy::{BinId, Layer};
use crate::request::RequestContext;
use crate::store::{Lookup, Store};

/// Changing its user agent makes one client look like many, but no more than this many.
const PER_ADDRESS: usize = 32;
/// Past this many claimed files, further plans announce nothing until some are released.
const MAX_FILES: usize = 100_000;

/// A viewer has one at most, for their latest plan.
struct Claim {
    viewer: u64,
    weight: f32,
    /// The plan, or the latest piece of it.
    active: Instant,
    files: HashSet<BinId>,
}

impl Claim {
    fn release(self, store: &Store) {
        self.files.iter().for_each(|&id| store.bins.release(id, Layer::Org, self.weight));
    }
}

pub struct Claims {
    store: Arc<Store>,
    cache: Arc<Cache>,
    /// The oldest first. The store's lock is taken inside this one.
    by_address: Mutex<HashMap<IpAddr, Vec<Claim>>>,
}

impl Claims {
    pub fn new(store: Arc<Store>, cache: Arc<Cache>) -> Claims {
        Claims { store, cache, by_address: Mutex::default() }
    }

    /// Counting each once for every viewer who is yet to get it.
    fn files(claims: &HashMap<IpAddr, Vec<Claim>>) -> usize {
        claims.values().flatten().map(|claim| claim.files.len()).sum()
    }

    fn has(&self, address: IpAddr, id: BinId) -> bool {
        self.by_address
            .lock()
            .get(&address)
            .is_some_and(|claims| claims.iter().any(|claim| claim.files.contains(&id)))
    }

    pub fn claimed_files(&self) -> usize {
        Claims::files(&self.by_address.lock())
    }

    /// Raises each file's NCC in the place of the viewer's last plan's, and fetches it.
    pub fn claim(self: &Arc<Self>, ctx: &RequestContext, files: &[Arc<LibraryFile>]) {
        let mut all = self.by_address.lock();
        let room = MAX_FILES.saturating_sub(Claims::files(&all));
        let ids = files.iter().take(room).map(|file| file.resource.id).collect();
        let claim =
            Claim { viewer: ctx.viewer.id, weight: ctx.viewer.weight, active: Instant::now(), files: ids };
        claim.files.iter().for_each(|&id| self.store.bins.announce(id, Layer::Org, claim.weight));
        let claims = all.entry(ctx.client.address).or_default();
        let own = claims.iter().position(|old| old.viewer == claim.viewer);
        if let Some(old) = own.or((claims.len() >= PER_ADDRESS).then_some(0)) {
            claims.remove(old).release(&self.store);
        }
        claims.push(claim);
        drop(all);
        if ctx.settings.prefetch_segments.0 > 0 {
            self.fetch_claimed(ctx, files);
        }
    }

    /// In the programme's order, and only so much that its end does not push out its start.
    fn fetch_claimed(self: &Arc<Self>, ctx: &RequestContext, files: &[Arc<LibraryFile>]) {
        let mut bytes = 0;
        for file in files {
            bytes += file.bytes();
            let (claims, id, address) = (self.clone(), file.resource.id, ctx.client.address);
            if !self.store.bins.could_hold(2 * bytes) {
                break;
            } else if self.store.bins.account(id).held[Layer::Org].is_whole() {
                continue;
            }
            let ctx = Arc::new(RequestContext::own(
                ctx.settings.clone(),
                file.resource.clone(),
                TaskKind::Planned.priority(),
            ));
            self.cache.background.submit(TaskKind::Planned, id, async move {
                if claims.has(address, id) {
                    claims.cache.obtain(&ctx, Recency::Usual).await?;
                    claims.spare_layers(id);
                }
                Ok(())
            });
        }
    }

    /// A library's summaries do for it what layers do for other video.
    pub fn spare_layers(&self, id: BinId) {
        if let Lookup::Open(bin) = self.store.bins.lookup(id)
            && !{ bin.notes().in_playlist }
        {
            self.store.bins.edit_notes(&bin, |notes| notes.in_playlist = true);
        }
    }

    /// A viewer fetches a file by its own URL.
    pub fn deliver_file(&self, ctx: &RequestContext, id: BinId) {
        // Every hit on a video comes by here, and most need not take the lock.
        if ctx.resource.key.ends_with(".ts") && ctx.resource.key.contains(SEGMENTS) {
            self.deliver(ctx, id, true, |claim| claim.viewer == ctx.viewer.id);
        }
    }

    /// The player is seldom the program that asked, so another claim from its address will do.
    pub fn deliver_piece(&self, ctx: &RequestContext, is_last: bool) {
        let id = ctx.resource.id;
        if !self.deliver(ctx, id, is_last, |claim| claim.viewer == ctx.viewer.id) {
            self.deliver(ctx, id, is_last, |_| true);
        }
    }

    /// Returns whether any claim was on the file.
    fn deliver(
        &self,
        ctx: &RequestContext,
        id: BinId,
        done: bool,
        is_theirs: impl Fn(&Claim) -> bool,
    ) -> bool {
        let mut all = self.by_address.lock();
        let mut claims = all.get_mut(&ctx.client.address).into_iter().flatten();
        let Some(claim) = claims.find(|claim| is_theirs(claim) && claim.files.contains(&id)) else {
            return false;
        };
        claim.active = Instant::now();
        if done && claim.files.remove(&id) {
            self.store.bins.release(id, Layer::Org, claim.weight);
        }
        true
    }

    pub fn expire(&self, expiry: Duration) {
        self.by_address.lock().retain(|_, claims| {
            let over =
                claims.extract_if(.., |claim| claim.files.is_empty() || claim.active.elapsed() > expiry);
            over.for_each(|claim| claim.release(&self.store));
            !claims.is_empty()
        });
    }
}
