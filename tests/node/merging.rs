//! One video in several encodings is stored once.

use std::sync::LazyLock;

use nix::sys::signal::SIGTERM;

use crate::support::clips::play;
use crate::support::*;

struct Copies {
    large: Vec<u8>,
    small: Vec<u8>,
    /// As large, in a format that not every device plays.
    matroska: Vec<u8>,
    with_logo: Vec<u8>,
}

static COPIES: LazyLock<Copies> = LazyLock::new(|| {
    let folder = tempfile::tempdir().unwrap();
    let codec = "-c:v libx264 -preset ultrafast -crf 10";
    let args = format!(
        "-v error -f lavfi -i testsrc2=s=384x216:r=10:d=2 -f lavfi -i sine=d=2 {codec} large.mp4 {codec} large.mkv \
         -vf scale=256:144 {codec} small.mp4 -vf drawbox=340:12:20:14:black:fill {codec} logo.mp4"
    );
    let made =
        std::process::Command::new("ffmpeg").current_dir(&folder).args(args.split_whitespace()).status();
    assert!(made.unwrap().success());
    let read = |name| std::fs::read(folder.path().join(name)).unwrap();
    Copies {
        large: read("large.mp4"),
        small: read("small.mp4"),
        matroska: read("large.mkv"),
        with_logo: read("logo.mp4"),
    }
});

fn origin() -> Origin {
    let origin = Origin::with("/large.mp4", File::new(&COPIES.large));
    origin.put("/small.mp4", File::new(&COPIES.small));
    origin
}

fn merging(origin: &Origin, settings: &[&str]) -> Node {
    let node = Node::with_layers(origin, settings);
    node.run(&["config", "set", "dedupe.enabled", "true"]);
    node
}

fn store(node: &Node, url: &str) {
    node.get(url).by("first").send();
    node.await_layers(url);
}

#[track_caller]
fn await_merge(node: &Node, guest: &str, host: &str) {
    eventually("the copies are merged", || node.bin(guest)["merged_with"] == host);
}

#[track_caller]
fn await_refusal(node: &Node, reason: &str) {
    eventually("the log says why they stay apart", || node.process.log().contains(reason));
    assert_eq!(node.json(&["status"])["merged_urls"], 0);
}

#[test]
fn the_better_copy_stands_in_for_free_viewers_only() {
    let origin = origin();
    let mut node = merging(&origin, &["token.secret=0123456789abcdef"]);
    store(&node, "/small.mp4");
    node.restart(SIGTERM);
    node.get("/large.mp4").send();
    await_merge(&node, "/small.mp4", "/large.mp4");
    assert_eq!(node.json(&["status"])["merged_bytes"], COPIES.small.len());
    assert!(node.bin("/large.mp4")["ncc"].as_f64().unwrap() > 1.5);

    node.restart(SIGTERM);
    let redirect = node.get("/small.mp4").by("free").send();
    assert_eq!(redirect.status, 307);
    node.get(redirect.header("location")).by("free").send().is(200, &COPIES.large).from("local");
    assert_eq!(play(&node.url("/small.mp4"), "player").height, 216);
    assert_eq!(origin.count("/small.mp4"), 1);

    let token = node.token("subscriber");
    node.get("/small.mp4").by("paying").header("Vedge-Token", token).send().is(200, &COPIES.small);
    node.get("/small.mp4").by("exact").header("Cache-Control", "no-transform").send().is(200, &COPIES.small);
    // Each playback keeps to what it began with.
    node.get("/small.mp4").by("free").range("100-199").play().is(206, &COPIES.large[100..200]);
    node.get("/small.mp4").by("first").range("100-199").play().is(206, &COPIES.small[100..200]);
}

#[test]
fn a_copy_is_confirmed_against_mid_once_the_original_is_shed() {
    let origin = origin();
    let node = merging(&origin, &[]);
    store(&node, "/large.mp4");
    node.squeeze(|| node.layers("/large.mp4") == ["mid", "base"]);
    node.run(&["config", "set", "capacity", "1G"]);
    node.get("/small.mp4").send();
    await_merge(&node, "/small.mp4", "/large.mp4");
}

