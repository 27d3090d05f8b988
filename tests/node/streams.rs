//! HLS and DASH through the edge: rewriting, announced demand, and live playlists.

use std::time::Duration;

use crate::support::clips::{FRAMES, package, play};
use crate::support::*;

fn playlist(target: u32, segments: std::ops::Range<usize>, end: &str) -> File {
    let segments: String = segments.map(|n| format!("#EXTINF:{target},\n{n}.ts\n")).collect();
    File::text(&format!("#EXTM3U\n#EXT-X-TARGETDURATION:{target}\n{segments}{end}"))
        .cache_control("max-age=3600")
}

fn with_segments(count: u8) -> Origin {
    let origin = Origin::start();
    (0..count).for_each(|n| origin.put(&format!("/{n}.ts"), File::new(&noise(n, 50_000))));
    origin
}

#[test]
fn every_packaging_plays_and_plays_on_with_the_origin_gone() {
    let hls = "-c copy -hls_time 1 -hls_playlist_type vod";
    let packagings = [
        (format!("{hls} main.m3u8"), "m3u8"),
        (format!("{hls} -hls_segment_type fmp4 -hls_flags single_file main.m3u8"), "m3u8"),
        ("-c copy -seg_duration 1 -hls_playlist 1 -hls_master_name main.m3u8 other.mpd".to_owned(), "m3u8"),
        ("-c copy -seg_duration 1 main.mpd".to_owned(), "mpd"),
    ];
    for (args, ending) in packagings {
        let origin = Origin::start();
        origin.put_folder("/v", package(&args).path());
        let node = Node::before(&origin, &["http.default_ttl=0s"]);
        let url = node.url(&format!("/v/main.{ending}"));
        let played = play(&url, "first");
        assert!(played.times.len() == FRAMES && played.sound_frames > 0, "{args}");
        origin.set_down(true);
        assert_eq!(play(&url, "second"), played, "{args}");
    }
}

#[test]
fn urls_at_an_origin_are_kept_on_the_edge_and_all_else_survives() {
    let origin = Origin::start();
    let text = |at: &str| {
        format!(
            "#EXTM3U\r\n#EXT-X-TARGETDURATION:2\r\n#X-NEW:A=\"1,2\"\r\n#EXT-X-KEY:METHOD=AES-128,URI=\"{at}/k?id=1\",IV=0x1\r\n\
             #EXTINF:2,Café\r\n{at}/v/0.ts\r\n#EXTINF:2,\r\n1.ts\r\n#EXTINF:2,\r\nhttp://ads.invalid/2.ts\r\n#EXT-X-ENDLIST\r\n"
        )
    };
    let manifest =
        |at: &str| format!("<MPD><!-- ours --><BaseURL>{at}/v/</BaseURL><Period><New a='1'/></Period></MPD>");
    origin.put("/v/a.m3u8", File::text(&text(&origin.url())));
    origin.put("/v/private.m3u8", File::text(&text(&origin.url())).cache_control("no-store").chunked());
    origin.put("/v/a.mpd", File::text(&manifest(&origin.url())));
    let node = Node::before(&origin, &["prefetch.segments=0"]);
    for target in ["/v/a.m3u8", "/v/a.m3u8", "/v/private.m3u8", "/v/a.m3u8?vedge=mid"] {
        node.get(target).send().is(200, text("").as_bytes());
    }
    node.get("/v/private.m3u8").range("0-").send().is(206, text("").as_bytes());
    node.get("/v/a.m3u8")
        .header("Cache-Control", "no-transform")
        .send()
        .is(200, text(&origin.url()).as_bytes());
    node.get("/v/a.mpd").send().is(200, manifest(&node.url("")).as_bytes());
    assert!(node.get("/v/a.m3u8?vedge_token=t.1").send().text().contains("\n1.ts?vedge_token=t.1\r"));
}

