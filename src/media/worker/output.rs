//! Writing a file so that it is either whole or absent.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::Path;

use super::channel::progress;
use crate::media::protocol::Failure;

/// Returns the file's length.
pub fn write_whole(path: &Path, fill: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<u64, Failure> {
    // Hidden, and always the same name, so that the next try replaces what a killed worker left.
    let part = path.with_file_name(format!(".{}.part", path.file_name().unwrap_or_default().display()));
    let write = || {
        let mut out = BufWriter::with_capacity(1 << 16, Progressing(File::create(&part)?));
        fill(&mut out)?;
        let len = out.into_inner()?.0.metadata()?.len();
        fs::rename(&part, path)?;
        io::Result::Ok(len)
    };
    write().map_err(|error| {
        let _ = fs::remove_file(&part);
        Failure::Worker(format!("cannot write {}: {error}", path.display()))
    })
}

/// Writing a long film to a slow card is progress too.
struct Progressing(File);

impl Write for Progressing {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        progress();
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
