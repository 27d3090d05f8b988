//! Counts of the damage that the store has found and mended.

use prometheus_client::metrics::counter::Counter;

/// What the store has found wrong and put right, since it was opened.
#[derive(Default)]
pub struct Repairs {
    pub damaged_slices: Counter,
    /// Blobs that were missing, or could not be opened.
    pub lost_blobs: Counter,
    pub stray_files: Counter,
    pub indexes: Counter,
}

impl Repairs {
    pub fn counts(&self) -> [(&'static str, u64); 4] {
        [
            ("damaged_slice", self.damaged_slices.get()),
            ("lost_blob", self.lost_blobs.get()),
            ("stray_file", self.stray_files.get()),
            ("index", self.indexes.get()),
        ]
    }
}
