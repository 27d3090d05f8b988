//! Shedding quality before titles, and who is then given what.

use nix::sys::signal::{SIGKILL, SIGTERM};

use crate::support::clips::{CLIP, FRAMES, play};
use crate::support::*;

/// A node that holds `/a.mp4` with all its layers, watched so far by `early`.
fn layered() -> (Origin, Node) {
    let origin = Origin::with("/a.mp4", File::new(&CLIP));
    let node = Node::with_layers(&origin, &[]);
    node.get("/a.mp4").by("early").range("0-").send().is(206, &CLIP);
    node.await_layers("/a.mp4");
    (origin, node)
}

/// The same after it has shed the original, with room to take it back.
fn degraded() -> (Origin, Node) {
    let (origin, node) = layered();
    node.squeeze(|| node.layers("/a.mp4") == ["mid", "base"]);
    node.run(&["config", "unset", "capacity"]);
    (origin, node)
}

#[test]
fn new_titles_cost_old_ones_their_quality_and_not_their_place() {
    let origin = Origin::start();
    let node = Node::with_layers(&origin, &[&format!("capacity={}", CLIP.len() * 3)]);
    for n in 0..5 {
        origin.put(&format!("/{n}.mp4"), File::new(&CLIP));
        node.get(&format!("/{n}.mp4")).send().is(200, &CLIP);
        node.await_layers(&format!("/{n}.mp4"));
        assert!(node.disk_bytes() <= CLIP.len() * 3);
    }
    origin.set_down(true);
    for n in 0..5 {
        assert_eq!(play(&node.url(&format!("/{n}.mp4")), "newcomer").times.len(), FRAMES);
    }
}

#[test]
fn a_title_sheds_org_then_mid_and_the_floor_limits_what_is_given() {
    let (origin, node) = layered();
    node.squeeze(|| node.layers("/a.mp4") == ["mid", "base"]);
    let steered = node.get("/a.mp4").by("one").send();
    assert_eq!((steered.status, steered.header("cache-control"), steered.layer()), (307, "no-store", "mid"));
    node.squeeze(|| node.layers("/a.mp4") == ["base"]);
    assert_eq!(node.get("/a.mp4").by("two").play().from("local").layer(), "base");
    assert_eq!(origin.count("/a.mp4"), 1);
    node.run(&["config", "set", "layers.floor", "mid"]);
    node.get("/a.mp4").by("three").send().is(200, &CLIP);
}

#[test]
fn only_a_good_token_or_address_makes_a_subscriber() {
    let (_origin, node) = layered();
    // Too small for the original to come back.
    node.squeeze(|| node.layers("/a.mp4") == ["mid", "base"]);
    let token = node.token("subscriber");
    let ask = |target: &str| node.get(target).by("viewer").method("HEAD", b"");
    assert_eq!(ask("/a.mp4").header("Vedge-Token", &token).send().layer(), "org");
    assert_eq!(
        ask("/a.mp4").by("2").header("Cookie", format!("a=b; vedge_token={token}")).send().layer(),
        "org"
    );
    assert_eq!(ask(&format!("/a.mp4?vedge_token={token}")).by("3").send().layer(), "org");
    assert_eq!(ask("/a.mp4").header("Cache-Control", "no-transform").send().layer(), "org");

    let forged = node.token("free").replace("free", "subscriber");
    let expired = node.run(&["token", "issue", "--tier", "subscriber", "--ttl", "0s"]);
    eventually("the token has expired", || {
        ask("/a.mp4")
            .header("Vedge-Token", &expired)
            .by("4")
            .send()
            .headers
            .get("vedge-token-error")
            .is_some()
    });
    for (token, why) in
        [(forged, "invalid"), (Node::start(&[]).token("subscriber"), "invalid"), (expired, "expired")]
    {
        let answer = ask("/a.mp4").header("Vedge-Token", token).send();
        assert_eq!((answer.layer(), answer.header("vedge-token-error")), ("mid", why));
    }
    node.run(&["config", "set", "tier.crew.networks", "127.0.0.0/8", "tier.crew.original", "true"]);
    assert_eq!(ask("/a.mp4").by("4").send().layer(), "org");
    assert!(node.fail(1, &["token", "issue", "--tier", "subscribr"]).contains("`subscriber`"));
}

#[test]
fn a_viewer_of_the_original_keeps_it_through_eviction_and_restart() {
    let (_origin, mut node) = layered();
    node.squeeze(|| node.layers("/a.mp4") == ["mid", "base"]);
    node.restart(SIGTERM);
    node.get("/a.mp4").by("early").range("0-99").send().is(206, &CLIP[..100]);
    node.get("/a.mp4").by("unknown").range("500-599").send().is(206, &CLIP[500..600]);
}

#[test]
fn a_viewer_of_a_layer_keeps_it_through_a_crash_and_the_originals_return() {
    let (_origin, mut node) = degraded();
    let mid = node.get("/a.mp4?vedge=mid").play().body;
    node.get("/a.mp4").by("late").range("0-99").play().is(206, &mid[..100]);
    node.restart(SIGKILL);
    node.get("/a.mp4").header("Vedge-Token", node.token("subscriber")).send().is(200, &CLIP);
    node.await_whole("/a.mp4");
    node.get("/a.mp4").by("late").range("100-").play().is(206, &mid[100..]);
    node.get("/a.mp4").by("late").range("0-").play().is(206, &mid);
    node.get("/a.mp4").by("newcomer").send().is(200, &CLIP);
}

#[test]
fn a_layer_being_played_is_not_shed() {
    let (origin, node) = degraded();
    let start = node.get("/a.mp4").by("late").range("0-99").play();
    node.run(&["config", "set", "capacity", "1"]);
    origin.set_down(true);
    assert_eq!(node.get("/a.mp4").by("late").range("100-199").play().header("etag"), start.header("etag"));
}

#[test]
fn an_original_comes_back_with_popularity() {
    let (origin, node) = degraded();
    assert_eq!(node.get("/a.mp4").by("one").play().layer(), "mid");
    assert_eq!(origin.count("/a.mp4"), 1);
    (0..4).for_each(|viewer| _ = node.get("/a.mp4").by(viewer).send());
    node.await_whole("/a.mp4");
    node.get("/a.mp4").by("newcomer").send().is(200, &CLIP).from("local");
}

#[test]
fn with_the_origin_gone_a_viewer_of_a_shed_original_can_start_over_on_a_layer() {
    let (origin, node) = degraded();
    origin.set_down(true);
    // A prefix is sent at once, so this answer may begin before the origin is found to be gone.
    let first = node.get("/a.mp4").by("early").range("500-").send();
    assert!(first.status == 502 || (!first.whole && CLIP[500..].starts_with(&first.body)));
    assert_eq!(node.get("/a.mp4").by("early").range("500-").send().status, 502);
    assert_eq!(node.get("/a.mp4").by("early").range("0-").play().layer(), "mid");
}
