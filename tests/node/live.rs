//! Encoders that restart, titles that are packaged again, and files that grow.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use nix::sys::signal::Signal;

use crate::support::*;

/// With a target duration of zero, it is fetched for every request.
fn live(numbers: Range<usize>, end: &str) -> File {
    let head = format!("#EXTM3U\n#EXT-X-TARGETDURATION:0\n#EXT-X-MEDIA-SEQUENCE:{}\n", numbers.start);
    File::text(&(numbers.fold(head, |text, n| text + &format!("#EXTINF:2,\n{n}.ts\n")) + end))
}

fn broadcast(origin: &Origin, name: &str, numbers: Range<usize>) {
    // The node tells broadcasts apart by the millisecond, and a test can go from one to the next in less.
    std::thread::sleep(Duration::from_millis(5));
    numbers.for_each(|n| origin.put(&format!("/{n}.ts"), File::text(name).cache_control("max-age=86400")));
}

fn modified(ago: u64) -> String {
    httpdate::fmt_http_date(SystemTime::now() - Duration::from_secs(ago))
}

#[test]
fn a_restarted_encoder_does_not_bring_back_the_last_broadcast() {
    let origin = Origin::with("/a.m3u8", live(0..50, ""));
    broadcast(&origin, "first", 0..50);
    let mut node = Node::before(&origin, &["prefetch.segments=0"]);
    let play = |node: &Node, n| (node.get("/a.m3u8").send(), node.get(&format!("/{n}.ts")).send()).1;
    [0, 49].into_iter().for_each(|n| _ = play(&node, n).is(200, b"first"));
    origin.put("/a.m3u8", live(0..51, ""));
    play(&node, 49);
    assert_eq!(origin.count("/49.ts"), 1, "a broadcast that goes on keeps its segments");

    // The first segment is by now far behind the edge.
    broadcast(&origin, "second", 0..50);
    origin.put("/a.m3u8", live(0..50, ""));
    [0, 49].into_iter().for_each(|n| _ = play(&node, n).is(200, b"second"));

    broadcast(&origin, "third", 0..1);
    origin.put("/a.m3u8", live(0..1, ""));
    node.restart(Signal::SIGTERM);
    node.get("/a.m3u8").send();
    origin.set_down(true);
    assert_eq!(node.get("/0.ts").send().status, 502, "an error is better than another broadcast");
    origin.set_down(false);
    play(&node, 0).is(200, b"third");
}

#[test]
fn a_dash_encoder_that_restarts_gets_new_init_and_media_segments() {
    let manifest = |start: &str| {
        File::text(&format!(
            r#"<MPD type="dynamic" availabilityStartTime="{start}" minimumUpdatePeriod="PT0S"><Period><AdaptationSet>
            <SegmentTemplate duration="2" initialization="0.ts" media="$Number$.ts"/><Representation/></AdaptationSet></Period></MPD>"#
        ))
    };
    let origin = Origin::start();
    let node = Node::before(&origin, &["prefetch.segments=0"]);
    for start in ["2020-01-01T00:00:00Z", "2020-01-02T00:00:00Z"] {
        origin.put("/a.mpd", manifest(start));
        broadcast(&origin, start, 0..9);
        node.get("/a.mpd").send();
        ["/0.ts", "/8.ts"].into_iter().for_each(|path| _ = node.get(path).send().is(200, start.as_bytes()));
    }
}

#[test]
fn a_stream_that_has_ended_can_start_again_and_still_plays_offline() {
    let origin = Origin::with("/a.m3u8", live(0..2, ""));
    let mut node = Node::before(&origin, &[]);
    node.get("/a.m3u8").send();
    origin.put("/a.m3u8", live(0..2, "#EXT-X-ENDLIST"));
    let has_ended = |node: &Node| node.get("/a.m3u8").send().text().ends_with("ENDLIST");
    assert!(has_ended(&node));
    node.await_whole("/a.m3u8");
    node.restart(Signal::SIGTERM);
    std::thread::sleep(Duration::from_millis(1100));
    origin.set_down(true);
    assert!(has_ended(&node));
    origin.set_down(false);
    origin.put("/a.m3u8", live(0..1, ""));
    assert!(!has_ended(&node));
}

#[test]
fn a_title_that_is_packaged_again_gets_its_new_segments() {
    let origin = Origin::with("/a.m3u8", live(0..2, "#EXT-X-ENDLIST"));
    broadcast(&origin, "first", 0..2);
    let mut node = Node::before(&origin, &["prefetch.segments=0"]);
    let play = |node: &Node, url| (node.get(url).send(), node.get("/1.ts").send()).1;
    play(&node, "/a.m3u8").is(200, b"first");
    node.await_whole("/1.ts");
    node.restart(Signal::SIGTERM);
    play(&node, "/a.m3u8");
    play(&node, "/a.m3u8?session=2");
    assert_eq!(origin.count("/1.ts"), 1, "neither a restart nor another URL is a new packaging");

    broadcast(&origin, "second", 0..2);
    origin.put("/a.m3u8", live(0..2, "#EXT-X-ENDLIST").header("ETag", "\"again\""));
    play(&node, "/a.m3u8?v=2").is(200, b"second");
}

