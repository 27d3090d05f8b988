//! Capacity, restarts, and damage to what is stored.

use std::os::unix::fs::FileExt;

use nix::sys::signal::{SIGKILL, SIGTERM};

use crate::support::*;

fn titles(count: u8, len: usize) -> Origin {
    let origin = Origin::start();
    (0..count).for_each(|n| origin.put(&format!("/{n}.mp4"), File::new(&noise(n, len))));
    origin
}

#[test]
fn capacity_is_kept_and_what_is_wanted_most_stays() {
    let origin = titles(8, 2 * MIB);
    let node = Node::before(&origin, &["capacity=7M"]);
    (0..4).for_each(|viewer| _ = node.get("/0.mp4").by(viewer).send());
    for n in 1..8 {
        node.get(&format!("/{n}.mp4")).send().is(200, &noise(n, 2 * MIB));
        node.await_whole(&format!("/{n}.mp4"));
        assert!(node.disk_bytes() <= 7_000_000);
    }
    node.get("/0.mp4").send().from("local");
}

#[test]
fn a_file_larger_than_the_cache_plays_and_leaves_most_of_it_alone() {
    let origin = titles(4, 2 * MIB);
    let huge = noise(9, 30 * MIB);
    origin.put("/huge.mp4", File::new(&huge));
    let node = Node::before(&origin, &["capacity=10M"]);
    (0..4).for_each(|n| _ = node.get(&format!("/{n}.mp4")).send());
    node.get("/huge.mp4").send().is(200, &huge);
    assert!(node.disk_bytes() <= 10_000_000);
    assert!(node.bins().iter().filter(|bin| bin["complete"] == true).count() >= 3);
}

#[test]
fn below_the_free_space_floor_video_passes_through() {
    let origin = titles(1, 3 * MIB);
    let node = Node::before(&origin, &["store.min_free=900T"]);
    for _ in 0..2 {
        node.get("/0.mp4").send().is(200, &noise(0, 3 * MIB));
    }
    assert_eq!(node.disk_bytes(), 0);
}

#[test]
fn with_the_disk_gone_video_passes_through() {
    let origin = titles(1, 3 * MIB);
    let node = Node::before(&origin, &[]);
    std::fs::write(node.data().join("blobs"), "no folder can be made here").unwrap();
    node.get("/0.mp4").range("5-").send().is(206, &noise(0, 3 * MIB)[5..]);
    eventually("the failure is logged", || node.process.log().contains("the disk failed"));
}

#[test]
fn contents_and_counts_survive_a_restart() {
    let origin = titles(2, 3 * MIB);
    let mut node = Node::before(&origin, &[]);
    node.get("/0.mp4").header("Vedge-Token", node.token("subscriber")).send();
    for range in ["0-9", "10-19", "20-29"] {
        node.get("/0.mp4").by("free").range(range).send();
    }
    node.get("/1.mp4").range("1048576-2097151").send();
    node.restart(SIGTERM);
    origin.set_down(true);
    // The free viewer has touched one slice of three.
    assert!((node.bin("/0.mp4")["ncc"].as_f64().unwrap() - 10.33).abs() < 0.1);
    node.get("/0.mp4").send().is(200, &noise(0, 3 * MIB)).from("local");
    node.get("/1.mp4")
        .range("1048576-2097151")
        .send()
        .is(206, &noise(1, 3 * MIB)[MIB..2 * MIB])
        .from("local");
}

#[test]
fn the_index_is_rebuilt_from_the_blobs_and_settings_outlive_it() {
    let origin = titles(1, MIB);
    let mut node = Node::before(&origin, &[]);
    node.run(&["config", "set", "layers.floor", "mid"]);
    node.get("/0.mp4").send();
    node.await_whole("/0.mp4");
    origin.set_down(true);
    node.restart(SIGKILL);
    node.get("/0.mp4").send().is(200, &noise(0, MIB));
    node.stop(SIGTERM);
    std::fs::write(node.data().join("index.db"), noise(5, 50_000)).unwrap();
    node.start_again();
    node.get("/0.mp4").send().is(200, &noise(0, MIB));
    assert_eq!((node.bins().len(), node.run(&["config", "get", "layers.floor"])), (1, "mid".to_owned()));
}

#[test]
fn a_kill_in_mid_fill_keeps_the_finished_slices() {
    let bytes = noise(1, 4 * MIB);
    let origin = Origin::with("/a.mp4", File::new(&bytes).stall_at(2 * MIB + 9));
    let mut node = Node::before(&origin, &[]);
    let mut viewer = node.get("/a.mp4").open();
    viewer.read_to(2 * MIB + 9);
    // A slice is stored once its checksum is, which lies after the file's bytes.
    eventually("two slices are stored", || {
        let blob = node.blob_files().first().and_then(|path| std::fs::read(path).ok()).unwrap_or_default();
        blob.get(4 * MIB + 8..4 * MIB + 16).is_some_and(|sum| sum != [0; 8])
    });
    node.restart(SIGKILL);
    origin.release();
    node.get("/a.mp4").send().is(200, &bytes);
    assert_eq!(origin.seen()[1].headers.get("range"), Some("bytes=2097152-4194303"));
}

#[test]
fn damaged_blobs_are_fetched_again_and_never_served() {
    let origin = titles(1, 3 * MIB);
    let mut node = Node::before(&origin, &[]);
    let flip: fn(&std::fs::File) = |file| file.write_all_at(b"rot", MIB as u64 + 5).unwrap();
    let cut: fn(&std::fs::File) = |file| file.set_len(1000).unwrap();
    node.get("/0.mp4").send();
    for (damage, refetched) in [(flip, MIB), (cut, 3 * MIB)] {
        node.await_whole("/0.mp4");
        node.stop(SIGTERM);
        damage(&std::fs::File::options().write(true).open(&node.blob_files()[0]).unwrap());
        node.start_again();
        let before = origin.sent();
        node.get("/0.mp4").send().is(200, &noise(0, 3 * MIB));
        assert_eq!(origin.sent() - before, refetched);
    }
}

#[test]
fn bytes_being_sent_outlive_their_purge() {
    let origin = titles(1, 24 * MIB);
    let node = Node::before(&origin, &[]);
    node.get("/0.mp4").send();
    node.await_whole("/0.mp4");
    let viewer = node.get("/0.mp4").open();
    node.run(&["purge", "--all"]);
    origin.put("/0.mp4", File::new(&noise(7, 24 * MIB)));
    node.get("/0.mp4").send().is(200, &noise(7, 24 * MIB));
    viewer.finish().is(200, &noise(0, 24 * MIB));
}

#[test]
fn a_database_from_a_newer_release_is_refused_untouched() {
    let mut node = Node::start(&[]);
    node.stop(SIGTERM);
    for name in ["index.db", "config.db"] {
        let path = node.data().join(name);
        rusqlite::Connection::open(&path).unwrap().execute_batch("PRAGMA user_version = 99").unwrap();
        let before = std::fs::read(&path).unwrap();
        let complaint = node.fail(1, &["serve", "--listen=127.0.0.1:0", "--admin=127.0.0.1:0"]);
        assert!(complaint.contains(name) && complaint.contains("newer vedge"), "{complaint}");
        assert!(std::fs::read(&path).unwrap() == before);
    }
}
