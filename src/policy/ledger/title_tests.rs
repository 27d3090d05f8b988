//! The ledger with titles of several renditions.

use std::sync::Arc;

use super::*;
use crate::policy::rendition::{RenditionBins, Traits};

const SEGMENTS: usize = 4;
/// The lowest first. A segment has as many bytes as its rendition has bit/s.
const LADDER: [(u64, Layer); 3] = [(250, Layer::Base), (800, Layer::Mid), (2000, Layer::Org)];

fn ledger_of(capacity: u64) -> Ledger {
    Ledger::new(Rules { capacity, floor: Layer::Base, policy: Policy::Nccs, thrift: 0.0 })
}

fn id(title: usize, rendition: usize, segment: usize) -> BinId {
    BinId::of(&format!("{title} {rendition} {segment}"))
}

fn playlist(title: usize) -> BinId {
    BinId::of(&title.to_string())
}

fn ladder(title: usize) -> Vec<(Traits, Arc<RenditionBins>)> {
    let rung = |(rendition, (bandwidth, layer))| {
        let files = (0..SEGMENTS).map(|segment| id(title, rendition, segment)).collect();
        (Traits::muxed(bandwidth, layer), RenditionBins::new(Vec::new(), files, Vec::new()))
    };
    LADDER.into_iter().enumerate().map(rung).collect()
}

/// Stores every rendition for which `viewers` has a number, and counts that many.
fn store(ledger: &mut Ledger, title: usize, viewers: [Option<f32>; 3]) -> BinId {
    ledger.hold(playlist(title), Layer::Org, Holding::whole(1));
    let described = ledger.describe(playlist(title), &ladder(title), vec![playlist(title)]);
    for (rendition, viewers) in viewers.into_iter().enumerate() {
        for (bin, viewers) in
            (0..SEGMENTS).filter_map(|segment| Some((id(title, rendition, segment), viewers?)))
        {
            ledger.want_in_titles(bin, Layer::Base, 1.0, viewers);
            ledger.hold(bin, Layer::Org, Holding::whole(LADDER[rendition].0));
        }
    }
    described
}

/// Everything, in the order in which it goes: as title, rendition and segment, or as `None` for a playlist.
fn departures(ledger: &mut Ledger) -> Vec<Option<[usize; 3]>> {
    let all = || (0..3 * 3 * SEGMENTS).map(|n| [n / SEGMENTS / 3, n / SEGMENTS % 3, n % SEGMENTS]);
    let evict = || {
        let (gone, layer) = ledger.victim(|_, _| false)?;
        ledger.hold(gone, layer, Holding::default());
        Some(all().find(|&[title, rendition, segment]| id(title, rendition, segment) == gone))
    };
    std::iter::from_fn(evict).collect()
}

/// The title and rendition of each run of departures.
fn renditions(departures: &[Option<[usize; 3]>]) -> Vec<[usize; 2]> {
    let mut order: Vec<_> =
        departures.iter().flatten().map(|&[title, rendition, _]| [title, rendition]).collect();
    order.dedup();
    order
}

#[test]
fn top_renditions_go_first_from_their_tails_and_a_playlist_only_after_its_media() {
    let mut ledger = ledger_of(1 << 20);
    store(&mut ledger, 0, [Some(1.0); 3]);
    store(&mut ledger, 1, [Some(1.1); 3]);
    let order = departures(&mut ledger);
    assert_eq!(renditions(&order), [[0, 2], [1, 2], [0, 1], [1, 1], [0, 0], [1, 0]]);
    assert_eq!(order[..SEGMENTS], [3, 2, 1, 0].map(|segment| Some([0, 2, segment])));
    assert_eq!(order.iter().position(Option::is_none), Some(5 * SEGMENTS));
}

#[test]
fn a_rendition_that_nobody_chooses_goes_before_the_top_of_a_less_wanted_title() {
    let mut ledger = ledger_of(1 << 20);
    store(&mut ledger, 0, [Some(0.0), Some(0.0), Some(3.0)]);
    store(&mut ledger, 1, [Some(0.0), None, Some(2.0)]);
    assert_eq!(renditions(&departures(&mut ledger)), [[0, 1], [1, 2], [0, 2], [1, 0], [0, 0]]);
}

