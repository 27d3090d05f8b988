//! Limits on what one client may have going at once.

use std::collections::hash_map::Entry;
use std::hash::Hash;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::Edge;
use super::ask::RequestContext;
use crate::policy::BinId;
use crate::upstream::OriginError;

/// Videos that one address may have being fetched and encoded for it.
const MAX_ENCODES: usize = 16;

/// How many there are of each key.
pub struct Counts<K>(Arc<Mutex<HashMap<K, usize>>>);

/// One of them, until it is dropped.
pub struct Permit<K: Copy + Eq + Hash>(Arc<Mutex<HashMap<K, usize>>>, K);

#[derive(Default)]
pub struct ConnectionLimiter {
    /// By address, and under `None` all together.
    connections: Counts<Option<IpAddr>>,
    encodes: Counts<(IpAddr, BinId)>,
}

impl<K> Default for Counts<K> {
    fn default() -> Self {
        Counts(Arc::default())
    }
}

impl<K: Copy + Eq + Hash> Counts<K> {
    fn permit(&self, key: K, has_room: impl FnOnce(&HashMap<K, usize>) -> bool) -> Option<Permit<K>> {
        let mut tallies = Some(self.0.lock()).filter(|tallies| has_room(tallies))?;
        *tallies.entry(key).or_default() += 1;
        Some(Permit(self.0.clone(), key))
    }
}

impl<K: Copy + Eq + Hash> Drop for Permit<K> {
    fn drop(&mut self) {
        if let Entry::Occupied(mut stats) = self.0.lock().entry(self.1) {
            *stats.get_mut() -= 1;
            if *stats.get() == 0 {
                stats.remove();
            }
        }
    }
}

/// A proxy on the same box speaks for many viewers.
fn is_own_proxy(address: IpAddr) -> bool {
    address == Ipv4Addr::LOCALHOST || address == Ipv6Addr::LOCALHOST
}

impl Edge {
    pub(super) fn admit_connection(
        &self,
        address: IpAddr,
    ) -> Result<[Permit<Option<IpAddr>>; 2], &'static str> {
        let (settings, connections) = (self.settings.load(), &self.limiter.connections);
        let permit = |key, most: u32| {
            // The watchdog's own request must get through a crowd.
            connections.permit(key, |tallies| {
                is_own_proxy(address) || tallies.get(&key).is_none_or(|count| *count < most as usize)
            })
        };
        let own = permit(Some(address), settings.client_connections.0)
            .ok_or("this address has too many connections");
        let seats = own.and_then(|own| {
            Ok([own, permit(None, settings.max_connections.0).ok_or("this node has too many connections")?])
        });
        seats.inspect_err(|_| _ = self.stats.refusals.inc())
    }

    pub fn connections(&self) -> usize {
        self.limiter.connections.0.lock().get(&None).copied().unwrap_or(0)
    }

    pub(super) fn permit_encode(
        &self,
        ctx: &RequestContext,
        id: BinId,
    ) -> Result<Permit<(IpAddr, BinId)>, OriginError> {
        let address = ctx.client.address;
        let has_room = |tallies: &HashMap<(IpAddr, BinId), usize>| {
            tallies.keys().filter(|(client, other)| *client == address && *other != id).count() < MAX_ENCODES
        };
        self.limiter.encodes.permit((address, id), has_room).ok_or(OriginError::TooManyEncodes)
    }
}
