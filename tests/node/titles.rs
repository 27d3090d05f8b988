//! Titles: what a playlist or a file comes to with all its renditions, and how much of each is resident.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::clips::package;
use crate::support::*;

fn titles(node: &Node) -> Vec<Value> {
    serde_json::from_value(node.json(&["ls", "--titles"])).unwrap()
}

/// One field of each rendition.
fn column(title: &Value, field: &str) -> Value {
    title["renditions"].as_array().unwrap().iter().map(|rendition| rendition[field].clone()).collect()
}

fn media(head: &str, uris: &[&str]) -> File {
    let segments: String = uris.iter().map(|uri| format!("#EXTINF:2,\n{uri}\n")).collect();
    File::text(&format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n{head}{segments}#EXT-X-ENDLIST\n"))
}

#[test]
fn every_packaging_is_one_whole_title_even_with_the_node_stopped() {
    let hls = "-c copy -hls_time 1 -hls_playlist_type vod";
    for (args, root, media) in [
        (format!("{hls} main.m3u8"), "/v/main.m3u8", json!(["video"])),
        (
            format!("{hls} -hls_segment_type fmp4 -hls_flags single_file main.m3u8"),
            "/v/main.m3u8",
            json!(["video"]),
        ),
        ("-c copy -seg_duration 1 main.mpd".to_owned(), "/v/main.mpd", json!(["video", "audio"])),
        (
            "-c copy -seg_duration 1 -use_timeline 0 main.mpd".to_owned(),
            "/v/main.mpd",
            json!(["video", "audio"]),
        ),
        (
            "-c copy -seg_duration 1 -single_file 1 main.mpd".to_owned(),
            "/v/main.mpd",
            json!(["video", "audio"]),
        ),
    ] {
        let origin = Origin::start();
        origin.put_folder("/v", package(&args).path());
        let mut node = Node::before(&origin, &[]);
        node.run(&["prefetch", "--pin", root]);
        node.stop(Signal::SIGTERM);
        let [title] = &titles(&node)[..] else { panic!("{args}: {}", node.run(&["ls"])) };
        assert_eq!(
            json!([title["url"], title["whole_set"], title["pinned"]]),
            json!([root, true, true]),
            "{args}"
        );
        assert_eq!(column(title, "medium"), media, "{args}");
        let bins = node.bins();
        assert!(bins.iter().all(|bin| bin["titles"] == json!([root])));
        assert_eq!(
            title["bytes"],
            bins.iter().map(|bin| bin["layers"]["org"].as_u64().unwrap()).sum::<u64>()
        );
        assert_eq!(node.json(&["purge", root])["purged"], bins.len());
    }
}

#[test]
fn hls_and_dash_that_share_their_segments_are_two_titles() {
    let origin = Origin::start();
    origin.put_folder(
        "/v",
        package("-c copy -seg_duration 1 -hls_playlist 1 -hls_master_name a.m3u8 b.mpd").path(),
    );
    let node = Node::before(&origin, &[]);
    node.run(&["prefetch", "/v/a.m3u8"]);
    node.hold("/v/b.mpd");
    assert_eq!(Vec::from_iter(titles(&node).iter().map(|title| title["whole_set"].clone())), [true, true]);
    assert_eq!(node.bin("/v/init-stream0.m4s")["titles"], json!(["/v/a.m3u8", "/v/b.mpd"]));

    node.run(&["prefetch", "--pin", "/v/a.m3u8", "/v/b.mpd"]);
    let pins = || Vec::from_iter(titles(&node).iter().map(|title| title["pinned"].clone()));
    node.run(&["prefetch", "--unpin", "/v/b.mpd"]);
    assert_eq!(pins(), [true, false]);
    node.run(&["prefetch", "--unpin", "/v/a.m3u8"]);
    assert!(node.bins().iter().all(|bin| bin["pinned"] == false));
}

#[test]
fn a_ladder_is_whole_once_a_picture_has_its_sound_its_init_segment_and_its_key() {
    let master = "#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"aac\",LANGUAGE=\"sw\",URI=\"aac.m3u8\"\n\
        #EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"ac3\",LANGUAGE=\"en\",URI=\"ac3.m3u8\"\n\
        #EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID=\"s\",LANGUAGE=\"fr\",URI=\"text.m3u8\"\n\
        #EXT-X-STREAM-INF:BANDWIDTH=1,RESOLUTION=640x360,AUDIO=\"aac\"\nlow.m3u8\n\
        #EXT-X-STREAM-INF:BANDWIDTH=9,RESOLUTION=1280x720,AUDIO=\"ac3\"\nhigh.m3u8\n";
    let origin = Origin::with("/a.m3u8", File::text(master));
    origin.put(
        "/low.m3u8",
        media("#EXT-X-MAP:URI=\"init.mp4\"\n#EXT-X-KEY:METHOD=AES-128,URI=\"key\"\n", &["0.m4s", "1.m4s"]),
    );
    ["aac", "ac3"]
        .into_iter()
        .for_each(|name| origin.put(&format!("/{name}.m3u8"), media("", &[&format!("{name}.m4s")])));
    let parts = ["/0.m4s", "/ac3.m4s", "/1.m4s", "/init.mp4", "/key", "/aac.m4s"];
    (0..).zip(parts).for_each(|(seed, path)| origin.put(path, File::new(&noise(seed, 100))));
    let node = Node::before(&origin, &["prefetch.segments=0"]);
    ["/a.m3u8", "/low.m3u8", "/aac.m3u8", "/ac3.m3u8", "/0.m4s"].into_iter().for_each(|path| node.hold(path));
    let [title] = &titles(&node)[..] else { panic!("{}", node.run(&["ls"])) };
    assert_eq!(column(title, "height"), json!([720, 360, null, null, null]));
    assert_eq!(column(title, "language"), json!([null, null, "sw", "en", "fr"]));
    assert_eq!(column(title, "resident"), json!([0.0, 0.5, 0.0, 0.0, 0.0]));
    assert_eq!(column(title, "encrypted"), json!([false, true, false, false, false]));
    for missing in &parts[2..] {
        parts.into_iter().for_each(|path| node.hold(path));
        assert!(node.run(&["status"]).contains("/a.m3u8: whole"));
        node.run(&["purge", missing]);
        assert_eq!(titles(&node)[0]["whole_set"], false, "without {missing}");
    }
}

#[test]
fn each_period_needs_a_whole_set() {
    let period = |name| {
        format!(
            r#"<Period duration="PT2S"><AdaptationSet mimeType="video/mp4" height="360"><Representation bandwidth="1">
            <BaseURL>{name}.mp4</BaseURL><SegmentBase indexRange="0-9"/></Representation></AdaptationSet></Period>"#
        )
    };
    let origin =
        Origin::with("/a.mpd", File::text(&format!("<MPD>{}{}</MPD>", period("one"), period("two"))));
    ["/one.mp4", "/two.mp4"].into_iter().for_each(|path| origin.put(path, File::text(path)));
    let node = Node::before(&origin, &[]);
    node.hold("/a.mpd");
    for (path, is_whole) in [("/one.mp4", false), ("/two.mp4", true)] {
        node.hold(path);
        let [title] = &titles(&node)[..] else { panic!("{}", node.run(&["ls"])) };
        assert_eq!((&title["whole_set"], column(title, "period")), (&json!(is_whole), json!([0, 1])));
    }
}

#[test]
fn a_file_with_its_layers_is_a_title_with_three_renditions() {
    let origin = Origin::with("/a.mp4", File::new(&clips::CLIP));
    let node = Node::with_layers(&origin, &[]);
    node.get("/a.mp4").send();
    node.await_layers("/a.mp4");
    node.squeeze(|| node.layers("/a.mp4") == ["mid", "base"]);
    let title = &titles(&node)[0];
    assert_eq!(
        [column(title, "layer"), column(title, "whole")],
        [json!(["org", "mid", "base"]), json!([false, true, true])]
    );
    assert_eq!(title["whole_set"], true);
}

#[test]
fn a_playlist_of_sound_whose_key_lies_past_the_edge_is_not_whole() {
    let origin = Origin::with(
        "/a.m3u8",
        media("#EXT-X-KEY:METHOD=AES-128,URI=\"http://keys.invalid/1\"\n", &["0.aac"]),
    );
    origin.put("/0.aac", File::text("sound"));
    let node = Node::before(&origin, &[]);
    node.run(&["prefetch", "/a.m3u8"]);
    let title = &titles(&node)[0];
    assert_eq!(
        json!([column(title, "medium"), column(title, "resident"), title["whole_set"]]),
        json!([["audio"], [1.0], false])
    );
}
