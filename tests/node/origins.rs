//! Routes, mirrors and redirects, and being no open proxy.

use crate::support::*;

#[test]
fn hosts_and_prefixes_lead_to_their_own_origins() {
    let [main, tv, news] = [("/a", "main"), ("/a", "tv"), ("/v/a", "news")]
        .map(|(path, text)| Origin::with(path, File::text(text)));
    let node = Node::before(
        &main,
        &[&format!("route.tv.example={}", tv.url()), &format!("route./news={}/v", news.url())],
    );
    for source in ["origin", "local"] {
        node.get("/a").send().is(200, b"main").from(source);
        node.get("/a").header("Host", "TV.example.:8080").send().is(200, b"tv").from(source);
        node.get("/news/a").send().is(200, b"news").from(source);
    }
    for climbing in ["/news/../a", "/news/%2E%2e/a", "/news/..%2fa", "/news/..;/a"] {
        assert_eq!(node.get(climbing).send().status, 400);
    }
    assert_eq!(node.json(&["purge", "tv.example/a"])["purged"], 1);
}

#[test]
fn a_mirror_stands_in_for_one_that_is_down_failing_or_lacking() {
    let (first, second) = (Origin::with("/failing", File::status(503)), Origin::start());
    for path in ["/lacking", "/failing", "/down"] {
        let node = Node::start(&[&format!("origin={},{}", first.url(), second.url())]);
        second.put(path, File::text("here"));
        first.set_down(path == "/down");
        node.get(path).send().is(200, b"here");
    }
}

#[test]
fn the_nearest_mirror_is_preferred_once_each_has_been_measured() {
    let (far, near) = (Origin::start(), Origin::with("/a", File::text("a")));
    far.script("/a", |_| {
        std::thread::sleep(std::time::Duration::from_millis(400));
        File::text("a")
    });
    let node = Node::start(&[&format!("origin={},{}", far.url(), near.url())]);
    (0..8).for_each(|n| _ = node.get(&format!("/a?{n}")).send().is(200, b"a"));
    assert_eq!((far.count("/a"), near.count("/a")), (1, 7));
}

#[test]
fn a_mirror_that_freezes_midway_is_left_for_one_with_the_same_version() {
    let bytes = noise(1, 3 * MIB);
    let frozen = Origin::with("/a.mp4", File::new(&bytes).stall_at(MIB + 5));
    let other_version = Origin::with("/a.mp4", File::new(&noise(2, 3 * MIB)));
    let same = Origin::with("/a.mp4", File::new(&bytes));
    let mirrors = [&frozen, &other_version, &same].map(Origin::url).join(",");
    let node = Node::start(&[&format!("origin={mirrors}"), "origin.timeout=10m"]);
    node.get("/a.mp4").send().is(200, &bytes);
}

#[test]
fn proxy_requests_reach_configured_origins_only() {
    let (origin, other) = (Origin::with("/a", File::text("a")), Origin::with("/a", File::text("other")));
    let node = Node::before(&origin, &[]);
    node.get(&format!("{}/a", origin.url())).send().is(200, b"a");
    node.get("/a").send().from("local");
    let other_host = other.url().replace("http://", "");
    assert_eq!(node.get(&format!("{}/a", other.url())).send().status, 403);
    assert_eq!(node.get(&other_host).method("CONNECT", b"").send().status, 405);
    node.get("/a?new")
        .header("Host", &other_host)
        .header("X-Forwarded-Host", &other_host)
        .send()
        .is(200, b"a");
    assert!(other.seen().is_empty() && !format!("{:?}", origin.seen()).contains(&other_host));
}

#[test]
fn redirects_are_followed_to_allowed_hosts_a_few_times() {
    let (origin, cdn) = (Origin::with("/b", File::text("b")), Origin::with("/c", File::text("c")));
    let to = |location: &str| File::status(302).header("Location", location);
    origin.put("/a", to("/b"));
    origin.put("/away", to(&format!("{}/c", cdn.url())));
    origin.put("/round", to("/round"));
    origin.put("/folder", to(&format!("{}/folder/", origin.url())));
    let node = Node::before(&origin, &[]);
    node.get("/a").send().is(200, b"b");
    node.get("/a").send().from("local");
    assert_eq!((node.get("/round").send().status, origin.count("/round")), (502, 6));
    assert_eq!(node.get("/folder").send().header("location"), "/folder/");
    assert_eq!((node.get("/away").send().status, cdn.seen().len()), (302, 0));
    node.run(&["config", "set", "origin.redirect_hosts", &cdn.url().replace("http://", "")]);
    node.get("/away").header("Cookie", "who=me").send().is(200, b"c");
    assert_eq!(cdn.seen()[0].headers.get("cookie"), None);
}

#[test]
fn nodes_that_are_each_others_origin_see_the_loop() {
    let (one, two) = (Node::start(&[]), Node::start(&[]));
    one.run(&["config", "set", "origin", &two.url("")]);
    two.run(&["config", "set", "origin", &one.url("")]);
    assert_eq!(one.get("/a").send().status, 508);
}

#[test]
fn a_silent_origin_costs_a_bounded_wait() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let node =
        Node::start(&[&format!("origin=http://{}", silent.local_addr().unwrap()), "origin.timeout=200ms"]);
    assert_eq!(node.get("/a").send().status, 504);
}