#[test]
fn a_url_leaves_when_its_origin_changes_it_or_merging_is_switched_off() {
    let origin = origin();
    origin.put("/again.mp4", File::new(&[&COPIES.small[..], b"\0\0\0\x08free"].concat()));
    let node = merging(&origin, &["http.default_ttl=0s"]);
    store(&node, "/large.mp4");
    for url in ["/small.mp4", "/again.mp4"] {
        node.get(url).send();
        await_merge(&node, url, "/large.mp4");
    }
    origin.put("/again.mp4", File::new(&COPIES.with_logo));
    node.get("/again.mp4").by("second").play().is(200, &COPIES.with_logo);
    node.run(&["config", "set", "dedupe.enabled", "false"]);
    node.get("/small.mp4").by("second").send().is(200, &COPIES.small);
    assert_eq!(node.json(&["status"])["merged_urls"], 0);
}

#[test]
fn a_copy_with_a_logo_stays_apart() {
    let origin = origin();
    origin.put("/logo.mp4", File::new(&COPIES.with_logo));
    let node = merging(&origin, &[]);
    store(&node, "/small.mp4");
    node.get("/logo.mp4").send();
    await_refusal(&node, "most at the top right");
}

#[test]
fn a_keeper_in_another_format_lends_only_its_layers() {
    let origin = origin();
    origin.put("/large.mkv", File::new(&COPIES.matroska));
    let node = merging(&origin, &[]);
    store(&node, "/large.mkv");
    node.get("/small.mp4").send();
    await_merge(&node, "/small.mp4", "/large.mkv");
    let answer = node.get("/small.mp4").by("free").play();
    assert_eq!(
        (answer.layer(), answer.source(), answer.header("content-type")),
        ("mid", "local", "video/mp4")
    );
}

#[test]
fn a_guarded_copy_never_stands_in_for_another() {
    let (basic, cookie) = (Some(("Authorization", "Basic eDp5")), Some(("Cookie", "s=paid")));
    for (target, credentials, said) in [
        ("/large.mp4?sig=1", None, "public, max-age=600"),
        ("/large.mp4", basic, "public, max-age=600"),
        ("/large.mp4", cookie, "max-age=600"),
        ("/large.mp4", None, "no-cache"),
    ] {
        let origin = origin();
        origin.put("/large.mp4", File::new(&COPIES.large).cache_control(said));
        let node = merging(&origin, &["signed.params=sig"]);
        store(&node, "/small.mp4");
        credentials.into_iter().fold(node.get(target), |ask, (name, value)| ask.header(name, value)).send();
        await_refusal(&node, "may not stand in");
    }
}

#[test]
fn being_allowed_one_guarded_copy_gives_no_right_to_another() {
    let origin = origin();
    origin.put("/logo.mp4", File::new(&COPIES.with_logo));
    let node = merging(&origin, &[]);
    for (url, login) in [("/small.mp4", "s=free"), ("/large.mp4", "s=paid")] {
        node.get(url).header("Cookie", login).send();
        node.await_layers(url);
    }
    // Comparisons take their turns, so once this one has ended there is no earlier one to come.
    node.get("/logo.mp4").send();
    await_refusal(&node, "most at the top right");
}

#[test]
fn a_url_leaves_when_the_origin_closes_the_copy_that_stands_in() {
    let origin = origin();
    let node = merging(&origin, &["http.default_ttl=0s"]);
    store(&node, "/large.mp4");
    node.get("/small.mp4").send();
    await_merge(&node, "/small.mp4", "/large.mp4");
    origin.put("/large.mp4", File::status(403));
    node.get("/small.mp4").by("second").play().is(200, &COPIES.small);
}

#[test]
fn merging_crosses_origins_only_within_a_named_group() {
    let (home, uploads) = (origin(), origin());
    let node = merging(&home, &[&format!("route./uploads={}", uploads.url())]);
    store(&node, "/small.mp4");
    store(&node, "/uploads/large.mp4");
    // Comparisons take their turns, so once this one has ended there is no earlier one to come.
    uploads.put("/logo.mp4", File::new(&COPIES.with_logo));
    node.get("/uploads/logo.mp4").send();
    await_refusal(&node, "most at the top right");

    node.run(&["config", "set", "dedupe.groups", &format!("{},{}", home.url(), uploads.url())]);
    node.run(&["purge", "/uploads/large.mp4"]);
    node.get("/uploads/large.mp4").send();
    await_merge(&node, "/small.mp4", "/uploads/large.mp4");

    node.run(&["config", "unset", "dedupe.groups"]);
    node.get("/small.mp4").by("second").send().is(200, &COPIES.small);
}
