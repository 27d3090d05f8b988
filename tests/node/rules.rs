//! `rule.NAME.*`, and `vedge explain`.

use serde_json::json;

use crate::support::*;

#[test]
fn a_rule_bypasses_the_cache_by_path_or_type_from_the_moment_it_is_set() {
    let origin = Origin::with("/live/a.mp4", File::new(b"a"));
    origin.put("/page", File::text("p"));
    origin.put("/b.mp4", File::new(b"b"));
    let node = Node::before(&origin, &[]);
    node.get("/live/a.mp4").send();
    node.run(&[
        "config",
        "set",
        "rule.a.path=/live/",
        "rule.a.bypass=true",
        "rule.b.type=text/*",
        "rule.b.bypass=true",
    ]);
    for source in ["origin", "local"] {
        let bypassed = node.get("/live/a.mp4").send();
        assert_eq!(bypassed.is(200, b"a").header("cache-status"), "vedge; fwd=bypass; detail=rule");
        node.get("/page").send().is(200, b"p").from("origin");
        node.get("/b.mp4").send().is(200, b"b").from(source);
    }
}

#[test]
fn a_rule_asks_for_consent_where_the_origin_judges_by_harmless_headers() {
    let origin = Origin::start();
    origin.script("/a.mp4", |seen| match seen.headers.get("referer") {
        Some("http://school/") => File::new(b"a"),
        _ => File::status(403),
    });
    let node = Node::before(&origin, &["rule.a.path=*.mp4", "rule.a.consent=true"]);
    for (viewer, source) in [("alice", "origin"), ("bob", "local")] {
        node.get("/a.mp4").by(viewer).header("Referer", "http://school/").send().is(200, b"a").from(source);
        assert_eq!(node.get("/a.mp4").by(viewer).send().status, 403);
    }
}

#[test]
fn a_rule_declares_content_public_for_its_own_host_only_and_never_what_is_private() {
    let origin = Origin::with("/a.mp4", File::new(b"a"));
    origin.put("/private.mp4", File::new(b"p").cache_control("private"));
    origin.put("/paid.mp4", File::new(b"paid"));
    let node = Node::before(&origin, &["rule.open.host=open.example", "rule.open.public=true"]);
    let open = |path| node.get(path).header("Host", "open.example");
    for ask in [open("/a.mp4"), open("/private.mp4"), node.get("/paid.mp4")] {
        ask.header("Cookie", "s=alice").send();
    }
    origin.set_down(true);
    open("/a.mp4").send().is(200, b"a").from("local");
    assert_eq!(["/private.mp4", "/paid.mp4"].map(|path| open(path).send().status), [502; 2]);
}

#[test]
fn rules_override_the_lifetime_and_serve_no_cache_offline() {
    let origin = Origin::with("/long/a", File::text("a").cache_control("no-cache"));
    origin.put("/short/a", File::text("a").cache_control("max-age=600"));
    origin.put("/offline/a", File::text("a").cache_control("no-cache, must-revalidate").without("ETag"));
    let long = ["rule.long.path=/long/", "rule.long.ttl=1h", "rule.short.path=/short/", "rule.short.ttl=0s"];
    let node =
        Node::before(&origin, &[&long[..], &["rule.o.path=/offline/", "rule.o.stale_offline=true"]].concat());
    let paths = ["/long/a", "/short/a", "/offline/a"];
    paths.iter().chain(&paths).for_each(|path| _ = node.get(path).send().is(200, b"a"));
    assert_eq!(paths.map(|path| origin.count(path)), [1, 2, 2]);
    origin.set_down(true);
    node.get("/offline/a").send().is(200, b"a").from("local");
}

