//! A master that places, and an entry point that sends viewers on.

use nix::sys::signal::SIGKILL;

use crate::support::clips::CLIP;
use crate::support::cluster::cluster;
use crate::support::*;

/// The master first.
fn with_master(origin: &Origin, settings: &[&str]) -> [Node; 3] {
    let mut nodes = cluster(origin, settings);
    nodes.sort_by_key(Node::cluster_address);
    assert!(
        nodes.iter().all(|node| node.json(&["status"])["master"] == nodes[0].cluster_address().to_string())
    );
    nodes
}

fn films() -> Origin {
    let origin = Origin::start();
    (0..3).for_each(|n| origin.put(&format!("/{n}.mp4"), File::new(&noise(n, 4 * MIB))));
    origin
}

#[test]
fn a_centralized_master_spreads_titles_relays_them_and_keeps_their_starts() {
    let origin = films();
    let [mut master, one, two] = with_master(&origin, &["cluster.mode=centralized"]);
    for n in 0..2 {
        master.get(&format!("/{n}.mp4")).send().is(200, &noise(n, 4 * MIB)).from("origin");
    }
    eventually("each has one title", || {
        [&one, &two].iter().all(|node| node.bins().len() == 1 && node.bins()[0]["complete"] == true)
    });
    [&one, &two].into_iter().for_each(|holder| master.await_digest_of(holder));
    one.await_digest_of(&two);
    master.get("/0.mp4").by("next").send().is(200, &noise(0, 4 * MIB)).from("peer");
    master.get("/1.mp4").range("0-999").send().from("local");
    assert!(origin.sent() == 8 * MIB && master.disk_bytes() < 3 * MIB);

    master.stop(SIGKILL);
    eventually("the master is missed", || one.json(&["status"])["master"].is_null());
    (0..3).for_each(|n| _ = one.get(&format!("/{n}.mp4")).send().is(200, &noise(n, 4 * MIB)));
    assert_eq!(origin.sent(), 12 * MIB);
}

#[test]
fn neighbouring_segments_are_placed_together() {
    let origin = Origin::start();
    let segments: String = (0..8).map(|n| format!("#EXTINF:2,\n{n}.ts\n")).collect();
    origin
        .put("/a.m3u8", File::text(&format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n{segments}#EXT-X-ENDLIST\n")));
    (0..8).for_each(|n| origin.put(&format!("/{n}.ts"), File::new(&noise(n, 50_000))));
    let [master, one, two] = with_master(&origin, &["cluster.mode=centralized"]);
    master.get("/a.m3u8").send();
    (0..8).for_each(|n| _ = master.get(&format!("/{n}.ts")).send().is(200, &noise(n, 50_000)));
    let held = |node: &Node| node.bins().iter().map(|bin| bin["url"].as_str().unwrap()).collect::<String>();
    let mut runs = [held(&one), held(&two)];
    runs.sort();
    assert_eq!(runs, ["/0.ts/1.ts/2.ts/3.ts", "/4.ts/5.ts/6.ts/7.ts"]);
    assert_eq!((held(&master).as_str(), origin.sent() / 50_000), ("/0.ts/a.m3u8", 8));
}

#[test]
fn a_hybrid_master_redirects_to_the_holder_and_carries_on_without_it() {
    let origin = films();
    let [master, mut one, mut two] = with_master(&origin, &["cluster.mode=hybrid"]);
    let location = master.get("/0.mp4").send().header("location").to_owned();
    assert!(
        [&one, &two].iter().any(|node| location == node.url("/0.mp4?vedge=org&vedge_via=master")),
        "{location}"
    );
    for viewer in ["first", "second"] {
        master.get("/0.mp4").by(viewer).play().is(200, &noise(0, 4 * MIB));
    }
    assert_eq!((origin.sent(), master.disk_bytes()), (4 * MIB, 0));
    one.stop(SIGKILL);
    two.stop(SIGKILL);
    master.await_peers(0);
    master.get("/0.mp4").by("first").range("5-").send().is(206, &noise(0, 4 * MIB)[5..]);
}

#[test]
fn an_entry_point_sends_viewers_to_their_own_node_unless_it_is_overloaded() {
    let origin = films();
    let [entry, home] = cluster(&origin, &["cluster.entry=true"]);
    let sent_home = || entry.get("/0.mp4").range("0-0").send().header("location").starts_with(&home.url("/"));
    assert!(!sent_home());
    home.run(&["config", "set", "cluster.networks", "127.0.0.0/8", "cluster.viewers", "1000"]);
    eventually("viewers go home", sent_home);
    entry.get("/1.mp4").play().is(200, &noise(1, 4 * MIB));
    assert!(entry.bin("/1.mp4").is_null());
    home.run(&["config", "set", "cluster.viewers", "2"]);
    let _crowd: Vec<_> =
        (0..5).map(|_| std::net::TcpStream::connect(home.process.address("listen")).unwrap()).collect();
    eventually("viewers stay at the entry", || !sent_home());
}

#[test]
fn a_viewer_sent_on_to_a_layer_keeps_it_when_that_node_dies() {
    let origin = Origin::with("/a.mp4", File::new(&CLIP));
    let [entry, mut home] = cluster(&origin, &["layers.enabled=true"]);
    home.run(&["config", "set", "cluster.networks", "127.0.0.0/8"]);
    entry.run(&["config", "set", "cluster.entry", "true"]);
    let mid = home.get("/a.mp4?vedge=mid").play().body;
    home.squeeze(|| home.layers("/a.mp4") == ["mid", "base"]);
    eventually("viewers go home", || entry.get("/none").send().status == 307);
    entry.await_digest_of(&home);
    entry.get("/a.mp4").range("0-99").play().is(206, &mid[..100]).from("local");
    home.stop(SIGKILL);
    entry.await_peers(0);
    entry.get("/a.mp4").range("100-").play().is(206, &mid[100..]);
}