#[test]
fn a_playlist_that_moved_keeps_its_relative_urls_right() {
    let origin = Origin::with("/start.m3u8", File::status(302).header("Location", "/deep/a.m3u8"));
    origin.put("/deep/a.m3u8", playlist(2, 0..1, "#EXT-X-ENDLIST"));
    let node = Node::before(&origin, &[]);
    assert!(node.get("/start.m3u8").send().text().contains("\n/deep/0.ts\n"));
}

#[test]
fn a_playlist_announces_demand_and_the_next_few_segments_are_fetched() {
    let origin = with_segments(20);
    origin.put("/a.m3u8", playlist(2, 0..20, "#EXT-X-ENDLIST"));
    let node = Node::before(&origin, &[]);
    let token = node.token("subscriber");
    let get = |target| node.get(target).header("Vedge-Token", &token).send();
    get("/a.m3u8");
    (0..3).for_each(|n| node.await_whole(&format!("/{n}.ts")));
    get("/a.m3u8");
    get("/1.ts").from("local");
    assert_eq!(node.bin("/1.ts")["ncc"].as_f64().unwrap().round(), 10.0);
    get("/10.ts");
    (11..14).for_each(|n| node.await_whole(&format!("/{n}.ts")));
    assert_eq!(["/2.ts", "/5.ts", "/13.ts", "/14.ts"].map(|path| origin.count(path)), [1, 0, 1, 0]);
}

#[test]
fn a_dash_template_announces_demand_too() {
    let origin = with_segments(20);
    let set = r#"<SegmentTemplate media="$Number$.ts" startNumber="0" duration="2"/><Representation id="v" bandwidth="1"/>"#;
    let mpd = format!(
        r#"<MPD mediaPresentationDuration="PT40S"><Period><AdaptationSet contentType="video">{set}</AdaptationSet></Period></MPD>"#
    );
    origin.put("/a.mpd", File::text(&mpd));
    let node = Node::before(&origin, &[]);
    node.get("/a.mpd").send();
    node.get("/9.ts").send();
    ["/0.ts", "/2.ts", "/12.ts"].into_iter().for_each(|path| node.await_whole(path));
}

#[test]
fn a_live_playlist_is_never_served_old() {
    let origin = with_segments(5);
    origin.put("/live.m3u8", playlist(1, 0..3, ""));
    origin.put("/slow.m3u8", playlist(600, 0..3, ""));
    let mut node = Node::before(&origin, &[]);
    assert_eq!(node.get("/live.m3u8").send().header("cache-control"), "no-cache");
    node.get("/slow.m3u8").send();
    node.get("/slow.m3u8").send().from("local");
    for (newest, restart) in [(3, false), (4, true)] {
        origin.put("/live.m3u8", playlist(1, newest - 2..newest + 1, ""));
        if restart {
            node.restart(nix::sys::signal::SIGTERM);
        }
        std::thread::sleep(Duration::from_millis(510));
        assert!(node.get("/live.m3u8").send().text().contains(&format!("{newest}.ts")));
    }
    origin.set_down(true);
    std::thread::sleep(Duration::from_millis(510));
    assert_eq!(node.get("/live.m3u8").send().status, 502);
}

#[test]
fn segments_that_left_the_live_window_go_first() {
    let origin = with_segments(4);
    origin.put("/live.m3u8", playlist(0, 0..3, ""));
    origin.put("/film.mp4", File::new(&noise(9, MIB)));
    let node = Node::before(&origin, &[]);
    node.get("/film.mp4").send();
    node.get("/live.m3u8").send();
    // A segment that is still being stored when it leaves the window is spared, as any fill is.
    node.await_whole("/0.ts");
    (0..9).for_each(|viewer| _ = node.get("/0.ts").by(viewer).send());
    origin.put("/live.m3u8", playlist(0, 1..4, ""));
    node.get("/live.m3u8").send();
    (0..4).for_each(|n| node.await_whole(&format!("/{n}.ts")));
    node.squeeze(|| node.bins().len() < 6);
    assert!(node.bin("/0.ts").is_null());
}