#[test]
fn a_file_without_a_lifetime_is_fresh_for_a_tenth_of_its_age() {
    let origin = Origin::start();
    let node = Node::before(&origin, &[]);
    for (ago, lifetime) in [(0, 0), (1005, 100), (999_999, 3600)] {
        let path = format!("/{ago}.mp4");
        origin.put(&path, File::text("a").header("Last-Modified", modified(ago)));
        node.hold(&path);
        assert_eq!(node.json(&["explain", &path])["stored"][0]["lifetime_seconds"], lifetime);
    }
}

#[test]
fn a_live_segment_is_shared_unasked_though_it_is_new() {
    let origin = Origin::with("/a.m3u8", live(0..1, ""));
    origin.put("/0.ts", File::text("a").header("Last-Modified", modified(0)));
    let node = Node::before(&origin, &["prefetch.segments=0"]);
    for viewer in 0..3 {
        node.get("/a.m3u8").by(viewer).send();
        node.get("/0.ts").by(viewer).send().is(200, b"a");
    }
    assert_eq!(origin.count("/0.ts"), 1);
}

#[test]
fn a_live_playlist_is_shared_though_it_is_new() {
    let text = "#EXTM3U\n#EXT-X-TARGETDURATION:600\n#EXTINF:600,\n0.ts\n";
    let origin = Origin::with("/a.m3u8", File::text(text).header("Last-Modified", modified(0)));
    let node = Node::before(&origin, &[]);
    (0..3).for_each(|viewer| _ = node.get("/a.m3u8").by(viewer).send().is(200, text.as_bytes()));
    assert_eq!(origin.count("/a.m3u8"), 1);
}

#[test]
fn an_encoder_that_numbers_on_after_a_crash_still_gets_its_new_init_segment() {
    let playlist = |first: u8, list: &str| {
        File::text(&format!(
            "#EXTM3U\n#EXT-X-TARGETDURATION:0\n#EXT-X-MEDIA-SEQUENCE:{first}\n#EXT-X-MAP:URI=\"0.ts\"\n{list}"
        ))
    };
    let origin = Origin::start();
    let node = Node::before(&origin, &["prefetch.segments=0"]);
    for (first, list) in [(1, "1.m4s\n2.m4s\n"), (3, "3.m4s\n"), (3, "3.m4s\n#EXT-X-DISCONTINUITY\n4.m4s\n")]
    {
        origin.put("/a.m3u8", playlist(first, list));
        broadcast(&origin, list, 0..1);
        node.get("/a.m3u8").send();
        node.get("/0.ts").send().is(200, list.as_bytes());
    }
}

#[test]
fn a_segment_that_is_newer_than_its_playlist_has_the_title_revalidated() {
    let package = |origin: &Origin, name: &str, ago| {
        let dated =
            |file: File| file.header("Last-Modified", modified(ago)).header("ETag", format!("\"{name}\""));
        origin.put("/a.m3u8", dated(live(0..2, "#EXT-X-ENDLIST")).header("Date", modified(60)));
        (0..2).for_each(|n| origin.put(&format!("/{n}.ts"), dated(File::text(name))));
    };
    let origin = Origin::start();
    package(&origin, "first", 86_400);
    let node = Node::before(&origin, &["prefetch.segments=0"]);
    let start = || (node.get("/a.m3u8").send(), node.get("/0.ts").send()).1.text();
    assert_eq!(start(), "first");
    package(&origin, "second", 30);
    node.get("/1.ts").send();
    eventually("the title is all of one packaging", || start() == "second");
}

#[test]
fn a_playlist_that_is_still_empty_is_soon_asked_for_again() {
    let origin = Origin::start();
    let node = Node::before(&origin, &[]);
    for (path, text) in [("/a.m3u8", ""), ("/b.m3u8", "#EXTM3U\n")] {
        origin.put(path, File::text(text).cache_control("max-age=3600"));
        node.get(path).send().is(200, text.as_bytes());
        origin.put(path, live(0..1, ""));
        eventually("it has a segment", || node.get(path).send().text().contains("0.ts"));
    }
}

#[test]
fn each_range_of_a_growing_file_is_fetched_once() {
    const LEN: usize = 100_000;
    let (origin, bytes) = (Origin::start(), noise(1, 5 * LEN));
    let node = Node::before(&origin, &["prefetch.segments=0"]);
    let mut text = "#EXTM3U\n#EXT-X-TARGETDURATION:0\n".to_owned();
    for newest in 0..5 {
        text += &format!("#EXTINF:2,\n#EXT-X-BYTERANGE:{LEN}\nall.ts\n");
        origin.put("/a.m3u8", File::text(&text));
        origin.put("/all.ts", File::new(&bytes[..(newest + 1) * LEN]));
        node.get("/a.m3u8").send();
        // A second viewer lags two segments behind.
        for span in [newest, newest.saturating_sub(2)].map(|n| n * LEN..(n + 1) * LEN) {
            let range = format!("{}-{}", span.start, span.end - 1);
            let answer = node.get("/all.ts").range(&range).send();
            assert!(
                answer.is(206, &bytes[span]).header("content-range").starts_with(&format!("bytes {range}/"))
            );
        }
    }
    assert_eq!(origin.count("/all.ts"), 5);
}

#[test]
fn a_range_past_the_stored_end_asks_whether_the_file_has_grown() {
    let origin = Origin::with("/a.ts", File::text("one"));
    let node = Node::before(&origin, &[]);
    node.hold("/a.ts");
    assert_eq!(node.get("/a.ts").range("3-").send().status, 416);
    origin.put("/a.ts", File::text("onetwo"));
    node.get("/a.ts").range("3-").send().is(206, b"two");
}
