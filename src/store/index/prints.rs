//! The index's fingerprints, and the buckets by which like ones are found.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use rusqlite::{Connection, OptionalExtension, Result, params};

use super::{Index, unsigned};
use crate::analysis::fingerprint::{Fingerprint, LENGTH_SLACK, TABLES};
use crate::http::Version;
use crate::policy::BinId;

/// These bound a lookup, even where a series has one look and one length: the most bins that are
/// taken from a bucket, and the most fingerprints that are read.
const MOST_IN_BUCKET: u32 = 64;
const MOST_READ: usize = 16;

pub struct Neighbour {
    pub id: BinId,
    pub version: Version,
    pub print: Fingerprint,
}

fn millis(seconds: f32) -> i64 {
    (seconds * 1000.0) as i64
}

impl Index {
    /// Does nothing for a bin that the index lacks, as nothing would ever delete its fingerprint.
    pub fn keep_print(&mut self, id: BinId, version: Version, print: &Fingerprint) -> Result<()> {
        let bytes = postcard::to_stdvec(print)
            .map_err(|error| rusqlite::Error::ToSqlConversionFailure(error.into()))?;
        let batch = self.0.transaction()?;
        insert(&batch, id, version, print.video.seconds, print.buckets(), &bytes)?;
        batch.commit()
    }

    /// The canonical bins and lone bins that may be the same video as the bin `own`, likeliest first.
    pub fn neighbours(&self, own: BinId, print: &Fingerprint) -> Result<Vec<Neighbour>> {
        let [shortest, longest] =
            [-LENGTH_SLACK, LENGTH_SLACK].map(|slack| millis(print.video.seconds + slack));
        let mut shared = BTreeMap::<[u8; 16], u8>::new();
        for bucket in print.buckets() {
            self.each(
                "SELECT bin FROM buckets WHERE bucket = ?1 AND millis BETWEEN ?2 AND ?3
                    AND bin != ?4 AND bin NOT IN (SELECT id FROM guests) LIMIT ?5",
                params![bucket, shortest, longest, own.0, MOST_IN_BUCKET],
                |row| row.get(0).map(|id| *shared.entry(id).or_default() += 1),
            )?;
        }
        let mut ranked = Vec::from_iter(shared);
        ranked.sort_by_key(|&(_, buckets)| Reverse(buckets));
        let mut found = Vec::new();
        for (id, _) in ranked.into_iter().take(MOST_READ) {
            found.extend(self.print(BinId(id))?.filter(|other| print.is_candidate(&other.print)));
        }
        Ok(found)
    }

    fn print(&self, id: BinId) -> Result<Option<Neighbour>> {
        let mut select = self.0.prepare_cached("SELECT version, print FROM prints WHERE bin = ?1")?;
        let row = select
            .query_row([id.0], |row| Ok((Version(unsigned(row, 0)?), row.get::<_, Vec<u8>>(1)?)))
            .optional()?;
        Ok(row.and_then(|(version, bytes)| {
            Some(Neighbour { id, version, print: postcard::from_bytes(&bytes).ok()? })
        }))
    }
}

