//! Looking up origins' names. A lookup holds one of the few threads that also read the disk, and with the link
//! down it takes many seconds. So all connections to one host share one.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::system::spawn;

/// The system's resolver does not tell a record's lifetime. Hardly any is shorter than this.
const KEPT: Duration = Duration::from_secs(20);

type Lookup = Shared<BoxFuture<'static, Result<Vec<SocketAddr>, String>>>;

#[derive(Clone, Default)]
pub struct Resolver(Arc<Mutex<HashMap<String, (Instant, Lookup)>>>);

impl Resolver {
    /// `authority` is a host and a port. IPv6 and IPv4 addresses come by turns.
    pub fn resolve(&self, authority: String) -> Lookup {
        let mut lookups = self.0.lock();
        lookups.retain(|_, (began, lookup)| {
            lookup.peek().is_none_or(|found| found.is_ok() && began.elapsed() < KEPT)
        });
        let (_, lookup) = lookups.entry(authority.clone()).or_insert_with(|| {
            let found = tokio::net::lookup_host(authority);
            let lookup =
                found.map(|found| Ok(alternating(found.map_err(|error| error.to_string())?.collect())));
            let lookup = lookup.boxed().shared();
            spawn(lookup.clone());
            (Instant::now(), lookup)
        });
        lookup.clone()
    }
}

/// Each family stays in the resolver's order.
fn alternating(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let (first, mut seen) = (addresses.first().map(SocketAddr::is_ipv6), [0, 0]);
    let mut placed = Vec::new();
    for address in addresses {
        let family = usize::from(Some(address.is_ipv6()) != first);
        seen[family] += 1;
        placed.push(((seen[family], family), address));
    }
    placed.sort_by_key(|(place, _)| *place);
    placed.into_iter().map(|(_, address)| address).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_family_that_is_broken_delays_the_other_by_one_attempt() {
        let read = |list: &str| list.split(' ').map(|text| text.parse().unwrap()).collect::<Vec<_>>();
        assert_eq!(
            alternating(read("[::1]:1 [::1]:2 [::1]:3 127.0.0.1:1 127.0.0.1:2")),
            read("[::1]:1 127.0.0.1:1 [::1]:2 127.0.0.1:2 [::1]:3")
        );
    }
}
