//! Filling slices from origins, good and bad, while viewers watch.

use crate::support::*;

#[test]
fn a_seek_into_a_huge_cold_file_fetches_only_what_is_watched() {
    let pattern = noise(1, 1_000_003);
    let origin = Origin::with("/film.mp4", File::new(&pattern).repeated_to(5 << 30));
    let node = Node::before(&origin, &["capacity=200M"]);
    let probe = node.get("/film.mp4").range("0-1").send();
    assert_eq!(probe.is(206, &pattern[..2]).header("content-range"), "bytes 0-1/5368709120");
    let far = 4500 * pattern.len();
    node.get("/film.mp4")
        .range(&format!("{far}-{}", far + 99))
        .send()
        .is(206, &pattern[..100])
        .from("origin");
    eventually("two slices are stored", || node.disk_bytes() > 2 * MIB);
    node.get("/film.mp4").range(&format!("{far}-{}", far + 99)).send().is(206, &pattern[..100]).from("local");
    assert_eq!(origin.sent(), 2 * MIB);

    let mut watching = node.get("/film.mp4").range(&format!("{}-", far / 2)).open();
    assert!(watching.read_to(pattern.len()) == pattern);
    drop(watching);
    std::thread::sleep(std::time::Duration::from_secs(1));
    assert!(origin.sent() < 40 * MIB, "{} bytes for one that was watched", origin.sent());
}

#[test]
fn concurrent_misses_share_one_fetch_and_stream_while_it_fills() {
    let bytes = noise(1, 5 * MIB + 17);
    let origin = Origin::with("/a.mp4", File::new(&bytes).stall_at(1000));
    let node = Node::before(&origin, &[]);
    let viewers: Vec<_> =
        (0..12).map(|n| node.get("/a.mp4").by(n)).map(|ask| std::thread::spawn(move || ask.open())).collect();
    let mut viewers: Vec<_> = viewers.into_iter().map(|viewer| viewer.join().unwrap()).collect();
    for viewer in &mut viewers {
        assert_eq!(viewer.read_to(1000), &bytes[..1000]);
    }
    origin.release();
    // The first viewer, whose request began the fetch, is among those who leave.
    for viewer in viewers.into_iter().skip(6) {
        viewer.finish().is(200, &bytes);
    }
    assert_eq!((origin.count("/a.mp4"), origin.sent()), (1, bytes.len()));
}

#[test]
fn a_viewer_who_stops_reading_holds_up_nobody() {
    let bytes = noise(1, 40 * MIB);
    let origin = Origin::with("/a.mp4", File::new(&bytes));
    // With no room to store it, the slow viewer's bytes could only pile up in memory.
    for capacity in ["capacity=100M", "capacity=0"] {
        let node = Node::before(&origin, &[capacity]);
        let slow = node.get("/a.mp4").open();
        node.get("/a.mp4").send().is(200, &bytes);
        let status = std::fs::read_to_string(format!("/proc/{}/status", node.process.child.id())).unwrap();
        let anonymous = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
        assert!(
            anonymous.trim().trim_end_matches(" kB").parse::<usize>().unwrap() < 32 * 1024,
            "{anonymous}"
        );
        slow.finish().is(200, &bytes);
    }
}

#[test]
fn origins_without_ranges_lengths_or_validators_all_work() {
    let bytes = noise(1, 4 * MIB + 5);
    let plain = File::new(&bytes);
    let kinds = [
        plain.clone().no_ranges(),
        plain.clone().chunked(),
        plain.clone().no_ranges().without("ETag"),
        plain.chunked().without("ETag"),
    ];
    let origin = Origin::start();
    let node = Node::before(&origin, &[]);
    for (n, file) in kinds.into_iter().enumerate() {
        let path = format!("/{n}.mp4");
        origin.put(&path, file);
        let cold = node.get(&path).range("3000000-3000099").send();
        assert_eq!(
            cold.is(206, &bytes[3_000_000..3_000_100]).header("content-range"),
            "bytes 3000000-3000099/4194309"
        );
        node.get(&path).send().is(200, &bytes);
        node.get(&path).range("-7").send().is(206, &bytes[bytes.len() - 7..]).from("local");
        assert_eq!(origin.count(&path), 1, "{path}");
    }
}

#[test]
fn ranges_without_a_validator_are_never_joined() {
    let (old, new) = (noise(1, 12 * MIB), noise(2, 12 * MIB));
    let origin = Origin::with("/a.mp4", File::new(&old).without("ETag"));
    let node = Node::before(&origin, &[]);
    node.get("/a.mp4").range("9000000-9000009").send().is(206, &old[9_000_000..9_000_010]);
    origin.put("/a.mp4", File::new(&new).without("ETag"));
    node.get("/a.mp4").range("0-").send().is(206, &new);
    node.get("/a.mp4").send().is(200, &new).from("local");
}

