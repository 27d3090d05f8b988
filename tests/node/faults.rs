//! Kills and damage. The outcome is always no wrong byte, settings intact and no leaked space.

use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use nix::sys::signal::{SIGKILL, SIGTERM};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::support::clips::CLIP;
use crate::support::*;

fn open_blob(node: &Node) -> std::fs::File {
    std::fs::File::options().write(true).open(&node.blob_files()[0]).unwrap()
}

/// `make faults` sets `VEDGE_KILLS` to 500.
#[test]
fn kills_at_random_moments_cost_no_byte_setting_or_space() {
    let kills = std::env::var("VEDGE_KILLS").map_or(12, |kills| kills.parse().unwrap());
    let origin = Origin::start();
    // Some are copies of each other, and one is a video.
    let mut files: Vec<Vec<u8>> = (0..9).map(|n| noise(n % 7, MIB / 2 * usize::from(1 + n % 7))).collect();
    files.push(CLIP.clone());
    files.iter().enumerate().for_each(|(n, bytes)| origin.put(&format!("/{n}.mp4"), File::new(bytes)));
    let mut node = Node::with_layers(&origin, &["capacity=9M"]);
    let (mut chance, mut confirmed, mut checked) = (SmallRng::seed_from_u64(1), 1, 0);
    node.run(&["config", "set", "tier.a.weight", "1", "tier.b.weight", "1"]);
    for kill in 0..kills {
        let (over, life) =
            (AtomicBool::new(false), chance.random_range(10..if kill % 6 == 0 { 1500 } else { 300 }));
        let watch = |seed| {
            let (mut chance, mut checked) = (SmallRng::seed_from_u64(seed), 0);
            while !over.load(Relaxed) {
                let n = chance.random_range(0..files.len());
                let start = chance.random_range(0..files[n].len()) * usize::from(chance.random_bool(0.3));
                let Some(answer) =
                    node.get(&format!("/{n}.mp4?vedge=org")).range(&format!("{start}-")).try_send()
                else {
                    break;
                };
                assert!(
                    answer.status == 206 && files[n][start..].starts_with(&answer.body),
                    "kill {kill}: a wrong answer"
                );
                checked += answer.body.len();
                std::thread::sleep(Duration::from_millis(10));
            }
            checked
        };
        let configure = || {
            let set = |weight: &u32| {
                node.command(&[
                    "config",
                    "set",
                    "tier.a.weight",
                    &weight.to_string(),
                    "tier.b.weight",
                    &weight.to_string(),
                ])
            };
            (confirmed + 1..).take_while(|weight| !over.load(Relaxed) && set(weight).status.success()).last()
        };
        confirmed = std::thread::scope(|scope| {
            let (viewers, operator) =
                ([0, 1].map(|n| scope.spawn(move || watch(2 * kill + n))), scope.spawn(configure));
            std::thread::sleep(Duration::from_millis(life));
            node.process.signal(SIGKILL);
            over.store(true, Relaxed);
            checked += viewers.map(|viewer| viewer.join().unwrap()).iter().sum::<usize>();
            operator.join().unwrap().unwrap_or(confirmed)
        });
        node.restart(SIGKILL);
        let [a, b] = ["tier.a.weight", "tier.b.weight"]
            .map(|key| node.run(&["config", "get", key]).parse::<u32>().unwrap());
        assert!(
            a == b && (confirmed..=confirmed + 1).contains(&a),
            "kill {kill}: {a} and {b} after {confirmed}"
        );
        confirmed = a;
    }
    assert!(checked > 0);
    node.stop(SIGTERM);
    assert_eq!(node.json(&["fsck"])["damaged_slices"], 0);
    assert!(node.disk_bytes() <= 9_100_000);
    node.run(&["purge", "--all"]);
    assert!(node.blob_files().is_empty() && !node.data().join("scratch").exists());
}