fn insert(
    index: &Connection,
    id: BinId,
    version: Version,
    seconds: f32,
    buckets: [u32; TABLES],
    print: &[u8],
) -> Result<()> {
    index.prepare_cached("DELETE FROM prints WHERE bin = ?1")?.execute([id.0])?;
    let row = params![id.0, version.0 as i64, millis(seconds), serde_json::json!(buckets).to_string(), print];
    index
        .prepare_cached("INSERT INTO prints SELECT id, ?2, ?3, ?4, ?5 FROM bins WHERE id = ?1")?
        .execute(row)
        .map(drop)
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::analysis::fingerprint::{Thumbnail, VideoFormat, VideoSampler};
    use crate::analysis::{Picture, Size};

    /// Of a silent slide show.
    fn print(seed: u64, slides: u32) -> Fingerprint {
        let (mut random, mut watcher) =
            (SmallRng::seed_from_u64(seed), VideoSampler::new(Default::default()));
        let mut picture = Picture::new(Size { width: 8, height: 8 });
        for slide in 0..slides {
            picture.planes[0].data.fill_with(|| random.random());
            watcher.watch(Thumbnail { planes: picture.view(), is_full_range: false, time: slide.into() });
        }
        let (video, quality) = watcher.finish(slides.into());
        Fingerprint {
            format: VideoFormat { width: 8, height: 8, ..VideoFormat::default() },
            video,
            sound: None,
            quality: Some(quality),
        }
    }

    fn add_bin(index: &Connection, key: &str) -> BinId {
        let mut replace =
            index.prepare_cached("REPLACE INTO bins (id, key, record) VALUES (?1, ?2, '')").unwrap();
        replace.execute(params![BinId::of(key).0, key]).unwrap();
        BinId::of(key)
    }

    #[test]
    fn a_fingerprint_is_found_for_as_long_as_its_bin_is_there() {
        let mut index = Index::in_memory().unwrap();
        let found = |index: &Index, seed| {
            Vec::from_iter(
                index.neighbours(BinId::of("/new"), &print(seed, 3)).unwrap().iter().map(|one| one.id),
            )
        };
        let (a, b) = (add_bin(&index.0, "/a"), add_bin(&index.0, "/b"));
        for (id, seed) in [(a, 3), (a, 1), (b, 2), (BinId::of("/absent"), 1)] {
            index.keep_print(id, Version(0), &print(seed, 3)).unwrap();
        }
        add_bin(&index.0, "/a");
        assert_eq!([1, 2, 3].map(|seed| found(&index, seed)), [vec![a], vec![b], vec![]]);
        index.0.execute("DELETE FROM bins", []).unwrap();
        let rows = "SELECT (SELECT count(*) FROM prints) + (SELECT count(*) FROM buckets)";
        assert_eq!(index.0.query_row(rows, [], |row| row.get(0)), Ok(0));
    }

    #[test]
    #[ignore = "a benchmark: make bench-lookup"]
    fn lookups_among_100_000() {
        const STORED: usize = 100_000;
        const LOOKUPS: usize = 500;
        const CROWD: usize = 5_000;
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("index.db");
        let (mut index, mut random) = (Index::open(&path).unwrap(), SmallRng::seed_from_u64(0));
        // All have one length and the most chunks, which is the worst case. The last has a crowd of copies.
        let prints = Vec::from_iter((0..=LOOKUPS as u64).map(|seed| print(seed, 17)));
        let batch = index.0.transaction().unwrap();
        for number in 0..STORED {
            let print = &prints[number.min(LOOKUPS)];
            let mut buckets = print.buckets();
            if number >= LOOKUPS + CROWD {
                buckets.iter_mut().for_each(|bucket| *bucket ^= u32::from(random.random::<u16>()));
            }
            let (id, bytes) = (add_bin(&batch, &format!("/{number}")), postcard::to_stdvec(print).unwrap());
            insert(&batch, id, Version(0), print.video.seconds, buckets, &bytes).unwrap();
        }
        batch.commit().unwrap();
        drop(index);

        let index = Index::open(&path).unwrap();
        println!("{STORED} fingerprints take {} MB", path.metadata().unwrap().len() / 1_000_000);
        let crowded = vec![prints[LOOKUPS].clone(); LOOKUPS];
        for (what, prints) in [("one copy", &prints[..LOOKUPS]), ("a crowd of copies", &crowded)] {
            let time = |print| {
                let began = Instant::now();
                assert!(!index.neighbours(BinId::of("/new"), print).unwrap().is_empty());
                began.elapsed()
            };
            let mut times = Vec::from_iter(prints.iter().map(time));
            times.sort();
            println!(
                "finding {what}: median {:.2?}, 99th percentile {:.2?}",
                times[LOOKUPS / 2],
                times[LOOKUPS * 99 / 100]
            );
        }
    }
}
