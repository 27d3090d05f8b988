//! Limits on the connections that one address, and all together, may have open.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::config::Settings;
use crate::system::{Counts, Permit};

/// A proxy on the same box speaks for many viewers.
fn is_own_proxy(address: IpAddr) -> bool {
    address == Ipv4Addr::LOCALHOST || address == Ipv6Addr::LOCALHOST
}

/// It counts by address, and under `None` all together.
#[derive(Default)]
pub struct ConnectionLimiter(Counts<Option<IpAddr>>);

impl ConnectionLimiter {
    pub fn admit(
        &self,
        settings: &Settings,
        address: IpAddr,
    ) -> Result<[Permit<Option<IpAddr>>; 2], &'static str> {
        let permit = |key, most: u32| {
            // The watchdog's own request must get through a full node.
            self.0.permit(key, |counts| {
                is_own_proxy(address) || counts.get(&key).is_none_or(|count| *count < most as usize)
            })
        };
        let own = permit(Some(address), settings.client_connections.0)
            .ok_or("this address has too many connections");
        own.and_then(|own| {
            Ok([own, permit(None, settings.max_connections.0).ok_or("this node has too many connections")?])
        })
    }

    pub fn connections(&self) -> usize {
        self.0.count(None)
    }
}
