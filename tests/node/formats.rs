//! What any release has stored opens whole.

use std::path::Path;

use nix::sys::signal::SIGTERM;
use serde_json::Value;

use crate::support::clips::play;
use crate::support::*;

fn copy(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in from.read_dir().unwrap().flatten() {
        let target = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy(&entry.path(), &target)
        } else {
            _ = std::fs::copy(entry.path(), target).unwrap()
        }
    }
}

/// A node on a copy of `sample`, in whose index `sql` has been run first.
fn opening(sample: &Path, origin: &Origin, sql: &str) -> Node {
    let mut node = Node::before(origin, &["dedupe.enabled=true"]);
    node.stop(SIGTERM);
    std::fs::remove_dir_all(node.data()).unwrap();
    copy(sample, node.data());
    rusqlite::Connection::open(node.data().join("index.db")).unwrap().execute_batch(sql).unwrap();
    node.start_again();
    node
}

fn format_1(origin: &Origin, sql: &str) -> Node {
    opening(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats/1"), origin, sql)
}

#[test]
fn what_format_1_stored_is_confirmed_by_the_origin_and_not_fetched_again() {
    let origin = Origin::start();
    origin.set_down(true);
    let node = format_1(&origin, "");
    let [before, copy] = ["/film.mp4", "/copy.mp4"].map(|path| node.get(path).send());
    let film = File::new(&before.body).header("ETag", before.header("etag")).header("Accept-Ranges", "bytes");
    origin.put("/copy.mp4", film.clone().header("ETag", copy.header("etag")));
    origin.script("/film.mp4", move |seen| {
        seen.headers.get("cookie").map_or(File::status(403), |_| film.clone())
    });
    origin.set_down(false);

    assert_eq!(node.get("/film.mp4").send().status, 403);
    node.get("/film.mp4").header("Cookie", "s=alice").send().is(200, &before.body).from("local");
    for _confirmed_then_public in 0..2 {
        node.get("/copy.mp4").send().is(200, &before.body).from("local");
    }
    assert_eq!((origin.count("/copy.mp4"), node.layers("/film.mp4").len()), (1, 3));
    assert!(origin.sent() < 1000);
    origin.set_down(true);
    assert_eq!(["/film.mp4", "/copy.mp4"].map(|path| node.get(path).send().status), [502, 200]);
}

#[test]
fn the_layers_that_format_1_made_stay_if_they_are_faithful_and_are_remade_if_not() {
    let origin = Origin::start();
    origin.set_down(true);
    let mut node = format_1(&origin, "");
    let pinned = |node: &Node, layer| {
        node.get(&format!("/film.mp4?vedge={layer}")).send().header("location").to_owned()
    };
    let [mid, base] = ["mid", "base"].map(|layer| pinned(&node, layer));
    node.stop(SIGTERM);

    // The blob of `mid` is given grey pictures, with the tail that the format prescribes.
    let path = node
        .blob_files()
        .into_iter()
        .find(|path| path.extension().is_some_and(|part| part == "mid"))
        .unwrap();
    let old = std::fs::read(&path).unwrap();
    let footer = &old[old.len() - 40..];
    let label = &old[..old.len() - 40]
        .rchunks(u64::from_le_bytes(footer[8..16].try_into().unwrap()) as usize)
        .next()
        .unwrap();
    let filter = format!("-i {} -map 1 -vf lutyuv=128:128:128 -c:a copy grey.mp4", path.display());
    let grey = std::fs::read(clips::package(&filter).path().join("grey.mp4")).unwrap();
    let [sum, len] = [xxhash_rust::xxh3::xxh3_64(&grey), grey.len() as u64].map(u64::to_le_bytes);
    std::fs::write(&path, [&grey, &sum[..], label, &len, &footer[8..]].concat()).unwrap();

    node.set_at_next_start("layers.enabled=true");
    node.start_again();
    eventually("the grey layer is dropped", || node.process.log().contains("not faithful"));
    node.await_layers("/film.mp4");
    assert_ne!(node.get("/film.mp4?vedge=mid").play().body, grey);
    assert_eq!((node.get(&mid).send().status, pinned(&node, "base")), (410, base));
    assert_eq!(node.process.log().matches("not faithful").count(), 1);
}

#[test]
fn the_merges_of_other_encodings_that_format_1_made_are_undone() {
    let origin = Origin::with("/copy.mp4", File::new(b"its own video"));
    let node = format_1(&origin, "UPDATE guests SET plays_alike = 1");
    assert_eq!(
        (node.json(&["status"])["merged_urls"].as_u64(), node.layers("/film.mp4").len()),
        (Some(0), 3)
    );
    node.get("/copy.mp4").play().is(200, b"its own video");
    assert!(node.run(&["fsck"]).ends_with("all is sound"));
}

#[test]
fn the_data_folder_of_each_format_version_opens_whole() {
    let samples: Vec<_> =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats").read_dir().unwrap().flatten().collect();
    assert!(!samples.is_empty());
    for sample in samples {
        let origin = Origin::start();
        origin.set_down(true);
        let node = opening(&sample.path(), &origin, "");

        let text = |name| std::fs::read_to_string(node.data().join(name)).unwrap();
        for stored in serde_json::from_str::<Vec<Value>>(&text("ls.json")).unwrap() {
            let now = node.bin(stored["url"].as_str().unwrap());
            for field in
                ["length", "layers", "complete", "pinned", "merged_with", "prefix_bytes", "summary_bytes"]
            {
                assert_eq!(now[field], stored[field], "{field} of {}", stored["url"]);
            }
            assert!((now["ncc"].as_f64().unwrap() - stored["ncc"].as_f64().unwrap()).abs() < 0.1);
        }
        assert_eq!(
            ["layers.floor", "tier.staff.weight"].map(|key| node.run(&["config", "get", key])),
            ["mid", "3"]
        );
        let page = node.get("/page.txt").header("Vedge-Token", text("token.txt").trim()).send();
        assert_eq!(page.is(200, b"a page\n").header("vedge-token-error"), "");
        for target in ["/film.mp4", "/copy.mp4", "/copy.mp4?vedge=mid", "/film.mp4?vedge=base"] {
            assert_eq!(play(&node.url(target), "any").times.len(), 20, "{target}");
        }
        assert_eq!(node.get("/film.mp4?vedge=frame").send().header("content-type"), "image/jpeg");
        assert!(node.run(&["fsck"]).ends_with("all is sound") && !node.process.log().contains("rebuilding"));
    }
}
