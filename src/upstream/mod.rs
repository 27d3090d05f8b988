//! Asking origins: mirrors, redirects, time limits and TLS.
//!
//! Only configured origins, and the hosts that they may redirect to, are ever contacted.

mod client;
mod error;
mod message;
mod mirrors;
mod rate_limit;
mod transport;

pub use client::Upstream;
pub use error::{OriginError, UploadError};
pub use message::{OriginRequest, OriginResponse, is_failing};
pub use mirrors::timeout;
pub use rate_limit::{RateLimiter, RateLimits};
pub use transport::{Connections, Transport};
