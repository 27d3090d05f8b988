//! Life without the origin, and what must not cost a pinned title its place.

use crate::support::cluster::cluster;
use crate::support::*;

const SITE: &str = "https://player.example";
const ALLOW: &str = "Access-Control-Allow-Origin";

fn playlist(head: &str) -> File {
    File::text(&format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n{head}#EXTINF:2,\n0.ts\n#EXT-X-ENDLIST\n"))
}

#[test]
fn after_one_wait_a_silent_origin_is_not_asked_until_a_probe_finds_it_back() {
    let origin = Origin::start();
    let paths: Vec<String> = (0..8).map(|n| format!("/{n}.ts")).collect();
    paths.iter().for_each(|path| origin.put(path, File::text("old").cache_control("max-age=0")));
    let node = Node::before(&origin, &[]);
    paths.iter().for_each(|path| node.hold(path));
    origin.set_silent(true);
    for path in &paths {
        node.get(path).send().is(200, b"old");
        node.get(path).header("Origin", SITE).send().is(200, b"old");
    }
    assert!(node.json(&["status"])["offline"][origin.url()].is_u64());

    origin.put("/7.ts", File::text("new"));
    origin.set_silent(false);
    eventually("the origin is back", || node.json(&["status"])["offline"][origin.url()].is_null());
    assert!(paths[1..].iter().all(|path| origin.count(path) == 1));
    node.get("/7.ts").send().is(200, b"new");
}

#[test]
fn cors_headers_go_out_offline_and_on_errors_but_only_to_sites_that_the_origin_allows() {
    let origin = Origin::with("/fixed.mp4", File::text("film").header(ALLOW, SITE));
    origin.put("/any.mp4", File::text("film").header(ALLOW, "*").header("Vary", "Origin"));
    origin.put("/bare.mp4", File::text("film"));
    let mut node = Node::before(&origin, &[]);
    node.run(&["prefetch", "--pin", "/fixed.mp4", "/any.mp4", "/bare.mp4"]);
    origin.set_down(true);
    node.restart(nix::sys::signal::SIGTERM);
    let ask = |path, site| {
        let answer = node.get(path).header("Origin", site).send();
        (answer.status, answer.header(ALLOW).to_owned())
    };
    for (path, status) in [("/fixed.mp4", 200), ("/bare.mp4", 200), ("/missing.mp4", 502)] {
        assert_eq!(ask(path, SITE), (status, SITE.to_owned()), "{path}");
        assert_eq!(ask(path, "https://other.example"), (status, String::new()), "{path}");
    }
    let preflight = |site| {
        let ask = node
            .get("/fixed.mp4")
            .method("OPTIONS", b"")
            .header("Origin", site)
            .header("Access-Control-Request-Method", "GET");
        let answer = ask.header("Access-Control-Request-Headers", "cmcd-request").send();
        (answer.status, answer.header("access-control-allow-headers").to_owned())
    };
    assert_eq!(
        [SITE, "https://other.example"].map(preflight),
        [(204, "cmcd-request".to_owned()), (502, String::new())]
    );
    assert_eq!(ask("/any.mp4", "https://other.example"), (200, "*".to_owned()));
}

#[test]
fn a_pinned_film_outlasts_any_page_in_its_place_and_plays_unless_that_may_be_a_refusal() {
    let film = File::new(&noise(1, 2 * MIB)).header("Content-Type", "video/mp4").cache_control("max-age=0");
    let page = File::text("buy more GB!").header("Content-Type", "text/html");
    let portals = [
        (page.clone().cache_control("no-store"), true),
        (page.cache_control("max-age=600"), true),
        (File::text("buy more GB!"), true),
        (File::new(b"\n<!DOCTYPE html>buy more GB!").no_ranges(), true),
        (File::status(302).header("Location", "/pay.html").header("Set-Cookie", "a=1"), true),
        (File::status(302).header("Location", "http://portal.invalid/"), true),
        (File::status(511), true),
        (File::status(403), false),
        (File::status(404), false),
    ];
    let origin = Origin::with("/film.mp4", film.clone());
    let node = Node::before(&origin, &[]);
    node.run(&["prefetch", "--pin", "/film.mp4"]);
    for (place, (portal, plays)) in portals.into_iter().enumerate() {
        origin.put("/film.mp4", portal);
        assert_eq!(
            node.get("/film.mp4").header("Origin", SITE).send().body.len() == 2 * MIB,
            plays,
            "{place}"
        );
        origin.put("/film.mp4", film.clone());
        node.get("/film.mp4").send().is(200, &noise(1, 2 * MIB)).from("local");
    }
    assert!(origin.sent() < 3 * MIB);
}

#[test]
fn a_strangers_post_unpins_nothing_in_the_cluster_and_a_real_change_still_shows() {
    let origin = Origin::start();
    let serve = |text: &'static str| {
        origin.script("/film.mp4", move |seen| match seen.method.as_str() {
            "GET" => File::text(text),
            _ => File::status(302).header("Location", "/login"),
        })
    };
    serve("film");
    let [holder, other] = cluster(&origin, &[]);
    holder.run(&["prefetch", "--pin", "/film.mp4"]);
    other.hold("/film.mp4");
    let asked = || origin.seen().iter().filter(|seen| seen.headers.get("if-none-match").is_some()).count();
    assert_eq!(other.get("/film.mp4").method("POST", b"x").send().status, 302);
    eventually("the holder revalidates", || {
        holder.get("/film.mp4").send().is(200, b"film").from("local");
        asked() > 0
    });
    assert_eq!(holder.bin("/film.mp4")["pinned"], true);

    serve("recut");
    holder.get("/film.mp4").method("PUT", b"recut").send();
    holder.get("/film.mp4").send().is(200, b"recut");
}

