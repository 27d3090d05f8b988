//! Why something was not stored.

use std::io;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("there is no room in the cache")]
    NoRoom,
    #[error("the bin was purged, replaced or evicted")]
    Gone,
    #[error("{0}")]
    NotStoring(String),
    #[error("the disk failed: {0}")]
    Io(#[from] io::Error),
}
