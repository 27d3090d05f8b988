//! Ranges, conditions, freshness, and what must not be stored.

use crate::support::*;

fn digits() -> (Origin, Node) {
    let origin =
        Origin::with("/a", File::text("0123456789").header("Last-Modified", "Mon, 01 Jan 2024 00:00:00 GMT"));
    let node = Node::before(&origin, &[]);
    (origin, node)
}

#[test]
fn a_miss_is_stored_and_the_next_request_is_a_hit() {
    let (origin, node) = digits();
    let miss = node.get("/a").send();
    miss.is(200, b"0123456789").from("origin");
    assert_eq!((miss.header("cache-status"), miss.layer()), ("vedge; fwd=uri-miss; stored", "org"));
    let hit = node.get("/a?vedge_anything=1").send();
    hit.is(200, b"0123456789").from("local");
    assert_eq!((hit.header("cache-status"), hit.header("age")), ("vedge; hit", "0"));
    let head = node.get("/a").method("HEAD", b"").send();
    assert_eq!((head.source(), head.header("content-length")), ("local", "10"));
    assert_eq!(origin.count("/a"), 1);
}

#[test]
fn every_form_of_range_works_cold_and_warm() {
    let (_origin, node) = digits();
    for (range, told, bytes) in [
        ("0-1", "0-1", "01"),
        ("7-", "7-9", "789"),
        ("-2", "8-9", "89"),
        ("8-99", "8-9", "89"),
        ("-99", "0-9", "0123456789"),
    ] {
        for _cold_then_warm in 0..2 {
            let answer = node.get(&format!("/a?{range}")).range(range).send();
            assert_eq!(answer.is(206, bytes.as_bytes()).header("content-range"), format!("bytes {told}/10"));
        }
    }
    let beyond = node.get("/a").range("10-").send();
    assert_eq!((beyond.status, beyond.header("content-range")), (416, "bytes */10"));
    node.get("/a").range("x-y").send().is(200, b"0123456789");
    let several = node.get("/a").range("0-1,5-6").send();
    assert!(several.whole && several.header("content-type").starts_with("multipart/byteranges"));
    assert!(several.text().contains("bytes 5-6/10\r\n\r\n56\r\n--"), "{}", several.text());
}

#[test]
fn conditions_are_judged_at_the_edge() {
    let (origin, node) = digits();
    let etag = node.get("/a").send().header("etag").to_owned();
    let status = |name, value: &str| node.get("/a").header(name, value).range("0-1").send().status;
    assert_eq!(status("If-None-Match", &format!("\"x\", W/{etag}")), 304);
    assert_eq!(status("If-None-Match", "\"x\""), 206);
    assert_eq!(status("If-Modified-Since", "Mon, 01 Jan 2024 00:00:00 GMT"), 304);
    assert_eq!(status("If-Match", "\"x\""), 412);
    assert_eq!(status("If-Unmodified-Since", "Sun, 01 Jan 2023 00:00:00 GMT"), 412);
    assert_eq!(status("If-Range", &etag), 206);
    assert_eq!(status("If-Range", &format!("W/{etag}")), 200);
    assert_eq!(status("If-Range", "Mon, 01 Jan 2024 00:00:00 GMT"), 206);
    assert_eq!(origin.count("/a"), 1);
}

#[test]
fn what_is_stale_is_revalidated_replaced_or_dropped() {
    let origin = Origin::with("/a", File::text("old"));
    let node = Node::before(&origin, &["http.default_ttl=0s"]);
    node.get("/a").send().is(200, b"old");
    assert_eq!(
        node.get("/a").send().is(200, b"old").header("cache-status"),
        "vedge; fwd=stale; fwd-status=304"
    );
    origin.put("/a", File::text("new"));
    node.get("/a").send().is(200, b"new").from("origin");
    origin.put("/a", File::status(404));
    assert_eq!(node.get("/a").send().status, 404);
    assert!(node.bins().is_empty());
}

