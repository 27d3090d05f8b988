//! The HTTP cache: who may have a stored response, how a missing one is fetched, and how its bytes are read.
//!
//! Features use it through [`Cache`]. Behind that, `lookup` walks each request through the store, `consent` and
//! `intake`, and `fill` brings the bytes. Nothing that another request fetched leaves `lookup` before it has
//! passed `sharing::decide`, which with `admission` is pure.

mod admission;
mod assignment;
mod background;
mod borrow;
mod consent;
mod cors;
mod fallback;
mod fill;
mod found;
mod gaps;
mod grants;
mod heads;
mod intake;
mod interface;
mod keep;
mod lock;
mod lookup;
mod passthrough;
mod peers;
mod playbacks;
mod playlist_index;
mod response;
mod sharing;
mod sites;
mod spans;
mod spooled;
mod status;
mod takeover;
#[cfg(test)]
mod tests;
mod unshared;
mod visibility;

pub use assignment::{Assignment, acceptable, best_stand_in, hold, need, stand_ins, starts_over};
pub use background::TaskKind;
pub use fill::{Completion, FailoverReader, FetchContext, Fetcher, FillError, WholeHook};
pub use found::{CachedResponse, LookupResult, Recency};
pub use heads::may_be_kept;
pub use interface::Cache;
pub use passthrough::{pass, respond_with};
pub use peers::Peers;
pub use playbacks::{Playbacks, Visit};
pub use playlist_index::{Naming, PlaylistIndex, SegmentPosition};
pub use response::{failed_response, gone, pinned_params, redirect, with_first_bytes};
pub use sharing::{Decision, Objection, Occasion};
pub use status::{CacheStatus, PassReason, ServedFrom};
pub use unshared::{BypassingHost, UnsharedBytes, UnsharedCause};
pub use visibility::{decide_for, decide_offline, is_open_to_all, may_stand_in, occasion_of};
