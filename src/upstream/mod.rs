//! Asking origins: the uplink's scheduler, mirrors, redirects, time limits and TLS.
//!
//! Only configured origins, and the hosts that they may redirect to, are ever contacted. A request goes from
//! `client`, which has it admitted by `uplink` and may `split` it, through `exchange` to the `transport`.

mod client;
mod connect;
mod error;
mod exchange;
mod gzip;
mod message;
mod mirrors;
mod portal;
mod reception;
mod resolve;
mod retry;
mod sniff;
mod split;
#[cfg(test)]
mod tests;
mod transport;
mod uplink;
mod websocket;
mod window;

pub use client::Upstream;
pub use error::{OriginError, UploadError};
pub use message::{ExpectedFile, MAX_LEN, OriginRequest, OriginResponse, is_failing};
pub use mirrors::timeout;
pub use reception::LONGEST_DROP;
pub use transport::{Connections, Transport};
pub use uplink::{Class, Priority, PriorityGuard, RateLimiter, SharedPriority, UplinkReport, UsageLog};
pub use websocket::is_websocket;
