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

#[test]
fn the_data_folder_of_each_format_version_opens_whole() {
    let samples: Vec<_> =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats").read_dir().unwrap().flatten().collect();
    assert!(!samples.is_empty());
    for sample in samples {
        let origin = Origin::start();
        origin.set_down(true);
        let mut node = Node::before(&origin, &[]);
        node.stop(SIGTERM);
        std::fs::remove_dir_all(node.data()).unwrap();
        copy(&sample.path(), node.data());
        node.start_again();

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
