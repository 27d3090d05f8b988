//! Playlists in disguise, behind redirects, on other hosts, and with variables.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use flate2::write::GzEncoder;

use crate::support::*;

fn media(head: &str, uri: &str) -> String {
    format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n{head}#EXTINF:2,\n{uri}\n#EXT-X-ENDLIST\n")
}

fn moved(to: &str) -> File {
    File::status(302).header("Location", to)
}

fn first_uri(text: &str) -> &str {
    text.lines().find(|line| !line.starts_with('#')).unwrap()
}

#[test]
fn a_live_playlist_is_known_by_its_first_bytes() {
    let (origin, count) = (Origin::start(), Arc::new(AtomicUsize::new(0)));
    let texts = [
        "\u{feff}#EXTM3U\n#EXT-X-TARGETDURATION:0\n#EXTINF:1,\nN.ts\n",
        "<?xml version='1.0'?><!-- N --><MPD type='dynamic' minimumUpdatePeriod='PT0S'><Period/></MPD>",
    ];
    let node = Node::before(&origin, &[]);
    origin.put("/channel.ts", moved("/214"));
    for (text, media_type) in
        texts.into_iter().flat_map(|text| ["text/html", "video/mp2t"].map(|name| (text, name)))
    {
        let count = count.clone();
        origin.script("/214", move |_| {
            let text = text.replace("N.", "N .").replace("N ", &count.fetch_add(1, Relaxed).to_string());
            File::text(&text).header("Content-Type", media_type).cache_control("max-age=60").chunked()
        });
        for ask in [node.get("/214"), node.get("/214").range("0-"), node.get("/channel.ts")] {
            assert_ne!(ask.play().text(), ask.play().text(), "{media_type}");
        }
    }
}

#[test]
fn after_a_redirect_relative_urls_and_the_query_still_work() {
    let origin = Origin::start();
    let mpd = "<MPD><Period/></MPD>";
    origin.put("/deep/a.mpd", File::text(mpd));
    origin.put("/deep/fixed.m3u8", File::text(&media("", "0.ts")).cache_control("no-transform"));
    origin.put("/deep/private.m3u8", File::text(&media("", "0.ts")).cache_control("no-store"));
    origin.put("/deep/q.m3u8", File::text(&media("#EXT-X-DEFINE:QUERYPARAM=\"t\"\n", "0.ts?t={$t}")));
    for name in ["a.mpd", "fixed.m3u8", "private.m3u8", "q.m3u8"] {
        origin.put(&format!("/play/{}", &name[..1]), moved(&format!("/deep/{name}?t=1")));
    }
    let node = Node::before(&origin, &["prefetch.segments=0"]);
    for _ in 0..2 {
        assert_eq!(node.get("/play/a").send().header("location"), "/deep/a.mpd?t=1");
        assert_eq!(
            node.get("/play/f?vedge_token=x").send().header("location"),
            "/deep/fixed.m3u8?t=1&vedge_token=x"
        );
        assert_eq!(first_uri(&node.get("/play/p").range("0-").send().text()), "/deep/0.ts");
        let defined = media("#EXT-X-DEFINE:NAME=\"t\",VALUE=\"1\"\n", "/deep/0.ts?t=1");
        node.get("/play/q").send().is(200, defined.as_bytes());
    }
    origin.put("/go.mpd", moved("/deep/a.mpd").cache_control("max-age=0"));
    node.run(&["prefetch", "--pin", "/play/a", "/go.mpd"]);
    for is_down in [false, true] {
        origin.set_down(is_down);
        ["/play/a", "/go.mpd"].into_iter().for_each(|path| _ = node.get(path).play().is(200, mpd.as_bytes()));
    }
}

#[test]
fn a_host_past_the_edge_is_shown_and_can_be_taken_in() {
    let cdn = Origin::with("/ours/0.ts", File::text("video"));
    cdn.put("/theirs/0.ts", File::text("another customer's"));
    let origin = Origin::with("/a.m3u8", File::text(&media("", &format!("{}/ours/0.ts", cdn.url()))));
    let (node, host) = (Node::before(&origin, &["prefetch.segments=0"]), cdn.url().replace("http://", ""));
    assert!(first_uri(&node.get("/a.m3u8").send().text()).starts_with(&cdn.url()));
    assert_eq!(
        node.json(&["status"])["bypassing_hosts"],
        serde_json::json!([{ "host": host, "playlists": 1 }])
    );
    assert!(node.run(&["status"]).contains(&format!("add `{host}` to `origin.redirect_hosts`")));

    node.run(&["config", "set", "origin.redirect_hosts", &host]);
    let link = first_uri(&node.get("/a.m3u8").send().text()).to_owned();
    for viewer in 0..2 {
        node.get(&link).header("Cookie", format!("login={viewer}")).send().is(200, b"video");
    }
    let unsealed = format!("/_vedge/cdn/http/{host}/ours/0.ts");
    for refused in [link.replace("ours", "theirs"), link.replace("0.ts", "../theirs/0.ts"), unsealed] {
        assert!([400, 403].contains(&node.get(&refused).send().status), "{refused}");
    }
    assert!(cdn.seen().len() == 1 && cdn.seen()[0].headers.get("cookie").is_none());
    node.run(&["config", "unset", "origin.redirect_hosts"]);
    assert_eq!(node.get(&link).send().status, 403);
}