#[test]
fn ignored_parameters_reach_the_origin_but_are_neither_key_nor_signature() {
    let origin = Origin::with("/a.mp4", File::new(b"a"));
    let node = Node::before(&origin, &["rule.a.path=/", "rule.a.ignore_params=utm_*,session"]);
    node.get("/a.mp4?v=1&utm_source=x").send().from("origin");
    node.get("/a.mp4?session=2&v=1").send().from("local");
    node.get("/a.mp4?v=2").send().from("origin");
    assert_eq!(
        Vec::from_iter(origin.seen().into_iter().map(|seen| seen.target)),
        ["/a.mp4?v=1&utm_source=x", "/a.mp4?v=2"]
    );
}

#[test]
fn a_kept_host_reaches_the_origin_and_cannot_poison_another() {
    let origin = Origin::start();
    origin.script("/a", |seen| File::text(seen.headers.get("host").unwrap()));
    let node = Node::before(&origin, &["rule.a.path=/", "rule.a.keep_host=true"]);
    for source in ["origin", "local"] {
        for host in ["evil.example", "school.example:8080"] {
            node.get("/a").header("Host", host).send().is(200, host.as_bytes()).from(source);
        }
    }
    node.get("/a").header("Host", "school.example").method("POST", b"x").send().is(200, b"school.example");
    assert!(origin.seen().iter().all(|seen| seen.headers.lines().matches("Host:").count() == 1));
}

#[test]
fn redirects_can_be_left_to_the_viewer() {
    let origin = Origin::with("/b", File::text("b"));
    origin.put("/a", File::status(302).header("Location", format!("{}/b", origin.url())));
    let node = Node::before(&origin, &[]);
    node.get("/a").send().is(200, b"b");
    node.run(&["config", "set", "rule.a.path=/a", "rule.a.follow_redirects=false"]);
    let answer = node.get("/a").send();
    assert_eq!((answer.status, answer.header("location")), (302, "/b"));
}

#[test]
fn a_rule_without_a_condition_matches_nothing_and_says_so() {
    let origin = Origin::with("/a", File::text("a"));
    let node = Node::before(&origin, &[]);
    assert!(node.fail(0, &["config", "set", "rule.a.bypass", "true"]).contains("matches nothing"));
    node.get("/a").send();
    node.get("/a").send().from("local");
}

#[test]
fn explain_gives_the_decision_and_its_reason_without_asking_the_origin() {
    let origin = Origin::with("/a.mp4", File::new(b"film").header("Content-Type", "video/mp4"));
    let mut node = Node::before(&origin, &[]);
    let setting = format!("origin={}", origin.url());
    node.run(&[
        "config",
        "set",
        &setting,
        "signed.params=sig",
        "rule.films.type=video/*",
        "rule.films.ttl=2h",
    ]);
    assert_eq!(node.json(&["explain", "/a.mp4"])["reason"], "not-stored");
    node.get("/a.mp4").header("Cookie", "s=alice").send();
    node.await_whole("/a.mp4");

    let url = node.url("/a.mp4?sig=secret&vedge=mid");
    let said = node.json(&["explain", &url, "-H", "X-Api-Key: secret", "-H", "Accept: */*"]);
    assert_eq!(
        ["origins", "rules", "key", "credentials", "decision", "reason"].map(|field| said[field].clone()),
        [
            json!([origin.url()]),
            json!(["films"]),
            json!("/a.mp4"),
            json!(["x-api-key", "?sig"]),
            json!("after-consent"),
            json!("restricted")
        ]
    );
    let stored = &said["stored"][0];
    assert_eq!(
        (&said["offline"]["reason"], &stored["length"], &stored["lifetime_seconds"]),
        (&json!("no-consent"), &json!(4), &json!(7200))
    );
    assert!(!said.to_string().contains("secret") && origin.seen().len() == 1);

    node.get("/a.mp4").send();
    node.stop(nix::sys::signal::SIGTERM);
    assert!(node.run(&["explain", "/a.mp4"]).contains("served from the cache (public)"));
    assert!(node.fail(2, &["explain", "/a.mp4", "-H", "nonsense"]).contains("Name: value"));
    assert!(
        node.fail(1, &["explain", "http://elsewhere.example/a.mp4"]).contains("not at one of its origins")
    );
}
