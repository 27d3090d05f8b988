//! Seeing a video before fetching it, and jumping into one that has been shed.

use nix::sys::signal::SIGTERM;
use serde_json::Value;

use crate::support::clips::{CLIP, SCENES};
use crate::support::cluster::cluster;
use crate::support::*;

fn summary(node: &Node, target: &str) -> Value {
    eventually("there is a summary", || node.get(target).send().status != 202);
    serde_json::from_slice(&node.get(target).send().body).unwrap()
}

fn at(value: &Value) -> usize {
    value.as_u64().unwrap() as usize
}

#[test]
fn a_summary_comes_as_json_xml_and_a_thumbnail_track_and_leads_to_its_pictures() {
    let origin = Origin::with("/a.mp4", File::new(&SCENES));
    let node = Node::with_layers(&origin, &[]);
    let summary = summary(&node, "/a.mp4?id=1&vedge=summary");
    let starts: Vec<_> =
        summary["shots"].as_array().unwrap().iter().map(|shot| at(&shot["first_frame"])).collect();
    assert_eq!(starts, [0, 75, 150, 225]);
    assert_eq!(node.json(&["status"])["layer_jobs"]["done"], 1, "one decode makes the layers too");
    origin.set_down(true);

    let track = node.get(summary["thumbnails"].as_str().unwrap()).send().text();
    assert!(
        track.starts_with("WEBVTT\n\n00:00:00.000 --> ") && track.contains("--> 00:00:12.000"),
        "{track}"
    );
    for key in summary["key_frames"].as_array().unwrap() {
        let (url, picture) = (key["url"].as_str().unwrap(), node.get(key["url"].as_str().unwrap()).send());
        assert_eq!((picture.header("content-type"), &picture.body[..2]), ("image/jpeg", &[0xff, 0xd8][..]));
        assert!(picture.body.ends_with(&[0xff, 0xd9]) && track.contains(url));
        assert!(key["play"].as_str().unwrap().starts_with("/a.mp4?id=1#t="));
    }
    let xml = node.get("/a.mp4?id=1&vedge=summary").header("Accept", "application/xml").send().text();
    let mut reader = quick_xml::Reader::from_str(&xml);
    while reader.read_event().unwrap() != quick_xml::events::Event::Eof {}
    assert_eq!((xml.matches("<shot ").count(), xml.contains("id=1&amp;vedge=frame")), (4, true));
    assert_eq!(node.get("/a.mp4?id=1&vedge=frame&vedge_n=999").send().status, 404);
    assert_eq!(node.get("/a.mp4?id=1&vedge=frame&vedge_v=1").send().status, 410);
}

#[test]
fn segments_go_one_by_one_and_each_scene_still_starts_from_the_edge() {
    let origin = Origin::with("/a.mp4", File::new(&SCENES));
    let mut node = Node::with_layers(&origin, &[]);
    let summary = summary(&node, "/a.mp4?vedge=summary");
    node.await_layers("/a.mp4");
    let token = node.token("subscriber");
    let read = |node: &Node, start: usize, len: usize| {
        node.get("/a.mp4").header("Vedge-Token", &token).range(&format!("{start}-{}", start + len - 1))
    };
    // The third scene is the one that people watch.
    (0..3).for_each(|_| _ = read(&node, 4 * MIB, 4 * MIB).send());
    node.restart(SIGTERM);
    node.squeeze(|| node.bin("/a.mp4")["layers"]["org"].as_u64() < Some(6 * MIB as u64));
    origin.set_down(true);
    read(&node, 5 * MIB, MIB).send().is(206, &SCENES[5 * MIB..6 * MIB]).from("local");
    assert!(node.disk_bytes() <= at(&node.json(&["status"])["used_bytes"]) + 64 * 1024);

    node.squeeze(|| !node.layers("/a.mp4").contains(&"org"));
    node.restart(SIGTERM);
    let index = summary["index"].as_array().unwrap().last().unwrap();
    assert_eq!(at(&index["end"]), SCENES.len());
    read(&node, at(&index["start"]), SCENES.len())
        .send()
        .is(206, &SCENES[at(&index["start"])..])
        .from("local");

    // The origin takes the request for each scene's body, and does not answer yet.
    let (open_gate, gate) = std::sync::mpsc::channel();
    let gate = std::sync::Mutex::new(gate);
    origin.script("/a.mp4", move |_| {
        gate.lock().unwrap().recv().map_or(File::new(&SCENES), |()| File::new(&SCENES))
    });
    origin.set_down(false);
    let starts = summary["key_frames"].as_array().unwrap().iter().map(|key| at(&key["bytes"]["start"]));
    let jumps: Vec<_> = starts
        .map(|start| {
            let mut jump = read(&node, start, MIB).open();
            assert!(jump.read_to(20_000) == &SCENES[start..][..20_000]);
            (start, jump)
        })
        .collect();
    drop(open_gate);
    jumps.into_iter().for_each(|(start, jump)| _ = jump.finish().is(206, &SCENES[start..][..MIB]));
}