#[test]
fn a_file_that_changes_between_slices_is_never_mixed() {
    let (old, new) = (noise(1, 3 * MIB), noise(2, 3 * MIB));
    let origin = Origin::start();
    let node = Node::before(&origin, &[]);
    for path in ["/found-before-answering.mp4", "/found-midway.mp4"] {
        origin.put(path, File::new(&old));
        node.get(path).range("0-1048575").send().is(206, &old[..MIB]);
        origin.put(path, File::new(&new));
    }
    node.get("/found-before-answering.mp4").range("2097152-").send().is(206, &new[2 * MIB..]);
    node.get("/found-before-answering.mp4").send().is(200, &new);

    let broken_off = node.get("/found-midway.mp4").send();
    assert!(!broken_off.whole && old.starts_with(&broken_off.body));
    node.get("/found-midway.mp4").send().is(200, &new);
}

#[test]
fn a_broken_transfer_resumes_unnoticed() {
    let bytes = noise(1, 4 * MIB);
    let origin = Origin::start();
    let (broken, sound) = (File::new(&bytes).break_at(MIB + 500), File::new(&bytes));
    origin.script(
        "/a.mp4",
        move |seen| if seen.headers.get("range").is_none() { broken.clone() } else { sound.clone() },
    );
    let node = Node::before(&origin, &[]);
    node.get("/a.mp4").send().is(200, &bytes);
    assert_eq!(origin.seen()[1].headers.get("range"), Some("bytes=1049076-4194303"));
}

#[test]
fn a_body_that_always_ends_early_is_never_passed_off_as_whole() {
    let bytes = noise(1, 100_000);
    let origin = Origin::with("/sized", File::new(&bytes).no_ranges().break_at(5000));
    origin.put("/chunked", File::new(&bytes).chunked().break_at(5000));
    let node = Node::before(&origin, &[]);
    for path in ["/sized", "/chunked", "/sized", "/chunked"] {
        let Some(answer) = node.get(path).try_send() else { continue };
        assert!(answer.status == 502 || (!answer.whole && bytes.starts_with(&answer.body)), "{path}");
    }
    assert!(node.bins().is_empty() && origin.seen().len() < 20);
}

#[test]
fn a_file_is_completed_only_once_its_viewers_have_watched_enough() {
    let bytes = noise(1, 5 * MIB);
    let origin = Origin::with("/a.mp4", File::new(&bytes));
    let node = Node::before(&origin, &[]);
    for viewer in ["first", "second", "third"] {
        node.get("/a.mp4").by(viewer).range("0-1").send();
    }
    eventually("the slice that they touched is stored", || node.disk_bytes() > MIB);
    node.get("/a.mp4").by("fourth").range("0-3145727").send();
    std::thread::sleep(std::time::Duration::from_secs(1));
    assert_eq!(origin.sent(), 3 * MIB);

    node.get("/a.mp4").by("fifth").range("0-3145727").send();
    node.get("/a.mp4").by("sixth").range("0-1").send();
    node.await_whole("/a.mp4");
    assert_eq!(origin.sent(), bytes.len());
}

#[test]
fn a_segment_still_being_made_streams_to_every_waiting_viewer() {
    let bytes = noise(1, 300_000);
    let origin = Origin::with("/live/9.m4s", File::new(&bytes).chunked().stall_at(2000));
    let node = Node::before(&origin, &[]);
    let mut viewers = [node.get("/live/9.m4s").open(), node.get("/live/9.m4s").range("0-").open()];
    for viewer in &mut viewers {
        assert_eq!(viewer.read_to(2000), &bytes[..2000]);
    }
    origin.release();
    for viewer in viewers {
        viewer.finish().is(200, &bytes);
    }
    node.get("/live/9.m4s").send().is(200, &bytes).from("local");
    assert_eq!(origin.count("/live/9.m4s"), 1);
}

#[test]
fn many_viewers_seeking_in_a_small_cache_get_only_right_bytes() {
    let files: Vec<Vec<u8>> = (0..4).map(|seed| noise(seed, 5 * MIB + usize::from(seed))).collect();
    let origin = Origin::start();
    files.iter().enumerate().for_each(|(n, bytes)| origin.put(&format!("/{n}.mp4"), File::new(bytes)));
    let node = Node::before(&origin, &["capacity=8M"]);
    std::thread::scope(|scope| {
        for viewer in 0..8 {
            let (node, files) = (&node, &files);
            scope.spawn(move || {
                for dice in noise(100 + viewer, 25 * 3).chunks(3) {
                    let (n, start) = (usize::from(dice[0] % 4), usize::from(dice[1]) * 20_000);
                    let end = files[n].len().min(start + 1 + usize::from(dice[2]) * 12_000);
                    let ask =
                        node.get(&format!("/{n}.mp4")).by(viewer).range(&format!("{start}-{}", end - 1));
                    ask.send().is(206, &files[n][start..end]);
                }
            });
        }
        scope.spawn(|| (0..5).for_each(|_| _ = node.run(&["purge", "/1.mp4"])));
    });
    assert!(node.json(&["status"])["used_bytes"].as_u64().unwrap() <= 8_000_000);
}