#[test]
fn a_blob_that_is_damaged_while_mapped_is_fetched_again() {
    let bytes = noise(1, 3 * MIB);
    let origin = Origin::with("/a.mp4", File::new(&bytes));
    let node = Node::before(&origin, &[]);
    let flip: fn(std::fs::File) = |file| file.write_all_at(b"rot", MIB as u64 + 5).unwrap();
    let cut: fn(std::fs::File) = |file| file.set_len(MIB as u64 + 5).unwrap();
    for damage in [flip, cut, flip] {
        node.get("/a.mp4").send().is(200, &bytes);
        node.await_whole("/a.mp4");
        node.get("/a.mp4").send().is(200, &bytes).from("local");
        // A file's time has steps of a few milliseconds.
        std::thread::sleep(Duration::from_millis(20));
        damage(open_blob(&node));
        node.get("/a.mp4").send().is(200, &bytes);
    }
}

#[test]
fn fsck_reports_and_repairs_with_the_node_running_or_stopped() {
    for is_running in [true, false] {
        let origin = Origin::start();
        let mut node = Node::before(&origin, &[]);
        for n in 0..3 {
            origin.put(&format!("/{n}"), File::new(&noise(n, 2 * MIB)));
            node.get(&format!("/{n}")).send();
            node.await_whole(&format!("/{n}"));
        }
        if !is_running {
            node.stop(SIGTERM);
        }
        let blobs = node.blob_files();
        open_blob(&node).write_all_at(b"rot", 5).unwrap();
        std::fs::remove_file(&blobs[1]).unwrap();
        std::fs::write(blobs[2].with_extension("bak"), "stray").unwrap();
        let found = node.json(&["fsck"]);
        assert_eq!(
            ["damaged_slices", "lost_blobs", "stray_files"].map(|kind| found[kind].as_u64().unwrap()),
            [1, 1, 1],
            "{found}"
        );
        assert_eq!((node.bins().len(), node.blob_files().len()), (2, 2));
        assert!(node.run(&["fsck"]).ends_with("all is sound"));
    }
}

#[test]
fn the_scrub_finds_rot_that_no_viewer_has_met() {
    let origin = Origin::with("/a.mp4", File::new(&noise(1, 2 * MIB)));
    let node = Node::before(&origin, &["store.scrub=1GB/s"]);
    node.get("/a.mp4").send();
    node.await_whole("/a.mp4");
    open_blob(&node).write_all_at(b"rot", 5).unwrap();
    eventually("it is found", || node.process.log().contains("dropped damaged bytes"));
    assert!(node.admin("/metrics").send().text().contains("vedge_repairs_total{kind=\"damaged_slice\"} 1"));
}

#[test]
fn an_index_that_is_ruined_under_a_running_node_is_rebuilt() {
    let bytes = noise(1, MIB);
    let origin = Origin::with("/a.mp4", File::new(&bytes));
    let mut node = Node::before(&origin, &[]);
    node.get("/a.mp4").send();
    node.await_whole("/a.mp4");
    node.restart(SIGTERM);
    origin.set_down(true);
    let index = std::fs::File::options().write(true).open(node.data().join("index.db")).unwrap();
    index.write_all_at(&noise(5, 60_000), 0).unwrap();
    node.run(&["fsck"]);
    node.get("/a.mp4").send().is(200, &bytes);
    node.restart(SIGKILL);
    node.get("/a.mp4").send().is(200, &bytes);
    assert!(node.run(&["fsck"]).ends_with("all is sound"));
}

#[test]
fn an_origin_that_lies_about_the_length_gets_nothing_wrong_stored() {
    use std::io::{Read, Write};
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let node = Node::start(&[&format!("origin=http://{}", listener.local_addr().unwrap())]);
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let mut request = [0; 4096];
            let claimed = match stream.read(&mut request).map(|_| &request[..9]) {
                Ok(b"GET /long") => 4,
                Ok(b"GET /vast") => 1u64 << 60,
                _ => 400,
            };
            // The other side may have been killed.
            let _ = write!(
                stream,
                "HTTP/1.1 200 OK\r\nETag: \"1\"\r\nContent-Length: {claimed}\r\n\r\n0123456789"
            );
        }
    });
    for _ in 0..2 {
        node.get("/long").send().is(200, b"0123");
        for answer in ["/short", "/vast"].into_iter().filter_map(|path| node.get(path).try_send()) {
            assert!(answer.status == 502 || (!answer.whole && b"0123456789".starts_with(&answer.body)));
        }
    }
    assert!(node.bins().iter().all(|bin| bin["url"] == "/long"));
}
