//! The ledger under each policy.

use Layer::{Base, Mid, Org};
use clap::ValueEnum;

use super::*;
use crate::policy::rules::Policy;
use crate::policy::serving::RESTORE_DEMAND;

fn id(n: u32) -> BinId {
    BinId::of(&n.to_string())
}

fn rules(policy: Policy, capacity: u64) -> Rules {
    Rules { capacity, floor: Base, policy, thrift: 0.0 }
}

fn ask(ledger: &mut Ledger, n: u32) {
    ledger.request(id(n), id(n), Base, 1.0, 1.0);
}

/// Asks for each in turn, and stores it with the size that `size` gives.
fn play(ledger: &mut Ledger, titles: &[u32], size: impl Fn(u32) -> u64) {
    for &n in titles {
        ask(ledger, n);
        ledger.hold(id(n), Org, Holding::whole(size(n)));
    }
}

fn title(ledger: &mut Ledger, n: u32, free_viewers: u32) {
    ledger.want(id(n), Base, 1.0, free_viewers as f32);
    for (layer, bytes) in [(Org, 1000), (Mid, 350), (Base, 100)] {
        ledger.hold(id(n), layer, Holding::whole(bytes));
    }
}

fn evict(ledger: &mut Ledger) -> Option<(BinId, Layer)> {
    let (id, layer) = ledger.victim(|_, _| false)?;
    ledger.hold(id, layer, Holding::default());
    Some((id, layer))
}

/// The titles below 100, in the order in which they go.
fn departures(ledger: &mut Ledger) -> Vec<u32> {
    std::iter::from_fn(|| evict(ledger)).filter_map(|(gone, _)| (0..100).find(|&n| id(n) == gone)).collect()
}

fn ledger_of(titles: u32) -> Ledger {
    let mut ledger = Ledger::new(rules(Policy::Nccs, u64::from(titles) * 1450));
    (0..titles).for_each(|n| title(&mut ledger, n, 1));
    ledger
}

#[test]
fn all_titles_give_up_quality_before_any_is_lost() {
    let mut ledger = ledger_of(3);
    let layers: Vec<_> = std::iter::from_fn(|| evict(&mut ledger)).map(|(_, layer)| layer).collect();
    assert_eq!(layers, [Org, Org, Org, Mid, Mid, Mid, Base, Base, Base]);
    assert_eq!((ledger.used(), ledger.resident_bins()), (0, 0));
}

#[test]
fn as_published_a_title_loses_all_its_layers_in_a_row() {
    let mut ledger = ledger_of(2);
    ledger.configure(rules(Policy::NccsPaper, 2900));
    assert_eq!(departures(&mut ledger), [0, 0, 0, 1, 1, 1]);
}

#[test]
fn a_subscriber_outweighs_many_free_viewers_for_the_original() {
    let mut ledger = ledger_of(2);
    ledger.want(id(0), Org, 10.0, 1.0);
    ledger.want(id(1), Base, 1.0, 20.0);
    assert_eq!(evict(&mut ledger), Some((id(1), Org)));
}

#[test]
fn layers_below_the_floor_protect_nothing() {
    let mut ledger = ledger_of(2);
    ledger.configure(Rules { floor: Org, ..rules(Policy::Nccs, 2900) });
    assert_eq!(departures(&mut ledger)[..3], [0, 0, 0]);
}

#[test]
fn old_demand_yields_to_new() {
    let mut ledger = Ledger::new(rules(Policy::Nccs, 10_000));
    title(&mut ledger, 0, 8);
    ledger.pass_time(Duration::from_secs(28 * 86_400));
    title(&mut ledger, 1, 1);
    assert_eq!(evict(&mut ledger), Some((id(0), Org)));
}

#[test]
fn thrift_keeps_a_large_title_that_saves_more_bytes() {
    for (thrift, first) in [(0.0, 0), (1.0, 1)] {
        let mut ledger = Ledger::new(Rules { thrift, ..rules(Policy::Nccs, 1 << 20) });
        play(&mut ledger, &[1, 0, 0], |n| [1000, 10][n as usize]);
        assert_eq!(departures(&mut ledger)[0], first);
    }
}

#[test]
fn newcomers_are_spared_until_a_tenth_of_the_cache_has_come_after_them() {
    let mut ledger = Ledger::new(rules(Policy::Nccs, 1 << 20));
    let twice: Vec<u32> = (0..21).flat_map(|n| [n, n]).collect();
    play(&mut ledger, &twice, |_| 100);
    play(&mut ledger, &[50], |_| 100);
    assert_eq!(ledger.victim(|_, _| false), Some((id(0), Org)));
    play(&mut ledger, &[51, 52], |_| 100);
    assert_eq!(ledger.victim(|_, _| false), Some((id(50), Org)));
}

