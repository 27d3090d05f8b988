//! The layers of HLS segments.

use nix::sys::signal::SIGTERM;

use crate::support::clips::{FRAMES, Played, package, play};
use crate::support::*;

const HLS: &str = "-hls_time 1 -hls_playlist_type vod";

fn serving(args: &str) -> (Origin, Node) {
    let origin = Origin::start();
    origin.put_folder("/v", package(args).path());
    let node = Node::with_layers(&origin, &[]);
    (origin, node)
}

fn count_with(node: &Node, layer: &str) -> usize {
    let is_segment = |url: &str| url.contains(".ts") || url.contains(".m4s");
    node.bins()
        .iter()
        .filter(|bin| bin["layers"][layer].is_u64() && is_segment(bin["url"].as_str().unwrap()))
        .count()
}

#[test]
fn a_layer_plays_whole_with_the_sources_timestamps_and_sound() {
    let packagings = [
        "",
        "-hls_segment_type fmp4",
        "-hls_flags single_file",
        "-hls_segment_type fmp4 -hls_flags single_file",
    ];
    let separate_sound =
        "-c copy -seg_duration 1 -hls_playlist 1 -hls_master_name main.m3u8 other.mpd".to_owned();
    for args in
        packagings.map(|more| format!("-c copy {HLS} {more} main.m3u8")).into_iter().chain([separate_sound])
    {
        let (origin, node) = serving(&args);
        let source = play(&format!("{}/v/main.m3u8", origin.url()), "direct");
        assert_eq!(
            play(&node.url("/v/main.m3u8?vedge=base"), "viewer"),
            Played { height: 180, ..source },
            "{args}"
        );
    }
}

#[test]
fn segments_that_are_cut_between_key_frames_play_from_any_point() {
    for more in ["", "-hls_segment_type fmp4"] {
        let cut =
            format!("-c:v libx264 -preset ultrafast -g 250 -c:a copy {HLS} {more} -hls_flags split_by_time");
        let (origin, node) = serving(&format!("{cut} main.m3u8"));
        node.run(&["config", "set", "prefetch.segments", "0"]);
        let playlist = node.get("/v/main.m3u8?vedge=base").send().text();
        let last = playlist.lines().rfind(|line| !line.starts_with('#')).unwrap();
        assert_eq!(node.get(&format!("/v/{last}")).send().header("vedge-layer"), "base");
        let source = play(&format!("{}/v/main.m3u8", origin.url()), "direct");
        assert_eq!(play(&node.url("/v/main.m3u8?vedge=base"), "viewer"), Played { height: 180, ..source });
    }
}

#[test]
fn a_stream_that_begins_with_a_gap_gets_the_layers_init_segment() {
    let (origin, node) = serving(&format!("-c copy {HLS} -hls_segment_type fmp4 main.m3u8"));
    let init_of = |path: &str| {
        let playlist = node.get(path).send().text();
        let init = node.get(&format!("/v/{}", playlist.split('"').nth(1).unwrap())).send();
        assert_eq!(init.header("vedge-layer"), "base");
        init.body
    };
    let whole = node.get("/v/main.m3u8").send().text();
    origin.put("/v/gap.m3u8", File::text(&whole.replace("main0.m4s", "#EXT-X-GAP\nnone.m4s")));
    assert!(init_of("/v/gap.m3u8?vedge=base") == init_of("/v/main.m3u8?vedge=base"));
}

#[test]
fn a_master_playlist_says_what_was_made() {
    let (origin, node) = serving(&format!("-c copy {HLS} main.m3u8"));
    let variant = "BANDWIDTH=2000000,RESOLUTION=640x360,CODECS=\"avc1.64001f,mp4a.40.2\"";
    origin.put("/v/master.m3u8", File::text(&format!("#EXTM3U\n#EXT-X-STREAM-INF:{variant}\nmain.m3u8\n")));
    node.run(&["config", "set", "layers.encoder", "openh264enc"]);
    let playlist = node.get("/v/main.m3u8?vedge=base").send().text();
    let sizes = playlist
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(|link| node.get(&format!("/v/{link}")).send().body.len());
    let peak = 8 * sizes.max().unwrap();
    let master = node.get("/v/master.m3u8?vedge=base").send().text();
    assert!(
        master.contains(&format!("BANDWIDTH={peak},RESOLUTION=320x180,CODECS=\"avc1.42c0")),
        "{peak} {master}"
    );
}