#[test]
fn variables_name_segments_and_are_kept_on_the_edge() {
    let origin = Origin::with("/v/0.ts", File::text("video"));
    let master = |at: &str| {
        format!(
            "#EXTM3U\n#EXT-X-DEFINE:NAME=\"at\",VALUE=\"{at}/v\"\n#EXT-X-STREAM-INF:BANDWIDTH=1\nb.m3u8\n"
        )
    };
    origin.put("/a.m3u8", File::text(&master(&origin.url())));
    origin.put("/b.m3u8", File::text(&media("#EXT-X-DEFINE:IMPORT=\"at\"\n", "{$at}/0.ts")));
    let node = Node::before(&origin, &[]);
    node.run(&["prefetch", "/a.m3u8"]);
    assert_eq!(node.bin("/v/0.ts")["complete"], true);
    node.get("/a.m3u8").send().is(200, master(&node.url("")).as_bytes());
}

#[test]
fn viewers_share_one_rendering_and_each_gets_their_own_token_in_it() {
    let text = |at: &str, query: &str| {
        (0..300).map(|n| format!("#EXTINF:2,\n{at}/v/{n}.ts{query}\n")).collect::<String>()
    };
    let origin = Origin::start();
    origin.put("/a.m3u8", File::text(&media(&text(&origin.url(), ""), "ftp://x/y")));
    let node = Node::before(&origin, &["prefetch.segments=0"]);
    for query in ["?vedge_token=first", "?vedge_token=2", ""] {
        let (ask, expected) = (node.get(&format!("/a.m3u8{query}")), media(&text("", query), "ftp://x/y"));
        ask.send().is(200, expected.as_bytes());
        ask.range("5000-").send().is(206, &expected.as_bytes()[5000..]);
    }
}

#[test]
fn a_manifest_that_climbs_out_of_its_folder_on_a_cdn_is_left_to_lead_there() {
    let (origin, cdn) = (Origin::start(), Origin::start());
    let node =
        Node::before(&origin, &[&format!("origin.redirect_hosts={}", cdn.url().replace("http://", ""))]);
    for (place, media) in ["$Number$.m4s", "../b/$Number$.m4s", "/b/$Number$.m4s"].into_iter().enumerate() {
        let text = format!(
            r#"<MPD><BaseURL>{}/a/</BaseURL><Period><SegmentTemplate media="{media}"/></Period></MPD>"#,
            cdn.url()
        );
        origin.put(&format!("/{place}.mpd"), File::text(&text));
        assert_eq!(node.get(&format!("/{place}.mpd")).send().text() == text, place > 0, "{media}");
    }
}

#[test]
fn a_playlist_crosses_the_uplink_compressed_and_is_stored_plain() {
    let text = media(&"#EXTINF:2,\n0.ts\n".repeat(5000), "1.ts");
    let mut packed = GzEncoder::new(Vec::new(), Default::default());
    packed.write_all(text.as_bytes()).unwrap();
    let packed = packed.finish().unwrap();
    let origin = Origin::with(
        "/a.m3u8",
        File::new(&packed).header("Content-Encoding", "gzip").header("ETag", "\"1-gzip\""),
    );
    origin.put("/cut.m3u8", File::new(&packed[..packed.len() - 9]).header("Content-Encoding", "gzip"));
    let node = Node::before(&origin, &["prefetch.segments=0"]);
    (0..2).for_each(|_| {
        assert_eq!(node.get("/a.m3u8").send().is(200, text.as_bytes()).header("content-encoding"), "")
    });
    assert!(origin.seen().len() == 1 && origin.seen()[0].headers.get("accept-encoding") == Some("gzip"));
    assert_eq!(node.get("/a.m3u8").send().header("etag"), "\"1\"");
    assert_eq!(node.get("/cut.m3u8").send().status, 502);
}