#[test]
fn each_policy_has_its_order_whether_set_before_or_after_a_restart_or_a_change() {
    let expected = [
        (Policy::Nccs, [2, 0, 1, 3]),
        (Policy::NccsPaper, [2, 0, 1, 3]),
        (Policy::Ncc, [3, 2, 1, 0]),
        (Policy::Fifo, [0, 1, 2, 3]),
        (Policy::Lru, [1, 3, 0, 2]),
        (Policy::Lfu, [3, 2, 1, 0]),
        (Policy::Gds, [2, 0, 1, 3]),
        (Policy::Gdsf, [2, 0, 1, 3]),
        (Policy::LruK, [3, 1, 2, 0]),
        (Policy::IbrLfu, [2, 0, 1, 3]),
        (Policy::IbrLru, [0, 2, 1, 3]),
    ];
    for (policy, order) in expected {
        let played = |policy| {
            let mut ledger = Ledger::new(rules(policy, 1 << 30));
            play(&mut ledger, &[0, 0, 1, 1, 1, 2, 3, 0, 0, 2], |n| [900, 100, 1000, 10][n as usize]);
            ledger
        };
        let mut changed = played(Policy::S3Fifo);
        let saved = (0..4).map(|n| (id(n), changed.account(id(n))));
        let restarted = Ledger::restore(rules(policy, 1 << 30), changed.now(), saved);
        changed.configure(rules(policy, 1 << 30));
        for mut ledger in [played(policy), changed, restarted] {
            assert_eq!(departures(&mut ledger), order, "{policy:?}");
        }
    }
}

#[test]
fn greedy_dual_lets_a_stale_small_bin_go_at_last() {
    let mut ledger = Ledger::new(rules(Policy::Gds, 1 << 20));
    play(&mut ledger, &[0], |_| 10);
    let rounds = (1..).take_while(|&n| {
        play(&mut ledger, &[n], |_| 35);
        evict(&mut ledger) == Some((id(n), Org))
    });
    assert_eq!(rounds.count(), 3);
}

#[test]
fn s3_fifo_keeps_what_proved_itself_or_came_back_through_a_scan() {
    let mut ledger = Ledger::new(rules(Policy::S3Fifo, 1000));
    for n in [0, 0, 0].into_iter().chain(1..15).chain([1]).chain(15..90) {
        if ledger.top(id(n)).is_none() && ledger.used() == 1000 {
            evict(&mut ledger);
        }
        play(&mut ledger, &[n], |_| 100);
    }
    assert_eq!([0, 1, 2].map(|n| ledger.top(id(n))), [Some(Org), Some(Org), None]);
}

#[test]
fn under_lru_k_key_frames_outlast_prefixes_and_prefixes_outlast_bodies() {
    for requests in [&[2, 1, 0][..], &[2, 1, 0, 2, 1, 0]] {
        let mut ledger = Ledger::new(rules(Policy::LruK, 1 << 20));
        (0..).zip(Role::ALL).for_each(|(n, role)| ledger.set_role(id(n), role, id(0)));
        play(&mut ledger, requests, |_| 100);
        assert_eq!(departures(&mut ledger), [0, 1, 2]);
    }
}

#[test]
fn under_nccs_a_prefix_goes_between_mid_and_base_and_key_frames_last() {
    for thrift in [0.0, 1.0] {
        let mut ledger = Ledger::new(Rules { thrift, ..rules(Policy::Nccs, 1 << 20) });
        (0..).zip(Role::ALL).for_each(|(n, role)| ledger.set_role(id(n), role, id(0)));
        play(&mut ledger, &[2, 1], |n| if n == 1 { 100 } else { 10 });
        title(&mut ledger, 0, 1);
        assert_eq!(departures(&mut ledger), [0, 0, 1, 0, 2]);
    }
}

#[test]
fn a_merged_bin_has_the_demand_of_its_urls_until_they_leave() {
    for policy in [Policy::IbrLfu, Policy::IbrLru, Policy::Nccs] {
        let mut ledger = Ledger::new(rules(policy, 1 << 20));
        play(&mut ledger, &[0, 1, 2], |_| 100);
        ledger.merge(id(1), id(0));
        ledger.hold(id(1), Org, Holding::default());
        ledger.request(id(0), id(1), Base, 1.0, 1.0);
        ask(&mut ledger, 2);
        (0..20).for_each(|_| ask(&mut ledger, 99));
        assert_eq!((ledger.ncc(id(0)), ledger.ncc(id(1))), (3.0, 0.0));
        assert_eq!(ledger.victim(|_, _| false), Some((id(2), Org)), "{policy:?}");
        ledger.unmerge(id(0), id(1));
        assert_eq!(ledger.victim(|_, _| false), Some((id(0), Org)), "{policy:?}");
    }
}