#[test]
fn pinning_names_what_would_not_play_offline_and_its_rule_mends_that() {
    let origin = Origin::with("/my%20films/i.m3u8", playlist("").cache_control("no-cache"));
    origin.put("/my%20films/0.ts", File::text("segment").cache_control("max-age=60, must-revalidate"));
    let node = Node::before(&origin, &[]);
    let pin = |url| node.json(&["prefetch", "--pin", url])[0]["offline_faults"].as_array().unwrap().clone();
    let faults = pin("/my%20films/i.m3u8");
    assert!(faults[0]["cause"].as_str().unwrap().contains("no-cache"), "{faults:?}");
    assert!(faults[1]["cause"].as_str().unwrap().contains("must-revalidate"), "{faults:?}");
    for fault in &faults {
        let command = fault["remedy"].as_str().unwrap().split('`').nth(1).unwrap().replace('\'', "");
        node.run(&command.split(' ').skip(1).collect::<Vec<_>>());
    }
    assert!(pin("/my%20films/i.m3u8").is_empty());

    origin.put("/0.ts", File::text("segment"));
    origin.put("/key", File::text("key").cache_control("private"));
    origin.put("/keyed.m3u8", playlist("#EXT-X-KEY:METHOD=AES-128,URI=\"/key\"\n"));
    origin.put("/far.m3u8", playlist("#EXTINF:2,\nhttp://cdn.invalid/1.ts\n"));
    origin.put("/portal.m3u8", File::text("buy more GB!"));
    for (url, cause) in [
        ("/portal.m3u8", "no video or playlist"),
        ("/keyed.m3u8", "private"),
        ("/far.m3u8", "http://cdn.invalid"),
    ] {
        assert!(pin(url)[0]["cause"].as_str().unwrap().contains(cause), "{url}");
    }
    origin.set_down(true);
    assert_eq!(node.get("/my%20films/i.m3u8").send().status, 200);
    node.run(&["prefetch", "--unpin", "/my%20films/i.m3u8", "/never-stored.mp4"]);
    assert_eq!(node.bin("/my%20films/0.ts")["pinned"], false);
}

#[test]
fn a_pinned_file_that_changes_keeps_its_pin_and_is_fetched_again() {
    let old = File::new(&noise(1, 3 * MIB)).cache_control("max-age=0");
    let origin = Origin::with("/a.mp4", old.clone());
    origin.put("/copy.mp4", old);
    let node = Node::before(&origin, &[]);
    node.run(&["prefetch", "--pin", "/a.mp4", "/copy.mp4"]);
    eventually("they share their bytes", || node.json(&["status"])["merged_urls"] == 1);
    for (seed, path) in [(2, "/copy.mp4"), (3, "/a.mp4")] {
        origin.put(path, File::new(&noise(seed, 3 * MIB)));
        node.get(path).range("0-9").send().is(206, &noise(seed, 10));
        node.await_whole(path);
        assert_eq!(node.bin(path)["pinned"], true, "{path}");
    }
}

#[test]
fn a_response_that_is_not_stored_goes_on_after_a_silence() {
    let (bytes, origin) = (noise(1, MIB), Origin::start());
    let film = File::new(&bytes).cache_control("private");
    origin.script("/a.mp4", move |seen| match seen.headers.get("range") {
        None => film.clone().stall_at(5000),
        Some(_) => film.clone(),
    });
    Node::before(&origin, &["origin.timeout=300ms"]).get("/a.mp4").send().is(200, &bytes);
}