#[test]
fn what_is_resident_plays_with_the_origin_gone_unless_it_forbade_that() {
    let origin = Origin::with("/a", File::text("a").cache_control("max-age=0"));
    origin.put("/strict", File::text("s").cache_control("max-age=0, must-revalidate"));
    let node = Node::before(&origin, &[]);
    node.get("/a").send();
    node.get("/strict").send();
    origin.put("/a", File::status(503));
    node.get("/a").send().is(200, b"a").from("local");
    origin.set_down(true);
    node.get("/a").send().is(200, b"a").from("local");
    assert_eq!([node.get("/strict").send().status, node.get("/never").send().status], [502, 502]);
}

#[test]
fn stale_while_revalidate_answers_first_and_asks_after() {
    let origin = Origin::with("/a", File::text("old").cache_control("max-age=0, stale-while-revalidate=600"));
    let node = Node::before(&origin, &[]);
    node.hold("/a");
    origin.put("/a", File::text("new").cache_control("max-age=600"));
    // A quick origin could replace the old one before it has been read.
    origin.set_silent(true);
    node.get("/a").send().is(200, b"old");
    origin.set_silent(false);
    // A request that came just as the old one is replaced would fetch for itself.
    eventually("the new one is stored", || {
        node.json(&["explain", "/a"])["stored"][0]["lifetime_seconds"] == 600
    });
    node.await_whole("/a");
    node.get("/a").send().is(200, b"new");
    assert_eq!(origin.count("/a"), 2);
}

#[test]
fn private_answers_pass_through_with_their_ranges() {
    let origin = Origin::start();
    let node = Node::before(&origin, &[]);
    let bytes = noise(1, 10 * MIB);
    let private = [
        ("Cache-Control", "private, max-age=60"),
        ("Cache-Control", "no-store"),
        ("CDN-Cache-Control", "no-store"),
        ("Vary", "*"),
    ];
    for (name, value) in private {
        origin.put("/a.mp4", File::new(&bytes).header(name, value));
        assert_eq!(
            node.get("/a.mp4").range("5-9").send().is(206, &bytes[5..10]).from("origin").header(name),
            value
        );
        node.get("/a.mp4").range("5-").send().is(206, &bytes[5..]).from("origin");
    }
    origin.put("/page", File::text("mine"));
    node.get("/page").header("Authorization", "Basic eA==").send().is(200, b"mine");
    assert!(node.bins().is_empty());
}

#[test]
fn cdn_cache_control_outranks_cache_control() {
    let origin = Origin::with(
        "/a",
        File::text("a").cache_control("no-store").header("CDN-Cache-Control", "max-age=60"),
    );
    let node = Node::before(&origin, &[]);
    node.get("/a").send();
    assert_eq!(node.get("/a").send().from("local").header("cache-control"), "no-store");
}

#[test]
fn variants_are_kept_apart_and_purged_together() {
    let origin = Origin::start();
    origin.script("/a", |seen| {
        File::text(seen.headers.get("accept-language").unwrap_or("-")).header("Vary", "Accept-Language")
    });
    let node = Node::before(&origin, &[]);
    for source in ["origin", "local"] {
        for language in ["en", "de"] {
            node.get("/a")
                .header("Accept-Language", language)
                .send()
                .is(200, language.as_bytes())
                .from(source);
        }
    }
    assert_eq!(node.json(&["purge", "/a"])["purged"], 2);
}

#[test]
fn other_methods_pass_through_and_invalidate() {
    let (origin, node) = digits();
    node.get("/a").send();
    node.get("/a").method("POST", b"form").send().is(200, b"0123456789").from("origin");
    assert_eq!(origin.seen()[1].body, b"form");
    node.get("/a").send().from("origin");
}

#[test]
fn an_empty_file_is_a_file() {
    let origin = Origin::with("/empty", File::new(b""));
    let mut node = Node::before(&origin, &[]);
    node.get("/empty").send().is(200, b"");
    node.restart(nix::sys::signal::SIGTERM);
    node.get("/empty").send().is(200, b"").from("local");
}
