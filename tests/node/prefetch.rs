//! `vedge prefetch`.

use std::time::{Duration, Instant};

use crate::support::*;

#[test]
fn files_and_whole_ladders_are_fetched_from_a_list_and_failures_are_named() {
    let origin = Origin::with("/film.mp4", File::new(&noise(1, 10 * MIB)));
    origin.put("/v/master.m3u8", File::text("#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nlow/index.m3u8\n"));
    let media = "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-KEY:METHOD=AES-128,URI=\"/key\"\n#EXT-X-MAP:URI=\"i.mp4\"\n#EXTINF:2,\n0.m4s\n#EXT-X-ENDLIST\n";
    origin.put("/v/low/index.m3u8", File::text(media));
    origin.put("/key", File::text("key").cache_control("private"));
    ["/v/low/i.mp4", "/v/low/0.m4s"].into_iter().for_each(|path| origin.put(path, File::new(b"media")));
    let (node, other) = (Node::before(&origin, &[]), Origin::start());
    let list = node.data().join("list.txt");
    std::fs::write(
        &list,
        format!(
            "\u{feff}URL\r\n# tonight\r\n/missing.mp4\r\n\r\n\"{}/film.mp4\",\r\n{}/film.mp4\r\n",
            origin.url(),
            other.url()
        ),
    )
    .unwrap();
    let complaint =
        node.fail(1, &["prefetch", &node.url("/v/master.m3u8"), "--list", list.to_str().unwrap()]);
    assert!(
        complaint.contains("/missing.mp4: the origin answered 404") && complaint.contains("2 of 4"),
        "{complaint}"
    );
    let stored: Vec<_> =
        node.bins().into_iter().filter(|bin| bin["complete"] == true).map(|bin| bin["url"].clone()).collect();
    assert_eq!(stored, ["/film.mp4", "/v/low/0.m4s", "/v/low/i.mp4", "/v/low/index.m3u8", "/v/master.m3u8"]);
    assert!(other.seen().is_empty());
}

#[test]
fn a_pinned_title_outlasts_any_demand_and_a_restart() {
    let origin = Origin::start();
    (0..5).for_each(|n| origin.put(&format!("/{n}.mp4"), File::new(&noise(n, MIB))));
    let mut node = Node::before(&origin, &["capacity=2.5M"]);
    node.run(&["prefetch", "--pin", "/0.mp4"]);
    node.restart(nix::sys::signal::SIGKILL);
    let flood = |titles: [u8; 2]| {
        for n in titles {
            (0..3).for_each(|viewer| _ = node.get(&format!("/{n}.mp4")).by(viewer).send());
        }
    };
    flood([1, 2]);
    assert_eq!(node.bin("/0.mp4")["pinned"], true);
    node.run(&["prefetch", "--unpin", "/0.mp4"]);
    flood([3, 4]);
    assert!(node.bin("/0.mp4").is_null());
}

#[test]
fn rate_limits_slow_background_fetches_and_never_a_viewer() {
    let bytes = noise(1, 500_000);
    let origin = Origin::with("/a.mp4", File::new(&bytes));
    let node = Node::before(&origin, &[]);
    let began = Instant::now();
    node.run(&["prefetch", "--rate", "4Mbit", "/a.mp4"]);
    assert!(began.elapsed() >= Duration::from_secs(1));

    // At this rate the prefetch alone would take days.
    node.run(&["config", "set", "uplink.rate", "1B/s"]);
    std::thread::scope(|scope| {
        let prefetch = scope.spawn(|| node.run(&["prefetch", "/a.mp4?again"]));
        eventually("the prefetch has begun", || origin.sent() > bytes.len());
        std::thread::sleep(Duration::from_millis(300));
        assert!(!prefetch.is_finished());
        node.get("/a.mp4?again").send().is(200, &bytes);
    });
    assert_eq!(origin.sent(), 2 * bytes.len());
}

#[test]
fn an_off_peak_prefetch_waits_for_its_hours() {
    use chrono::Timelike;
    let origin = Origin::with("/a.mp4", File::text("film"));
    let node = Node::before(&origin, &[]);
    let hour = chrono::Local::now().hour();
    node.run(&["config", "set", "uplink.off_peak", &format!("{}-{}", (hour + 3) % 24, (hour + 4) % 24)]);
    std::thread::scope(|scope| {
        scope.spawn(|| node.run(&["prefetch", "--off-peak", "/a.mp4"]));
        std::thread::sleep(Duration::from_secs(1));
        let early = origin.count("/a.mp4");
        node.run(&["config", "set", "uplink.off_peak", "00:00-24:00"]);
        assert_eq!(early, 0);
    });
    assert_eq!(node.bin("/a.mp4")["complete"], true);
}