#[test]
fn a_plan_protects_a_bin_until_it_is_released() {
    let mut ledger = ledger_of(2);
    ledger.want(id(1), Base, 1.0, 2.0);
    ledger.announce(id(0), Base, 1.0);
    assert_eq!(ledger.victim(|_, _| false), Some((id(1), Org)));
    ledger.release(id(0), Base, 1.0);
    assert_eq!(ledger.victim(|_, _| false), Some((id(0), Org)));
}

#[test]
fn pinned_and_spared_bins_are_passed_over() {
    for &policy in Policy::value_variants() {
        let mut ledger = ledger_of(3);
        ledger.configure(rules(policy, 4350));
        ledger.pin(id(0), true);
        assert_eq!(ledger.victim(|bin, _| bin == id(1)), Some((id(2), Org)), "{policy:?}");
        assert_eq!(ledger.victim(|_, _| true), None, "{policy:?}");
    }
}

#[test]
fn an_original_comes_back_with_popularity() {
    let mut ledger = ledger_of(3);
    evict(&mut ledger);
    ledger.configure(rules(Policy::Nccs, ledger.used()));
    assert!(!ledger.deserves_original(id(0), 1000, RESTORE_DEMAND));
    ledger.want(id(0), Base, 1.0, 3.0);
    assert!(ledger.deserves_original(id(0), 1000, RESTORE_DEMAND));
    ledger.want(id(1), Org, 10.0, 1.0);
    ledger.want(id(2), Org, 10.0, 1.0);
    assert!(!ledger.deserves_original(id(0), 1000, RESTORE_DEMAND));
}

#[test]
fn an_original_stays_away_while_better_ones_have_to_go() {
    let mut ledger = Ledger::new(rules(Policy::Nccs, 3000));
    title(&mut ledger, 0, 4);
    title(&mut ledger, 1, 5);
    assert_eq!([evict(&mut ledger), evict(&mut ledger)], [Some((id(0), Org)), Some((id(1), Org))]);
    title(&mut ledger, 2, 1);
    assert!(!ledger.deserves_original(id(0), 1000, RESTORE_DEMAND));
    ledger.want(id(0), Base, 1.0, 5.0);
    assert!(ledger.deserves_original(id(0), 1000, RESTORE_DEMAND));
}

#[test]
fn absent_bins_are_bounded_and_their_demand_comes_back_with_them() {
    let mut ledger = ledger_of(1);
    ledger.want(id(1), Base, 1.0, 7.0);
    (2..50_000).for_each(|n| ask(&mut ledger, n));
    assert!(ledger.waiting.len() <= MAX_WAITING + 1 && ledger.books.table.find(id(1)).is_none());
    ask(&mut ledger, 1);
    assert!((ledger.ncc(id(1)) - 8.0).abs() < 0.1 && ledger.top(id(0)).is_some());
    assert!(size_of::<Entry>() <= 80);
}

#[test]
fn the_books_balance_after_any_operations() {
    let (mut ledger, policies) = (Ledger::new(rules(Policy::Nccs, 20_000)), Policy::value_variants());
    for step in 0..60_000 {
        let [what, a, b, c, ..] = id(step).0.map(u32::from);
        let (bin, other, layer) = (id(a % 60), id(b % 60), Layer::BEST_FIRST[c as usize % 3]);
        match what {
            0 => ledger.configure(rules(policies[c as usize % policies.len()], 20_000)),
            1..10 => ledger.pin(bin, c < 50),
            10..15 => ledger.set_role(bin, Role::ALL[c as usize % 3], other),
            15..20 => ledger.merge(bin, other),
            20..25 => ledger.unmerge(bin, other),
            25..30 => ledger.forget_demand(bin),
            30..35 => ledger.announce(bin, Base, 1.0),
            35..45 => ledger.release(bin, Base, 1.0),
            45..50 => _ = ledger.deserves_original(bin, 5000, RESTORE_DEMAND),
            50..110 => _ = evict(&mut ledger),
            110..180 => ledger.hold(bin, layer, Holding::whole(u64::from(b.saturating_sub(30)) * 10)),
            _ => ledger.request(bin, other, layer, 10.0, 1.0),
        }
        let held = ledger.resident_layers().map(|(id, layer)| ledger.account(id).held[layer].bytes);
        assert!(step % 64 > 0 || held.sum::<u64>() == ledger.used());
    }
    (0..60).for_each(|n| ledger.pin(id(n), false));
    departures(&mut ledger);
    assert_eq!((ledger.used(), ledger.resident_bins()), (0, 0));
}