#[test]
fn what_is_held_goes_only_to_get_within_the_capacity() {
    let mut ledger = ledger_of(1 << 20);
    let title = store(&mut ledger, 0, [None, None, Some(1.0)]);
    store(&mut ledger, 1, [Some(50.0), None, None]);
    ledger.hold_renditions(title, vec![ladder(0)[2].1.key]);
    assert_eq!(renditions(&departures(&mut ledger)), [[1, 0]]);
    ledger.configure(Rules { capacity: 1, ..ledger.books.rules });
    assert_eq!(renditions(&departures(&mut ledger)), [[0, 2]]);
}

#[test]
fn a_title_that_has_lost_all_still_wants_its_lowest_rendition_where_room_is_short() {
    let mut ledger = ledger_of(9000);
    let title = store(&mut ledger, 0, [None, None, Some(1.0)]);
    departures(&mut ledger);
    store(&mut ledger, 1, [None, None, Some(1.0)]);
    assert_eq!(ledger.wanted_renditions(title), [ladder(0)[0].1.key]);
}

#[test]
fn reading_the_stored_titles_does_not_close_one_that_is_being_played() {
    let mut ledger = ledger_of(1 << 20);
    store(&mut ledger, 0, [None; 3]);
    (0..2).for_each(|title| ledger.describe_idle(playlist(title), &ladder(title), vec![playlist(title)]));
    assert_eq!([0, 1].map(|title| ledger.position(id(title, 0, 0)).is_some()), [true, false]);
}

/// Whatever is done to them, all bins can be evicted in the end, and nothing is left of closed titles.
#[test]
fn titles_and_bins_agree_after_any_operations() {
    for seed in 0..200u64 {
        let (mut ledger, mut count) = (ledger_of(1), 0u64);
        let mut draw = |below: usize| {
            count += 1;
            xxhash_rust::xxh3::xxh3_64_with_seed(&count.to_le_bytes(), seed) as usize % below
        };
        let (mut described, mut merged) = (Vec::new(), Vec::new());
        for _ in 0..300 {
            let (title, other) = (draw(3), draw(3));
            let [bin, second] = [title, other].map(|title| id(title, draw(3), draw(SEGMENTS)));
            match draw(12) {
                0 => {
                    let mut listed = ladder(title);
                    listed[draw(3)] = ladder(other).remove(draw(3));
                    listed.truncate(1 + draw(4));
                    described.push(ledger.describe(playlist(title), &listed, vec![playlist(title), second]));
                }
                1 if !described.is_empty() => ledger.close(described[draw(described.len())]),
                2 => ledger.pin(bin, draw(2) == 0),
                3 => ledger
                    .configure(Rules { policy: [Policy::Nccs, Policy::Lru][draw(2)], ..ledger.books.rules }),
                4 if merged.is_empty() && bin != second => {
                    ledger.merge(bin, second);
                    merged.push((second, bin));
                }
                5 => merged.drain(..).for_each(|(keeper, copy)| ledger.unmerge(keeper, copy)),
                6 => ledger
                    .victim(|_, _| false)
                    .into_iter()
                    .for_each(|(id, layer)| ledger.hold(id, layer, Holding::default())),
                7 => described.iter().for_each(|&title| _ = ledger.wanted_renditions(title)),
                _ => {
                    ledger.want_in_titles(bin, Layer::Base, 1.0, 1.0);
                    ledger.hold(
                        bin,
                        Layer::BEST_FIRST[draw(3)],
                        Holding { bytes: draw(3) as u64 * 50, whole_bytes: 100 },
                    );
                }
            }
        }
        merged.into_iter().for_each(|(keeper, copy)| ledger.unmerge(keeper, copy));
        (0..9 * SEGMENTS)
            .for_each(|n| ledger.pin(id(n / SEGMENTS / 3, n / SEGMENTS % 3, n % SEGMENTS), false));
        described.into_iter().for_each(|title| ledger.close(title));
        departures(&mut ledger);
        let titles = &ledger.books.titles;
        let left = [
            ledger.used() as usize,
            titles.accounts.len(),
            titles.places.len(),
            titles.needed_by.len(),
            titles.open_bins,
        ];
        assert_eq!(left, [0; 5], "seed {seed}");
    }
}
