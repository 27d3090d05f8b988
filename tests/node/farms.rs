//! Server farms and CDNs: a viewer is not cut off while the origin could still give the same file.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::support::origin::Seen;
use crate::support::*;

const LEN: usize = 12 * MIB;

/// An origin whose response to `/a.mp4` depends on how many there have been.
fn by_turns(answer: impl Fn(usize, &Seen) -> File + Send + Sync + 'static) -> Origin {
    let (origin, count) = (Origin::start(), AtomicUsize::new(0));
    origin.script("/a.mp4", move |seen| answer(count.fetch_add(1, Relaxed), seen));
    origin
}

#[test]
fn a_file_with_an_etag_for_each_server_is_stored_once() {
    let bytes = noise(1, LEN);
    let file = File::new(&bytes).cache_control("max-age=0");
    let origin = by_turns(move |turn, seen| {
        let etag = format!("\"{}\"", turn % 3);
        match seen.headers.get("if-match") {
            Some(wanted) if wanted != etag => File::status(412),
            _ => file.clone().header("ETag", etag),
        }
    });
    let node = Node::before(&origin, &[]);
    node.get("/a.mp4").range(&format!("0-{}", MIB - 1)).send();
    node.get("/a.mp4").range("0-").send().is(206, &bytes);
    node.await_whole("/a.mp4");
    let sent = origin.sent();
    (0..4).for_each(|viewer| _ = node.get("/a.mp4").by(viewer).send().is(200, &bytes).from("local"));
    assert!(origin.sent() < sent + 1000);
}

#[test]
fn a_response_goes_on_under_new_validators_only_if_its_bytes_agree() {
    let bytes = noise(1, LEN);
    let mut altered = bytes.clone();
    altered[5 * MIB] ^= 1;
    for (later, is_same) in [(&bytes, true), (&altered, false)] {
        let [first, later] = [&bytes, later].map(|bytes| File::new(bytes));
        let origin = by_turns(move |turn, _| {
            if turn == 0 { &first } else { &later }.clone().header("ETag", format!("\"{turn}\""))
        });
        let node = Node::before(&origin, &[]);
        // The first slices are then sent from the disk, and the others as they come.
        node.get("/a.mp4").range(&format!("0-{}", 7 * MIB - 1)).send();
        let answer = node.get("/a.mp4").range("7-").send();
        assert!(answer.whole == is_same && bytes[7..].starts_with(&answer.body));

        let asked = origin.seen().len();
        assert!(
            !is_same || (node.get("/a.mp4").range("0-").send().whole && origin.seen().len() == asked + 1)
        );
    }
}

#[test]
fn what_may_expire_is_fetched_in_one_transfer() {
    let bytes = noise(1, LEN);
    for (target, cookie, limit) in
        [("/a.mp4", "", ""), ("/a.mp4?expires=1", "", "400Mbit"), ("/a.mp4", "policy=1", "400Mbit")]
    {
        let file = File::new(&bytes);
        let origin = by_turns(move |turn, _| if turn == 0 { file.clone() } else { File::status(403) });
        let node = Node::before(&origin, &[&format!("uplink.limit={limit}")]);
        node.get(target).header("Cookie", cookie).range("0-").send().is(206, &bytes);
    }
}

#[test]
fn a_redirect_that_begins_in_the_middle_of_a_file_reaches_the_viewer() {
    let file = File::new(&noise(1, LEN));
    let away = "http://elsewhere.invalid/a.mp4";
    let origin = by_turns(
        move |turn, _| if turn == 0 { file.clone() } else { File::status(302).header("Location", away) },
    );
    let node = Node::before(&origin, &[]);
    node.get("/a.mp4").range("0-99").send();
    for range in ["9000000-", "0-"] {
        assert_eq!(node.get("/a.mp4").range(range).send().header("location"), away);
    }
}

#[test]
fn an_origin_that_refuses_a_range_past_the_end_is_asked_for_less() {
    let bytes = noise(1, 3000);
    for tells_length in [true, false] {
        let file = File::new(&bytes);
        let origin = by_turns(move |_, seen| {
            let last =
                seen.headers.get("range").and_then(|range| range.rsplit('-').next()?.parse::<usize>().ok());
            match last.filter(|last| *last >= 3000) {
                Some(_) if tells_length => File::status(416).header("Content-Range", "bytes */3000"),
                Some(_) => File::status(416),
                None => file.clone(),
            }
        });
        let node = Node::before(&origin, &[]);
        node.get("/a.mp4").range("0-1").send().is(206, &bytes[..2]);
        node.get("/a.mp4").range("0-").send().is(206, &bytes).from("local");
    }
}

#[test]
fn a_range_that_was_ignored_is_tried_again_for_a_far_seek() {
    let (bytes, far) = (noise(1, 40 * MIB), 39 * MIB);
    for ignored in [1, usize::MAX] {
        let file = File::new(&bytes);
        let origin =
            by_turns(move |turn, _| if turn < ignored { file.clone().no_ranges() } else { file.clone() });
        let node = Node::before(&origin, &[]);
        node.get("/a.mp4").range("0-1").send().is(206, &bytes[..2]);
        node.get("/a.mp4").range(&format!("{far}-")).send().is(206, &bytes[far..]);
        assert_eq!(origin.seen().len(), 2);
        assert_eq!(origin.sent() < far, ignored == 1);
    }
}
