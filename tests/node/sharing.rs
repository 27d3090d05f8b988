//! The same bytes under several URLs.

use nix::sys::signal::SIGTERM;

use crate::support::clips::{CLIP, FRAMES, play};
use crate::support::cluster::cluster;
use crate::support::*;

const URLS: [&str; 3] = ["/a.mp4", "/b.mp4", "/c/d.mp4"];

/// Each URL has a validator of its own.
fn copies(bytes: &[u8]) -> Origin {
    let origin = Origin::start();
    URLS.iter().for_each(|url| origin.put(url, File::new(bytes).header("ETag", format!("\"{url}\""))));
    origin
}

fn fetch_all(node: &Node) {
    for (earlier, url) in URLS.iter().enumerate() {
        node.get(url).send();
        node.await_whole(url);
        eventually("it is merged", || node.json(&["status"])["merged_urls"] == earlier);
    }
}

#[test]
fn identical_files_share_one_blob_and_their_demand_through_a_restart() {
    let bytes = noise(1, 3 * MIB);
    let origin = copies(&bytes);
    let mut node = Node::before(&origin, &[]);
    fetch_all(&node);
    node.restart(SIGTERM);
    origin.set_down(true);
    assert_eq!(node.blob_files().len(), 1);
    assert!((node.bin("/a.mp4")["ncc"].as_f64().unwrap() - 3.0).abs() < 0.1);
    assert_eq!(node.bin("/b.mp4")["merged_with"], "/a.mp4");
    assert_eq!(node.json(&["status"])["merged_bytes"], 6 * MIB);
    for url in URLS {
        assert_eq!(node.get(url).send().is(200, &bytes).from("local").header("etag"), format!("\"{url}\""));
    }
}

#[test]
fn a_purge_takes_only_its_own_url_whichever_had_the_file() {
    let bytes = noise(1, 3 * MIB);
    let origin = copies(&bytes);
    let mut node = Node::before(&origin, &[]);
    fetch_all(&node);
    origin.set_down(true);
    for (purged, url) in URLS.iter().enumerate() {
        assert_eq!(node.blob_files().len(), 1);
        assert_eq!(node.json(&["purge", url])["purged"], 1);
        assert_eq!(node.get(url).send().status, 502);
        node.restart(SIGTERM);
        URLS[purged + 1..].iter().for_each(|other| _ = node.get(other).send().is(200, &bytes));
    }
    assert_eq!((node.blob_files().len(), node.bins().len()), (0, 0));
}

#[test]
fn a_url_leaves_the_others_alone_when_its_origin_changes_it() {
    let (bytes, newer) = (noise(1, 2 * MIB), noise(2, 2 * MIB));
    let origin = copies(&bytes);
    let node = Node::before(&origin, &[]);
    fetch_all(&node);
    origin.put("/a.mp4", File::new(&newer));
    node.get("/a.mp4").header("Cache-Control", "no-cache").send().is(200, &newer);
    node.await_whole("/a.mp4");
    origin.set_down(true);
    URLS[1..].iter().for_each(|url| _ = node.get(url).send().is(200, &bytes));
    assert_eq!(node.blob_files().len(), 2);
}

#[test]
fn copies_share_layers_and_any_of_them_brings_a_shed_original_back() {
    let origin = copies(&CLIP);
    let node = Node::with_layers(&origin, &[]);
    fetch_all(&node);
    node.await_layers("/b.mp4");
    assert_eq!(node.json(&["status"])["layer_jobs"]["done"], 1);
    node.squeeze(|| node.layers("/a.mp4") == ["mid", "base"]);
    assert_eq!(play(&node.url("/b.mp4"), "free").times.len(), FRAMES);
    assert_eq!(node.get("/c/d.mp4").by("free").play().from("local").layer(), "mid");

    node.run(&["config", "unset", "capacity"]);
    // The first request may still be answered from a fetch that had found no room.
    eventually("the original is back", || {
        node.get("/b.mp4").header("Vedge-Token", node.token("subscriber")).send().is(200, &CLIP);
        node.bin("/a.mp4")["complete"] == true
    });
    eventually("it is stored once", || {
        node.blob_files().iter().filter(|path| path.extension().unwrap() == "org").count() == 1
    });
}

#[test]
fn a_peer_finds_a_merged_bin_under_any_of_its_urls() {
    let bytes = noise(1, MIB);
    let origin = copies(&bytes);
    let [holder, node] = cluster(&origin, &[]);
    fetch_all(&holder);
    node.await_digest_of(&holder);
    node.get("/b.mp4").send().is(200, &bytes).from("peer");
}
