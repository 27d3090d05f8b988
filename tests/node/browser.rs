//! A real browser's player, before a node.

use std::process::{Command, Stdio};

use crate::support::clips::CLIP;
use crate::support::*;

/// It plays the original and then a layer, each from a seek to its end, and tells the origin what it showed.
const PAGE: &str = r#"<!doctype html><video muted></video><script type="module">
const video = document.querySelector("video"), told = [];
const until = (event) => new Promise((done, fail) => { video["on" + event] = done; video.onerror = fail; });
try {
  for (const source of ["/a.mp4", "/a.mp4?vedge=base"]) {
    video.src = source;
    await until("loadedmetadata");
    video.currentTime = video.duration - 1;
    await Promise.all([until("ended"), video.play()]);
    told.push(video.videoHeight);
  }
} catch {
  told.push("error");
}
fetch("/shown/" + told.join("-"));
</script>"#;

#[test]
fn chromium_plays_and_seeks_in_an_original_and_its_layer() {
    let origin = Origin::with("/a.mp4", File::new(&CLIP));
    origin.put("/page.html", File::text(PAGE).without("content-type").header("content-type", "text/html"));
    let (node, profile) = (Node::with_layers(&origin, &[]), tempfile::tempdir().unwrap());
    let mut command = Command::new("chromium");
    command.args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]);
    command.args([
        "--disable-background-networking",
        "--disable-component-update",
        "--remote-debugging-port=0",
    ]);
    command.args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
    command.arg(format!("--user-data-dir={}", profile.path().display())).arg(node.url("/page.html"));
    let _browser =
        Browser(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().expect("chromium starts"));
    let shown = || origin.seen().into_iter().find(|seen| seen.target.starts_with("/shown/"));
    eventually("the page has played both", || shown().is_some());
    assert_eq!(shown().unwrap().target, "/shown/360-180");
}

struct Browser(std::process::Child);

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}
