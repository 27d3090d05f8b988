//! Whatever is done to a store, its books agree with its files and it yields only the right bytes.

use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::analysis::summary::{Summary, SummarySegment};
use crate::config::{Pairs, Settings};
use crate::http::identity::Identity;
use crate::http::{Head, Kind, Provenance, Version};
use crate::policy::digest::CountingFilter;
use crate::policy::{BinId, Layer};
use crate::system::DataDir;
use crate::system::clock::Time;

const CAPACITY: u64 = 14 * SLICE;
const URLS: u64 = 7;

/// A bin's version names its content. The first is large enough to be evicted by segments.
fn content(Version(number): Version) -> Vec<u8> {
    let len = [5 * SLICE + 9, SLICE + 1, 300_000, 20_000][number as usize];
    let mut bytes = Vec::from_iter((0..251).map(|at| at + number as u8)).repeat(len as usize / 251 + 1);
    bytes.truncate(len as usize);
    bytes
}

fn open(folder: &std::path::Path, policy: &str) -> Arc<Store> {
    let data = DataDir::new(Some(folder.to_owned()));
    let pairs = [("capacity", CAPACITY.to_string()), ("policy", policy.to_owned())];
    let settings = Settings::new(&Pairs::from(pairs.map(|(key, value)| (key.to_owned(), value)))).unwrap();
    Store::open(data.clone(), data.lock().unwrap(), &settings).unwrap()
}

fn insert(store: &Store, key: &str, version: Version) -> Arc<Bin> {
    let identity = Some(Identity::new(&Default::default(), None, None, None));
    let provenance = Provenance { identity, ..Provenance::at(Time::now()) };
    let head = Head::new(http::StatusCode::OK, Default::default(), provenance);
    let description =
        Description { key: key.to_owned(), version, len: content(version).len() as u64, kind: Kind::Video };
    store.bins.insert(BinId::of(key), description, Arc::new(head))
}

fn fill(store: &Store, bin: &Arc<Bin>, slices: impl Fn(usize) -> bool) {
    let (blob, _busy) = (store.bins.original(bin), bin.busy());
    for (slice, bytes) in content(bin.description.version).chunks(SLICE as usize).enumerate() {
        if slices(slice) && !blob.has(slice) {
            // There may be no room.
            let _ = store.writer.fill(bin, &blob, slice, &[bytes.to_vec().into()], false);
        }
    }
    store.identical.share_if_identical(bin);
}

fn derive(store: &Arc<Store>, bin: &Arc<Bin>) -> Result<(), StoreError> {
    let (folder, _busy) = (store.files.scratch()?, bin.busy());
    let file =
        |bytes: &[u8]| std::fs::write(folder.path().join("made"), bytes).map(|()| folder.path().join("made"));
    for layer in Layer::DERIVED {
        let rendition = |tag| {
            Some(RenditionInfo {
                tag,
                container: Container::Mp4,
                width: 2,
                height: 2,
                checked: true,
                profile_level: None,
            })
        };
        store.writer.adopt(bin, layer, &file(&content(bin.description.version)[..10_000])?, rendition)?;
    }
    let segment = |at| SummarySegment { start: 0.0, end: 1.0, bytes: at..bin.len() };
    let segments = (0..bin.len()).step_by(SLICE as usize).map(segment).collect();
    let summary = Summary { original_len: bin.len(), segments, ..Summary::default() };
    store.outlines.adopt_summary(bin, &file(b"summary")?, &summary)?;
    store.outlines.keep_prefixes(bin, &summary, std::time::Duration::ZERO)
}

fn assert_right_bytes(store: &Store, bin: &Bin) {
    let expected = content(bin.description.version);
    for blob in Layer::BEST_FIRST.into_iter().filter_map(|layer| bin.layer(layer)) {
        for slice in (0..blob.slice_count()).filter(|&slice| blob.has(slice)) {
            assert!(
                expected[slice * SLICE as usize..]
                    .starts_with(&store.checker.check(bin, &blob, slice).unwrap())
            );
        }
    }
    if let Some((blob, within)) = bin.prefix_of(&(SLICE..SLICE + 1)) {
        assert_eq!(store.checker.read(bin, &blob, within).unwrap()[..], expected[SLICE as usize..][..1]);
    }
}

#[test]
fn books_files_and_digest_agree_after_any_operations() {
    for (seed, policy) in ["nccs", "lru", "s3-fifo", "ibr-lfu"].into_iter().enumerate() {
        let (mut chance, folder) = (SmallRng::seed_from_u64(seed as u64), tempfile::tempdir().unwrap());
        let mut store = open(folder.path(), policy);
        let mut filter = CountingFilter::new(64, &store.bins.residents());
        let mut most_merged = 0;
        for step in 0..300 {
            let key = format!("/{}", chance.random_range(0..URLS));
            let (version, skipped) = (Version(chance.random_range(0..4)), chance.random_range(0..12));
            match (chance.random_range(0..20), store.loader.open_bin(BinId::of(&key))) {
                (0, _) => {
                    store.purger.purge(&Purge::new(Selection::Key(key.clone())));
                    assert!(store.loader.open_bin(BinId::of(&key)).is_none());
                }
                (1, bin) => {
                    // With no save first, it is a crash.
                    chance.random_bool(0.5).then(|| store.saver.save_with_date());
                    drop((bin, store));
                    store = open(folder.path(), policy);
                    filter = CountingFilter::new(64, &store.bins.residents());
                }
                (2, Some(bin)) => store.bins.retire(&bin),
                (3, _) | (_, None) => fill(&store, &insert(&store, &key, version), |slice| slice != skipped),
                (4..=8, Some(bin)) => fill(&store, &bin, |_| true),
                (9..=12, Some(bin)) => drop(derive(&store, &bin)),
                (13, _) => store.saver.save(),
                (_, Some(bin)) => {
                    store.bins.request(bin.id, Layer::Base, 1.0, 1.0);
                    assert_right_bytes(&store, &bin);
                }
            }
            store.evictor.trim();
            let (usage, on_disk) = (store.bins.usage(), bytes_on_disk(&store.files.data));
            let context = format!("{policy}, step {step}: {on_disk} on disk, {usage:?}");
            assert!(
                usage.used_bytes <= CAPACITY && usage.used_bytes.abs_diff(on_disk) < 16 * 4096,
                "{context}"
            );
            most_merged = most_merged.max(usage.merged_urls);

            store
                .bins
                .take_journal()
                .into_iter()
                .for_each(|(id, layer, resident)| filter.set(id, layer, resident));
            let mut digest = crate::policy::digest::Digest::default();
            filter.publish();
            digest.apply(&crate::policy::digest::Update::Full(filter.published().clone())).unwrap();
            assert!(
                store.bins.residents().into_iter().all(|(id, layer)| digest.may_have(id, layer)),
                "{context}"
            );
        }
        let found = store.scrubber.fsck(false).unwrap();
        assert_eq!((found.damaged_slices, found.lost_blobs, found.stray_files), (0, 0, 0));
        assert!(most_merged > 0);
        store.purger.purge(&Purge::new(Selection::Prefix(String::new())));
        let usage = store.bins.usage();
        assert_eq!(
            (usage.bins, usage.used_bytes, usage.merged_bytes, bytes_on_disk(&store.files.data)),
            (0, 0, 0, 0)
        );
    }
}
