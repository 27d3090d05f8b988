//! Blobs on disk, the index over them, and the ledger that keeps them within capacity.
//!
//! Methods that touch the disk or SQLite say so with "Blocks", and are called off the event loop. The others
//! take only the lock of the `state`, which is never held across a system call. Where the index and the
//! blobs disagree, the blobs are right. Bytes that a viewer may be reading are never overwritten.

mod aliases;
mod bin;
mod blob;
mod checker;
mod error;
mod evictor;
mod files;
mod fingerprints;
mod format;
mod identical;
mod index;
mod linker;
mod listing;
mod loader;
mod open;
mod outlines;
mod part;
mod purges;
mod record;
mod rendition;
mod repairs;
mod saver;
mod scrub;
mod segments;
mod selection;
mod state;
mod survey;
mod table;
#[cfg(test)]
mod tests;
mod writer;

pub use bin::{Bin, Busy};
pub use blob::{Access, Blob, slice_of};
pub use error::StoreError;
pub use evictor::Reservation;
pub use files::free_space_floor;
pub use fingerprints::Fingerprinted;
pub use index::{SavedLink, SavedPlayback};
pub use listing::Listing;
pub use open::Store;
pub use part::{Part, SLICE};
pub use record::{Audit, Description, Likeness};
pub use rendition::{Container, RenditionInfo, VersionTag};
pub use scrub::{FsckReport, Scrub};
pub use selection::{Purge, Selection};
pub use survey::bytes_on_disk;
pub use table::{Lookup, Usage};
