//! Shared bytes behind signed URLs and per-site CORS answers.

use crate::support::clips::CLIP;
use crate::support::*;

/// Serves `bytes` to signatures that start with `good`.
fn guarded(bytes: &[u8]) -> Origin {
    let (origin, file) = (Origin::start(), File::new(bytes));
    origin.script("/a.mp4", move |seen| match seen.target.contains("sig=good") {
        true => file.clone(),
        false => File::status(403).cache_control("max-age=600"),
    });
    origin
}

#[test]
fn signed_urls_share_bytes_but_the_origin_authorises_each() {
    let bytes = noise(1, 2 * MIB);
    let origin = guarded(&bytes);
    let mut node = Node::before(&origin, &["signed.params=sig,X-Amz-*", "signed.remember=10m"]);
    node.get("/a.mp4?sig=good1&X-Amz-Date=1").send().is(200, &bytes);
    for _remembered in 0..3 {
        node.get("/a.mp4?sig=good2").send().is(200, &bytes).from("local");
    }
    assert_eq!((origin.count("/a.mp4"), origin.sent()), (2, bytes.len()));
    node.restart(nix::sys::signal::SIGTERM);
    for target in ["/a.mp4?sig=bad", "/a.mp4", "/a.mp4?vedge=org"] {
        assert_eq!(node.get(target).send().status, 403, "{target}");
    }
    node.get("/a.mp4?sig=good3").send().is(200, &bytes).from("local");
    assert!(!node.run(&["ls"]).contains("good"));
}

#[test]
fn with_the_origin_gone_only_known_signatures_play_on() {
    let origin = guarded(b"film");
    let node = Node::before(&origin, &["signed.params=sig", "signed.remember=0s"]);
    node.get("/a.mp4?sig=good1").send();
    origin.set_down(true);
    node.get("/a.mp4?sig=good1").send().is(200, b"film");
    assert_eq!(node.get("/a.mp4?sig=good2").send().status, 502);
    origin.set_down(false);
    origin.put("/a.mp4", File::status(403));
    assert_eq!(node.get("/a.mp4?sig=good1").send().status, 403);
}

#[test]
fn layers_are_behind_the_same_signature() {
    let origin = guarded(&CLIP);
    let node = Node::with_layers(&origin, &["signed.params=sig"]);
    let pinned = node.get("/a.mp4?sig=good&vedge=base").send().header("location").to_owned();
    assert_eq!(node.get(&pinned).send().layer(), "base");
    for target in
        [pinned.replace("good", "bad"), pinned.replace("sig=good&", ""), "/a.mp4?vedge=base".to_owned()]
    {
        assert_eq!(node.get(&target).send().status, 403, "{target}");
    }
}

#[test]
fn each_site_gets_its_own_cors_answer_on_shared_bytes() {
    let bytes = noise(1, 100_000);
    for vary in ["Origin", "Accept-Encoding"] {
        let (origin, file) = (Origin::start(), File::new(&bytes).header("Vary", vary));
        origin.script("/a.mp4", move |seen| {
            match seen.headers.get("origin").filter(|site| site.contains("friend")) {
                Some(site) => file.clone().header("Access-Control-Allow-Origin", site),
                None => file.clone(),
            }
        });
        let node = Node::before(&origin, &[]);
        let allowed = |site: &str| {
            let ask =
                if site.is_empty() { node.get("/a.mp4") } else { node.get("/a.mp4").header("Origin", site) };
            ask.send().is(200, &bytes).header("access-control-allow-origin").to_owned()
        };
        for _asked_then_remembered in 0..2 {
            assert_eq!(
                ["http://friend1", "http://friend2", "http://stranger", ""].map(allowed),
                ["http://friend1", "http://friend2", "", ""]
            );
        }
        let ranges: Vec<_> =
            origin.seen().iter().map(|seen| seen.headers.get("range").map(str::to_owned)).collect();
        assert_eq!(ranges, [None, Some("bytes=0-0".to_owned()), Some("bytes=0-0".to_owned())]);
        origin.set_down(true);
        assert_eq!(allowed("http://friend3"), "");
    }
}
