//! Collapsing, fills and failover, with many viewers at once.

use std::time::Duration;

use futures_util::future::join_all;
use http::StatusCode;
use tokio::time::{Instant, timeout};

use super::site::{Fault, LEN, Site, film};
use crate::cache::lock::CacheLock;
use crate::http::range::Wanted;
use crate::policy::BinId;
use crate::upstream::Priority;

const SEEDS: std::ops::Range<u64> = 0..8;

#[tokio::test(start_paused = true)]
async fn viewers_who_come_at_any_point_of_a_fill_share_its_one_request() {
    let whole = film(0..LEN);
    for seed in SEEDS {
        let site = Site::new(seed);
        join_all((0..12).map(|_| async {
            site.dawdle(3000).await;
            assert!(site.get(Wanted::Whole, None).await.unwrap() == whole, "seed {seed}");
        }))
        .await;
        let mirrors = site.mirrors.lock();
        assert_eq!((mirrors.requests, mirrors.bytes_sent), (1, LEN), "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn viewers_who_leave_cost_the_others_no_byte_of_their_ranges() {
    for seed in SEEDS {
        let site = Site::new(seed);
        let viewer = async |number: usize| {
            site.dawdle(1500).await;
            let start = site.draw(0..LEN);
            let end = site.draw(start..LEN) + 1;
            let stay =
                Duration::from_millis(if number.is_multiple_of(2) { site.draw(0..800) } else { 60_000 });
            match timeout(stay, site.get(Wanted::Span(start, end), None)).await {
                Ok(body) => assert!(body.unwrap() == film(start..end), "seed {seed}, {start}..{end}"),
                Err(_) => assert!(number.is_multiple_of(2), "seed {seed}: viewer {number} was left waiting"),
            }
        };
        join_all((0..12).map(viewer)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_that_collapses_onto_a_paying_viewers_is_still_refused() {
    for seed in SEEDS {
        let site = Site::new(seed);
        site.mirrors.lock().is_guarded = true;
        let viewer = async |cookie| {
            site.dawdle(600).await;
            let expected =
                if cookie == Some("paid") { Ok(film(0..1000).into()) } else { Err(StatusCode::FORBIDDEN) };
            assert_eq!(site.get(Wanted::Span(0, 1000), cookie).await, expected, "seed {seed}, {cookie:?}");
        };
        join_all([Some("paid"), None, Some("other")].repeat(4).into_iter().map(viewer)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn the_second_mirror_goes_on_from_the_byte_at_which_the_first_fails() {
    let whole = film(0..LEN);
    for seed in SEEDS {
        let at = 1 + seed * LEN / SEEDS.end;
        for fault in
            [Fault::Refuses, Fault::Errs, Fault::NeverResponds, Fault::BreaksAt(at), Fault::FreezesAt(at)]
        {
            let (site, began) = (Site::new(seed), Instant::now());
            site.mirrors.lock().fault = Some(fault);
            for body in join_all((0..3).map(|_| site.get(Wanted::Whole, None))).await {
                assert!(body.unwrap() == whole, "seed {seed}, {fault:?}");
            }
            let mirrors = site.mirrors.lock();
            assert_eq!((mirrors.requests, mirrors.bytes_sent), (2, LEN), "seed {seed}, {fault:?}");
            // This clock is virtual. The film itself takes about two of its seconds.
            assert!(began.elapsed() < Duration::from_secs(6), "seed {seed}, {fault:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_fetch_that_is_dropped_wakes_its_waiters_and_frees_the_lock() {
    let (lock, id) = (CacheLock::<u8>::default(), BinId::of("/film.mp4"));
    let ((_, permit), (waiter, none)) =
        (lock.enter::<char>(id, &Priority::default()), lock.enter::<char>(id, &Priority::default()));
    assert!(none.is_none());
    drop(permit);
    assert_eq!(waiter.result().await, None);

    let ((leader, permit), (follower, _)) =
        (lock.enter(id, &Priority::default()), lock.enter::<char>(id, &Priority::default()));
    permit.unwrap().release(7, Some('p'));
    assert_eq!((leader.result().await, follower.result().await), (Some((7, Some('p'))), Some((7, None))));
}
