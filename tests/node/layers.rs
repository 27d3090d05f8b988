//! The daemon's layers: made, asked for by name, and left out.

use nix::sys::signal::SIGTERM;

use crate::support::clips::{CLIP, FRAMES, play};
use crate::support::*;

#[test]
fn a_complete_video_gets_layers_that_play() {
    let origin = Origin::with("/a.mp4", File::new(&CLIP));
    let node = Node::with_layers(&origin, &[]);
    assert_eq!(play(&node.url("/a.mp4"), "first").times.len(), FRAMES);
    node.await_layers("/a.mp4");
    origin.set_down(true);
    let mut bytes = 0;
    for (layer, height) in [("mid", 360), ("base", 180)] {
        let target = format!("/a.mp4?vedge={layer}");
        let played = play(&node.url(&target), "second");
        assert!(
            played.height == height && played.times.len() == FRAMES && played.sound_frames > 0,
            "{played:?}"
        );
        let answer = node.get(&target).play();
        assert_eq!(
            (answer.layer(), answer.source(), answer.header("content-type")),
            (layer, "local", "video/mp4")
        );
        bytes += answer.body.len();
    }
    assert!(bytes <= CLIP.len() / 2);
}

#[test]
fn a_layer_asked_for_cold_is_made_now_and_its_parameters_stay_at_the_edge() {
    let origin = Origin::with("/video", File::new(&CLIP));
    let node = Node::with_layers(&origin, &[]);
    let answer = node.get("/video?id=7&vedge=base&vedge_token=x").range("4-7").play();
    assert_eq!(answer.is(206, b"ftyp").layer(), "base");
    assert_eq!(origin.seen().iter().map(|seen| seen.target.as_str()).collect::<Vec<_>>(), ["/video?id=7"]);
    let refused = node.get("/video?vedge=tiny").send();
    assert!(refused.status == 400 && refused.text().contains("org, mid, base"));
}

#[test]
fn a_pinned_url_yields_its_own_bytes_or_none() {
    let origin = Origin::with("/a.mp4", File::new(&CLIP));
    let node = Node::with_layers(&origin, &["http.default_ttl=0s"]);
    let pinned = node.get("/a.mp4?vedge=base").send().header("location").to_owned();
    let first = node.get(&pinned).send().body;
    node.run(&["purge", "--all"]);
    node.get(&pinned).send().is(200, &first);
    origin.put("/a.mp4", File::new(&[&CLIP[..], b"\0\0\0\x08free"].concat()));
    assert_eq!(node.get(&pinned).send().status, 410);
    origin.put("/a.mp4", File::new(&CLIP).cache_control("no-store"));
    assert_eq!(node.get(&pinned).send().status, 410);
}

#[test]
fn a_file_that_cannot_be_decoded_is_served_explained_and_left_alone() {
    let junk = noise(1, 200_000);
    let origin = Origin::with("/junk.mp4", File::new(&junk));
    let mut node = Node::with_layers(&origin, &[]);
    node.get("/junk.mp4").send();
    eventually("ls says why", || node.run(&["ls"]).contains("no layers: "));
    node.restart(SIGTERM);
    assert_eq!(
        node.get("/junk.mp4?vedge=mid").by("other").send().is(200, &junk).from("local").layer(),
        "org"
    );
    let jobs = &node.json(&["status"])["layer_jobs"];
    assert_eq!([&jobs["queued"], &jobs["done"], &jobs["failed"]], [0, 0, 0]);
}

#[test]
fn a_failing_worker_costs_only_layers_and_is_not_tried_for_ever() {
    let origin = Origin::with("/a.mp4", File::new(&CLIP));
    let node = Node::with_layers(&origin, &["layers.deadline=1ms"]);
    for _ in 0..9 {
        node.get("/a.mp4?vedge=mid").send().is(200, &CLIP);
    }
    assert_eq!(node.json(&["status"])["layer_jobs"]["failed"], 6);
    assert!(node.run(&["ls"]).contains("making layers failed"));
}

#[test]
fn layers_that_were_switched_off_are_made_when_switched_on() {
    let origin = Origin::with("/a.mp4", File::new(&CLIP));
    let mut node = Node::with_layers(&origin, &[]);
    node.run(&["config", "set", "layers.enabled", "false"]);
    node.get("/a.mp4?vedge=mid").send().is(200, &CLIP);
    node.await_whole("/a.mp4");
    node.restart(SIGTERM);
    assert_eq!(node.layers("/a.mp4"), ["org"]);
    node.run(&["config", "set", "layers.enabled", "true"]);
    node.await_layers("/a.mp4");
}

#[test]
fn no_transform_from_the_origin_means_no_layers() {
    let origin = Origin::with("/a.mp4", File::new(&CLIP).cache_control("max-age=60, no-transform"));
    let node = Node::with_layers(&origin, &[]);
    node.get("/a.mp4?vedge=base").send().is(200, &CLIP);
    eventually("ls says why", || node.run(&["ls"]).contains("no-transform"));
}
