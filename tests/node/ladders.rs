//! Ladders: which renditions are kept, fetched and offered, in HLS and in DASH alike.

use nix::sys::signal::SIGTERM;
use serde_json::{Value, json};

use crate::support::client::Answer;
use crate::support::clips::{CLIP, Played, package, play};
use crate::support::cluster::cluster;
use crate::support::*;

/// Each height's bit/s. A segment has a fortieth of that in bytes.
const LADDER: [(u64, usize); 3] = [(180, 250_000), (360, 800_000), (720, 2_000_000)];
const SEGMENTS: usize = 4;
const ROOTS: [&str; 2] = ["a.m3u8", "a.mpd"];

/// Puts a title in the folder `/n`, as HLS and as DASH with the same segments. Its audio is apart, in two languages.
fn put_title(origin: &Origin, n: u8) {
    let put = |name: &str, file| origin.put(&format!("/{n}/{name}"), file);
    let (mut master, mut videos, mut sounds) = ("#EXTM3U\n".to_owned(), String::new(), String::new());
    for language in ["en", "sw"] {
        master += &format!(
            "#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",LANGUAGE=\"{language}\",URI=\"{language}.m3u8\"\n"
        );
        sounds += &format!(
            r#"<AdaptationSet mimeType="audio/mp4" lang="{language}"><Representation id="{language}" bandwidth="64000"/></AdaptationSet>"#
        );
    }
    for (height, bits) in LADDER {
        master += &format!(
            "#EXT-X-STREAM-INF:BANDWIDTH={bits},RESOLUTION=1280x{height},AUDIO=\"a\"\n{height}.m3u8\n"
        );
        videos += &format!(r#"<Representation id="{height}" height="{height}" bandwidth="{bits}"/>"#);
    }
    put("a.m3u8", File::text(&master));
    let template = r#"<SegmentTemplate duration="2" startNumber="0" initialization="$RepresentationID$-init.mp4" media="$RepresentationID$-$Number$.m4s"/>"#;
    let sets = format!(r#"<AdaptationSet mimeType="video/mp4">{videos}</AdaptationSet>{sounds}"#);
    put("a.mpd", File::text(&format!(r#"<MPD><Period duration="PT8S">{template}{sets}</Period></MPD>"#)));
    let videos = LADDER.map(|(height, bits)| (height.to_string(), bits / 40));
    for (name, len) in videos.into_iter().chain(["en", "sw"].map(|name| (name.to_owned(), 100))) {
        let mut playlist = format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MAP:URI=\"{name}-init.mp4\"\n");
        put(&format!("{name}-init.mp4"), File::text("init"));
        for at in 0..SEGMENTS {
            playlist += &format!("#EXTINF:2,\n{name}-{at}.m4s\n");
            put(&format!("{name}-{at}.m4s"), File::new(&noise(n * SEGMENTS as u8 + at as u8, len)));
        }
        put(&format!("{name}.m3u8"), File::text(&(playlist + "#EXT-X-ENDLIST\n")));
    }
}

fn origin_of(titles: u8) -> Origin {
    let origin = Origin::start();
    (0..titles).for_each(|n| put_title(&origin, n));
    origin
}

/// The names of the renditions in a master playlist or manifest.
fn listed(answer: &Answer) -> String {
    let (text, names) = (answer.text(), ["180", "360", "720", "en", "sw"]);
    let is_listed =
        |name: &&str| text.contains(&format!("{name}.m3u8")) || text.contains(&format!("id=\"{name}\""));
    names.into_iter().filter(is_listed).collect::<Vec<_>>().join(" ")
}

/// Reads a title's list, and then takes one video and the English audio to their ends.
fn watch(node: &Node, (n, root): (u8, &str), height: &str, viewer: &str) {
    let get =
        |name: &str| assert_eq!(node.get(&format!("/{n}/{name}")).by(viewer).send().status, 200, "{name}");
    get(root);
    for name in ["en", height] {
        root.ends_with("m3u8").then(|| get(&format!("{name}.m3u8")));
        get(&format!("{name}-init.mp4"));
        (0..SEGMENTS).for_each(|at| get(&format!("{name}-{at}.m4s")));
    }
}

/// For each title, the resident share of 720p, 360p and 180p.
fn shares(node: &Node) -> Vec<Vec<f64>> {
    let of_title = |title: &Value| {
        title["renditions"].as_array().unwrap()[..3]
            .iter()
            .map(|each| each["resident"].as_f64().unwrap())
            .collect()
    };
    node.json(&["ls", "--titles"]).as_array().unwrap().iter().map(of_title).collect()
}

#[test]
fn titles_give_up_their_top_renditions_from_the_tail_and_stay_playable_even_after_a_restart() {
    for root in ROOTS {
        let origin = origin_of(2);
        let mut node = Node::before(&origin, &[]);
        node.run(&["prefetch", &format!("/0/{root}"), &format!("/1/{root}")]);
        node.stop(SIGTERM);
        let used: u64 = node.bins().iter().map(|bin| bin["layers"]["org"].as_u64().unwrap()).sum();
        node.run(&["config", "set", "capacity", &(used - 1).to_string()]);
        node.start_again();
        eventually("a segment has gone", || shares(&node).iter().any(|title| title[0] < 1.0));
        assert!(
            node.bin("/0/720-3.m4s").is_null() || node.bin("/1/720-3.m4s").is_null(),
            "{}",
            node.run(&["ls"])
        );
        node.squeeze(|| shares(&node).iter().all(|title| title[..2] == [0.0; 2]));
        let titles = node.json(&["ls", "--titles"]);
        assert_eq!(json!([titles[0]["whole_set"], titles[1]["whole_set"]]), json!([true, true]), "{root}");
    }
}

#[test]
fn a_watched_title_gets_the_origins_lowest_rendition_and_outlasts_its_top_one() {
    for root in ROOTS {
        let origin = origin_of(1);
        let node = Node::with_layers(&origin, &[]);
        watch(&node, (0, root), "720", "first");
        eventually("the lowest rendition is fetched", || shares(&node) == [[1.0, 0.0, 1.0]]);
        node.squeeze(|| shares(&node)[0][0] == 0.0);
        assert_eq!(listed(&node.get(&format!("/0/{root}")).by("second").send()), "180 en sw");
        assert_eq!(node.json(&["status"])["layer_jobs"]["failed"], 0, "nothing is encoded");
    }
}

#[test]
fn a_better_rendition_is_fetched_once_it_is_in_demand() {
    let origin = origin_of(1);
    let node = Node::with_layers(&origin, &[]);
    ["first", "second"].into_iter().for_each(|viewer| watch(&node, (0, "a.mpd"), "180", viewer));
    assert_eq!(listed(&node.get("/0/a.mpd").by("third").send()), "180 en sw");
    watch(&node, (0, "a.mpd"), "180", "third");
    eventually("the top rendition is fetched", || shares(&node) == [[1.0, 0.0, 1.0]]);
}

#[test]
fn a_list_follows_the_setting_the_tier_the_uplink_and_the_origin() {
    const ALL: &str = "180 360 720 en sw";
    // An HLS variant's bandwidth includes its audio's.
    for (root, most) in ROOTS.into_iter().zip([";mb=250", ";mb=314"]) {
        let (origin, path) = (origin_of(2), format!("/0/{root}"));
        let node = Node::with_layers(&origin, &["uplink.capacity=1200kbit"]);
        node.run(&["prefetch", "--max-height=180", "--language=SW", &path]);
        let subscriber = || node.get(&path).header("Vedge-Token", node.token("subscriber")).send();
        let trimmed = node.get(&path).send();
        assert_eq!((&*listed(&trimmed), trimmed.header("cache-control")), ("180 en sw", "no-cache"));
        assert!(
            trimmed.header("cmsd-dynamic").contains(";etp=")
                && trimmed.header("cmsd-dynamic").ends_with(most)
        );
        assert_eq!(listed(&node.get(&path).header("Cache-Control", "no-transform").send()), ALL);
        for (steer, expected) in [("off", ALL), ("busy", "180 360 en sw")] {
            node.run(&["config", "set", "layers.steer", steer]);
            assert_eq!(listed(&node.get(&path).send()), expected, "{steer} {root}");
        }
        // That viewer may take 800 kbit/s, which leaves the next only the lowest.
        assert_eq!(listed(&node.get(&format!("/1/{root}")).by("next").send()), "180 en sw");
        assert_eq!(listed(&subscriber()), ALL);
        origin.set_down(true);
        eventually("the list is that of an outage", || listed(&subscriber()) == "180 sw");
        assert_eq!(listed(&node.get(&path).send()), "180 sw");
        origin.set_down(false);
        eventually("the whole ladder is back", || listed(&subscriber()) == ALL);
    }
}

#[test]
fn what_a_viewer_was_offered_stays_while_other_titles_come() {
    let origin = origin_of(6);
    let node = Node::with_layers(&origin, &["capacity=700k", "layers.steer=off"]);
    watch(&node, (0, "a.mpd"), "720", "first");
    eventually("all of it is stored", || node.json(&["ls", "--titles"])[0]["whole_set"] == true);
    node.get("/0/a.mpd").by("slow").send();
    for n in 1..6 {
        ["second", "third"].into_iter().for_each(|viewer| watch(&node, (n, "a.mpd"), "720", viewer));
    }
    origin.set_down(true);
    watch(&node, (0, "a.mpd"), "720", "slow");
}

#[test]
fn a_near_peers_renditions_are_offered_and_lent() {
    for root in ROOTS {
        let (origin, path) = (origin_of(1), format!("/0/{root}"));
        let [holder, node] = cluster(&origin, &[]);
        holder.run(&["prefetch", "--max-height=360", "--language=en", &path]);
        node.await_digest_of(&holder);
        origin.set_down(true);
        eventually("the peer's renditions are listed", || listed(&node.get(&path).send()) == "180 360 en");
        watch(&node, (0, root), "360", "viewer");
    }
}

#[test]
fn prefetch_names_the_languages_that_a_title_has() {
    let origin = origin_of(1);
    let node = Node::before(&origin, &[]);
    assert!(node.fail(1, &["prefetch", "--language=fr", "/0/a.mpd"]).contains("in fr; it has en, sw"));
    assert!(node.fail(2, &["prefetch", "--max-height=tall", "/0/a.mpd"]).contains("such as 360"));
    node.run(&["prefetch", "--max-height=100", "/0/a.mpd"]);
    assert_eq!(shares(&node), [[0.0, 0.0, 1.0]], "the smallest is taken all the same");
}

#[test]
fn a_layer_is_never_offered_in_a_codec_that_fewer_players_have() {
    let variant = |(bits, codecs, name): (u32, &str, &str)| {
        let height = if name == "high" { 720 } else { 360 };
        format!(
            "#EXT-X-STREAM-INF:BANDWIDTH={bits},CODECS=\"{codecs}\",RESOLUTION=1280x{height}\n{name}.m3u8\n"
        )
    };
    let variants = [
        (9, "avc1.64,mp4a.40.2", "high"),
        (3, "avc1.64,mp4a.40.2", "low"),
        (4, "avc1.64,ac-3", "dolby"),
        (2, "hvc1.2,mp4a.40.2", "hevc"),
    ];
    let origin = Origin::with("/a.m3u8", File::text(&format!("#EXTM3U\n{}", variants.map(variant).concat())));
    for (.., name) in variants {
        let playlist = format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n{name}.ts\n#EXT-X-ENDLIST\n");
        origin.put(&format!("/{name}.m3u8"), File::text(&playlist));
        origin.put(&format!("/{name}.ts"), File::text(name));
    }
    let node = Node::with_layers(&origin, &["prefetch.segments=0"]);
    ["/a.m3u8", "/hevc.m3u8", "/hevc.ts", "/dolby.m3u8", "/dolby.ts"]
        .into_iter()
        .for_each(|path| node.hold(path));
    assert!(node.get("/a.m3u8?vedge=mid").send().text().ends_with("\n/low.m3u8?vedge=org\n"));
    assert_eq!(node.get("/high.m3u8?vedge=mid").send().status, 200);
    assert!(node.get("/a.m3u8").send().text().contains("low.m3u8"));
}

#[test]
fn dash_without_a_lower_rendition_gets_made_layers() {
    let origin = Origin::start();
    origin.put_folder("/v", package("-c copy -seg_duration 1 main.mpd").path());
    let mut node = Node::with_layers(&origin, &[]);
    let source = play(&format!("{}/v/main.mpd", origin.url()), "direct");
    assert_eq!(
        play(&node.url("/v/main.mpd?vedge=base"), "first"),
        Played { height: 180, times: source.times.clone(), ..source }
    );
    node.squeeze(|| node.json(&["ls", "--titles"])[0]["renditions"][0]["bytes"] == 0);
    let manifest = node.get("/v/main.mpd").by("second").send().text();
    assert!(manifest.contains("vedge=mid"), "{manifest}");
    node.restart(SIGTERM);
    origin.set_down(true);
    assert_eq!(play(&node.url("/v/main.mpd"), "third").times, source.times);
}

#[test]
fn a_file_is_degraded_beside_an_idle_link_only_where_the_setting_says_so() {
    let origin = Origin::with("/a.mp4", File::new(&CLIP));
    let node = Node::with_layers(&origin, &[]);
    node.hold("/a.mp4");
    node.await_layers("/a.mp4");
    node.squeeze(|| node.layers("/a.mp4") == ["mid", "base"]);
    for (steer, capacity, status) in
        [("resident", "50Mbit", 307), ("busy", "2Mbit", 307), ("busy", "50Mbit", 200), ("off", "2Mbit", 200)]
    {
        node.run(&[
            "config",
            "set",
            &format!("layers.steer={steer}"),
            &format!("uplink.capacity={capacity}"),
        ]);
        assert_eq!(
            node.get("/a.mp4").by([steer, capacity].concat()).method("HEAD", b"").send().status,
            status
        );
    }
}

#[test]
fn offline_a_viewer_is_offered_only_what_they_may_have() {
    for root in ROOTS {
        let (origin, path) = (origin_of(1), format!("/0/{root}"));
        origin.put("/0/360-2.m4s", File::text("to be revalidated").cache_control("no-cache"));
        let node = Node::with_layers(&origin, &[]);
        node.run(&["prefetch", "--max-height=360", "--language=en", &path]);
        assert_eq!(listed(&node.get(&path).send()), "180 360 en sw");
        origin.set_down(true);
        eventually("the list is that of an outage", || listed(&node.get(&path).send()) == "180 en");
    }
}

#[test]
fn nobody_is_steered_to_a_rendition_that_the_origin_refuses_them() {
    let origin = origin_of(1);
    for name in (0..SEGMENTS).map(|at| at.to_string()) {
        origin.script(&format!("/0/720-{name}.m4s"), |seen| match seen.headers.get("cookie") {
            Some("plan=gold") => File::text("gold").header("ETag", "\"1\""),
            _ => File::status(403),
        });
    }
    let node = Node::with_layers(&origin, &["uplink.capacity=1Gbit"]);
    node.hold("/0/720-init.mp4");
    for at in 0..SEGMENTS {
        node.get(&format!("/0/720-{at}.m4s")).header("Cookie", "plan=gold").send().is(200, b"gold");
        node.await_whole(&format!("/0/720-{at}.m4s"));
    }
    assert_eq!(listed(&node.get("/0/a.mpd").header("Cookie", "plan=gold").send()), "720 en sw");
    assert_eq!(listed(&node.get("/0/a.mpd").header("Cookie", "plan=tin").send()), "180 360 720 en sw");
}

#[test]
fn renditions_that_are_one_file_each_fall_back_too_and_keep_their_manifest() {
    let origin = Origin::start();
    let mut videos = String::new();
    for (height, bits) in LADDER {
        origin.put(&format!("/{height}.mp4"), File::new(&noise(1, bits * 5)));
        videos += &format!(
            r#"<Representation id="{height}" bandwidth="{bits}"><BaseURL>{height}.mp4</BaseURL></Representation>"#
        );
    }
    let set = format!(r#"<AdaptationSet mimeType="video/mp4">{videos}</AdaptationSet>"#);
    origin.put("/a.mpd", File::text(&format!(r#"<MPD><Period duration="PT8S">{set}</Period></MPD>"#)));
    let mut node = Node::with_layers(&origin, &[]);
    node.hold("/a.mpd");
    ["0-4999999", "5000000-9999999"]
        .into_iter()
        .for_each(|range| _ = node.get("/720.mp4").range(range).send());
    eventually("the lowest rendition is fetched", || shares(&node) == [[1.0, 0.0, 1.0]]);
    node.restart(SIGTERM);
    node.hold("/a.mpd");
    node.squeeze(|| node.bin("/720.mp4")["complete"] == false);
    node.get("/720.mp4").range("0-999").by("late").send().from("local");
    node.squeeze(|| node.bin("/720.mp4").is_null());
    assert_eq!(listed(&node.get("/a.mpd").by("second").send()), "180");
    assert_eq!(origin.count("/a.mpd"), 1);
}
