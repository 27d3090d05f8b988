//! A library's folder, as `ingest` changes it.
//!
//! Work in progress lies in a hidden folder. Files move into place first, and the catalogue that
//! names them is then replaced in one step, so a reader never sees part of a video.

use std::collections::HashSet;
use std::fs::{self, File, TryLockError};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::catalogue::{CATALOGUE, Catalogue, CatalogueSegment, CatalogueSource, SEGMENTS};
use crate::media::{LibraryFormat, SegmentVersion};

const WORKSHOP: &str = ".ingest";

/// All of its methods block.
pub struct Library {
    root: PathBuf,
    pub catalogue: Catalogue,
    /// The folder itself, locked.
    folder: File,
}

/// Replaces a file in one step, and for good.
pub fn write_whole(path: &Path, bytes: &[u8]) -> Result<()> {
    let part = path.with_file_name(format!(".{}.part", path.file_name().unwrap_or_default().display()));
    let write = || {
        let mut file = File::create(&part)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&part, path)
    };
    write()
        .inspect_err(|_| drop(fs::remove_file(&part)))
        .with_context(|| format!("cannot write {}", path.display()))
}

impl Library {
    /// Creates it with `look` if it is new.
    pub fn open(root: &Path, look: LibraryFormat) -> Result<Library> {
        let open = || fs::create_dir_all(root).and_then(|()| File::open(root));
        let folder = open().with_context(|| format!("cannot open the library {}", root.display()))?;
        match folder.try_lock() {
            Err(TryLockError::WouldBlock) => bail!("another `vedge ingest` is at work on {}", root.display()),
            locked => locked.with_context(|| format!("cannot lock {}", root.display()))?,
        }
        let path = root.join(CATALOGUE);
        let catalogue = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Catalogue::new(look)),
            read => read.map_err(Into::into).and_then(|json| Catalogue::parse(&json)),
        };
        let catalogue = catalogue.with_context(|| format!("cannot add to {}", path.display()))?;
        Ok(Library { root: root.to_owned(), catalogue, folder })
    }

    /// The folder in which a video is worked on, with whatever an earlier try has left there.
    pub fn workshop(&self, source: &CatalogueSource) -> Result<PathBuf> {
        let LibraryFormat { height, kbps } = self.catalogue.look;
        let dir = self.root.join(WORKSHOP).join(format!("{}-{height}-{kbps}", source.video));
        fs::create_dir_all(&dir).with_context(|| format!("cannot create {}", dir.display()))?;
        Ok(dir)
    }

    /// What stays behind only takes room, so a failure is none.
    pub fn clear(&self, workshop: &Path) {
        let _ = fs::remove_dir_all(workshop).and_then(|()| fs::remove_dir(self.root.join(WORKSHOP)));
    }

    pub fn segments_of(&self, source: &CatalogueSource) -> impl Iterator<Item = &CatalogueSegment> {
        self.catalogue.segments.iter().filter(|segment| segment.source.is_same_video(source))
    }

    /// Whether a version's file is whole, in the library or still in `workshop`.
    pub fn has(&self, version: &SegmentVersion, workshop: &Path) -> bool {
        let is_in =
            |dir: &Path| dir.join(&version.file).metadata().is_ok_and(|file| file.len() == version.bytes());
        is_in(workshop) || is_in(&self.root.join(SEGMENTS))
    }

    /// Puts `segments` in the place of any that `source` had.
    pub fn publish(
        &mut self,
        source: &CatalogueSource,
        segments: &[CatalogueSegment],
        workshop: &Path,
    ) -> Result<()> {
        let folder = self.root.join(SEGMENTS);
        let move_in = || {
            fs::create_dir_all(&folder)?;
            for file in files(segments).into_iter().filter(|file| workshop.join(file).exists()) {
                fs::rename(workshop.join(file), folder.join(file))?;
            }
            File::open(&folder)?.sync_all()
        };
        move_in().with_context(|| format!("cannot write in {}", folder.display()))?;
        let mut catalogue = self.catalogue.clone();
        catalogue.segments.retain(|segment| !segment.source.is_same_video(source));
        catalogue.segments.extend_from_slice(segments);
        write_whole(&self.root.join(CATALOGUE), &serde_json::to_vec(&catalogue)?)?;
        self.folder.sync_all().with_context(|| format!("cannot write {}", self.root.display()))?;

        let old = std::mem::replace(&mut self.catalogue, catalogue);
        for file in files(&old.segments).difference(&files(&self.catalogue.segments)) {
            // A file that cannot be deleted only takes room.
            let _ = fs::remove_file(folder.join(file));
        }
        Ok(())
    }
}

fn files(segments: &[CatalogueSegment]) -> HashSet<&str> {
    segments.iter().flat_map(|segment| &segment.versions).map(|version| version.file.as_str()).collect()
}
