//! Bringing an original's bytes in, slice by slice, while viewers stream them.
//!
//! A byte is fetched once, however many read it. All the bytes of a bin are of one version, whichever
//! mirrors and peers they come from.

mod buffer;
mod completion;
mod failover;
mod fetcher;
mod icy;
mod liveness;
mod pace;
mod partial;
mod reader;
mod scratch;
mod spool;
mod spool_reader;
mod transfer;

pub use completion::{Completion, FillError};
pub use failover::{FailoverReader, FetchContext, SourceBody, Sources};
pub use fetcher::{Fetcher, Gap, WholeHook};
pub use reader::BlobReader;
pub use spool::Spool;
pub use spool_reader::SpoolReader;
pub use transfer::{Fetch, JoinedFetch};