#[test]
fn a_summary_made_at_the_origin_is_served_without_fetching_the_video() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("a.mp4"), &*SCENES).unwrap();
    assert!(
        vedge()
            .args(["analyze", "--sidecar"])
            .arg(folder.path().join("a.mp4"))
            .output()
            .unwrap()
            .status
            .success()
    );
    let origin = Origin::start();
    origin.put_folder("", folder.path());
    let [first, second] = cluster(&origin, &[]);
    assert_eq!(summary(&first, "/a.mp4?vedge=summary")["shots"].as_array().unwrap().len(), 4);
    assert!(origin.sent() < 2 * MIB);

    second.await_digest_of(&first);
    let picture =
        summary(&second, "/a.mp4?vedge=summary")["key_frames"][1]["url"].as_str().unwrap().to_owned();
    second.get(&picture).send().is(200, &first.get(&picture).send().body);
    assert_eq!(origin.count("/a.mp4.summary"), 1, "the second node has it from the first");
}

#[test]
fn views_pass_the_videos_access_rules_and_need_no_layers() {
    let (origin, file) = (Origin::start(), File::new(&CLIP));
    origin.script(
        "/a.mp4",
        move |seen| if seen.target.contains("sig=good") { file.clone() } else { File::status(403) },
    );
    let node = Node::before(&origin, &["signed.params=sig"]);
    let picture =
        summary(&node, "/a.mp4?sig=good&vedge=summary")["key_frames"][0]["url"].as_str().unwrap().to_owned();
    assert_eq!((node.get(&picture).send().status, node.layers("/a.mp4")), (200, vec!["org"]));
    for view in ["summary", "thumbnails", "frame", "watch"] {
        assert_eq!(node.get(&format!("/a.mp4?sig=bad&vedge={view}")).send().status, 403, "{view}");
    }
    node.run(&["purge", "/a.mp4"]);
    assert!(node.blob_files().is_empty());
}

#[test]
fn what_has_no_summary_says_why_and_a_hasty_request_fetches_no_film() {
    let origin = Origin::with("/noise.mp4", File::new(&noise(1, MIB)));
    origin.put("/page", File::text("hello"));
    origin.put("/film.mp4", File::new(&noise(2, MIB)).repeated_to(4 << 30));
    let node = Node::with_layers(&origin, &[]);
    for (target, reason) in
        [("/noise.mp4?vedge=summary", "no video"), ("/page?vedge=summary", "only a whole video")]
    {
        eventually("it is given up", || node.get(target).send().status == 404);
        assert!(node.get(target).send().text().contains(reason), "{target}");
    }
    let hasty = node.get("/film.mp4?vedge=summary").header("Prefer", "respond-async");
    eventually("it is left unfetched", || hasty.send().text().contains("unfetched"));
    let page = node.get("/film.mp4?vedge=watch").send();
    assert!(
        page.text().contains("<video")
            && page.header("content-security-policy").contains("default-src 'none'")
    );
    assert!(origin.sent() < 4 * MIB);
}