#[test]
fn a_free_viewer_is_steered_to_layers_once_originals_are_shed() {
    for more in ["-hls_segment_type fmp4", "-hls_flags single_file"] {
        let (origin, mut node) = serving(&format!("-c copy {HLS} {more} main.m3u8"));
        let source = play(&node.url("/v/main.m3u8"), "early");
        eventually("each segment has layers", || {
            count_with(&node, "mid") == 4 && node.json(&["status"])["layer_jobs"]["queued"] == 0
        });
        node.squeeze(|| count_with(&node, "org") == 0);
        node.restart(SIGTERM);
        let subscriber = || node.get("/v/main.m3u8").header("Vedge-Token", node.token("subscriber")).send();
        assert_eq!([node.get("/v/main.m3u8").by("early").send().status, subscriber().status], [200, 200]);
        origin.set_down(true);
        let steered = node.get("/v/main.m3u8").by("late").send();
        assert!(
            steered.status == 307 && steered.header("location").starts_with("/v/main.m3u8?vedge="),
            "{more}"
        );
        assert_eq!(play(&node.url("/v/main.m3u8"), "late").times, source.times);
        assert_eq!(subscriber().status, 307, "nothing else would play");
    }
}

#[test]
fn a_segments_plain_url_never_leads_to_a_layer() {
    let (origin, node) = serving(&format!("-c copy {HLS} main.m3u8"));
    node.run(&["prefetch", "/v/main.m3u8"]);
    node.await_layers("/v/main0.ts");
    node.squeeze(|| !node.layers("/v/main0.ts").contains(&"org"));
    let original = Ask::get(origin.url()[7..].parse().unwrap(), "/v/main0.ts").send().body;
    node.get("/v/main0.ts").by("late").send().is(200, &original);
    assert_eq!(node.get("/v/main0.ts?vedge=mid&vedge_part=forged").send().status, 400);
}

#[test]
fn a_resident_rendition_that_is_small_enough_stands_in_and_nothing_is_encoded() {
    let ladder = "-map 0:v -map 0:v -c:v libx264 -preset ultrafast -g 25 -s:v:0 960x540 -s:v:1 320x180 -b:v:0 2M -b:v:1 200k";
    let origin = Origin::start();
    origin.put_folder(
        "/v",
        package(&format!("{ladder} {HLS} -var_stream_map v:0\u{a0}v:1 -master_pl_name main.m3u8 r%v.m3u8"))
            .path(),
    );
    let node = Node::with_layers(&origin, &[]);
    node.run(&["prefetch", "/v/main.m3u8"]);
    origin.set_down(true);
    for target in ["/v/main.m3u8?vedge=mid", "/v/main.m3u8?vedge=base", "/v/r0.m3u8?vedge=mid"] {
        let played = play(&node.url(target), "viewer");
        assert_eq!((played.height, played.times.len()), (180, FRAMES), "{target}");
    }
    node.squeeze(|| node.bin("/v/r00.ts").is_null());
    assert_eq!(play(&node.url("/v/r0.m3u8"), "late").height, 180);
    let jobs = &node.json(&["status"])["layer_jobs"];
    assert_eq!([&jobs["queued"], &jobs["done"], &jobs["failed"]], [0, 0, 0]);
}

#[test]
fn encrypted_media_is_cached_as_it_is_and_its_key_follows_its_own_headers() {
    let folder = package(&format!("-c copy {HLS} -hls_enc 1 -hls_enc_key 0123456789abcdef main.m3u8"));
    let origin = Origin::start();
    origin.put_folder("/v", folder.path());
    origin.put("/v/main.m3u8.key", File::new(b"0123456789abcdef").cache_control("no-store"));
    let node = Node::with_layers(&origin, &[]);
    for target in ["/v/main.m3u8", "/v/main.m3u8?vedge=base"] {
        let played = play(&node.url(target), "viewer");
        assert_eq!((played.height, played.times.len()), (360, FRAMES));
    }
    assert_eq!((origin.count("/v/main0.ts"), origin.count("/v/main.m3u8.key")), (1, 2));
    assert_eq!(node.json(&["status"])["layer_jobs"]["failed"], 0);
}

#[test]
fn a_segment_that_follows_a_gap_without_a_key_frame_still_plays() {
    let (origin, node) =
        serving(&format!("-preset ultrafast -g 999 -c:a copy {HLS} -hls_flags split_by_time main.m3u8"));
    let whole = node.get("/v/main.m3u8").send().text();
    origin.put("/v/gap.m3u8", File::text(&whole.replace("main1.ts", "#EXT-X-GAP\nnone.ts")));
    let playlist = node.get("/v/gap.m3u8?vedge=base").send().text();
    let after = playlist.lines().find(|line| line.starts_with("main2.ts")).unwrap();
    node.get(&format!("/v/{after}")).send().is(200, &node.get("/v/main2.ts").send().body);
}
