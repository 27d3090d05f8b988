//! Nodes helping each other.

use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use nix::sys::signal::{SIGCONT, SIGKILL, SIGSTOP, SIGTERM};

use crate::support::clips::{CLIP, FRAMES, package, play};
use crate::support::cluster::{Link, MEMBER, cluster};
use crate::support::*;

fn film(len: usize) -> (Origin, Vec<u8>) {
    let bytes = noise(1, len);
    (Origin::with("/a.mp4", File::new(&bytes)), bytes)
}

/// A node that is reached through `link`, and one that has joined it.
fn pair_across(link: &Link, origin: &Origin, settings: &[&str]) -> (Node, Node) {
    let behind =
        Node::before(origin, &[&MEMBER[..], &[&format!("cluster.advertise={}", link.address)]].concat());
    link.lead_to(&behind);
    let front = Node::before(
        origin,
        &[&MEMBER[..], &[&format!("cluster.peers={}", link.address)], settings].concat(),
    );
    front.await_peers(1);
    (behind, front)
}

#[test]
fn a_miss_is_served_by_a_peer_with_its_age_and_validators() {
    let bytes = noise(1, 3 * MIB);
    let origin = Origin::with("/a.mp4", File::new(&bytes).cache_control("max-age=5000").header("Age", 1000));
    let [_seed, holder, node] = cluster(&origin, &[]);
    holder.hold("/a.mp4");
    node.await_digest_of(&holder);
    let age_at_holder = || holder.get("/a.mp4").range("0-0").send().header("age").parse::<u64>().unwrap();
    eventually("the copy has aged", || age_at_holder() >= 1002);
    let borrowed = node.get("/a.mp4").range("2000000-").send();
    borrowed.is(206, &bytes[2_000_000..]).from("peer");
    assert!(borrowed.header("age").parse::<u64>().unwrap() >= 1002);
    assert_eq!(borrowed.header("etag"), holder.get("/a.mp4").send().header("etag"));
    node.get("/a.mp4").send().is(200, &bytes).from("peer");
    node.get("/a.mp4").send().is(200, &bytes).from("local");
    assert_eq!(origin.count("/a.mp4"), 1);
    let metrics = node.admin("/metrics").send().text();
    let latency = format!("vedge_peer_latency_seconds{{peer=\"{}\"}}", holder.cluster_address());
    for line in [
        "vedge_peers 2",
        "vedge_requests_total{source=\"peer\",layer=\"org\"} 2",
        "vedge_false_hits_total 0",
        &latency,
    ] {
        assert!(metrics.contains(line), "no `{line}` in\n{metrics}");
    }
}

#[test]
fn a_peers_stale_copy_is_revalidated_before_it_is_served() {
    let (origin, bytes) = film(MIB);
    origin.put("/b.mp4", File::text("old"));
    let [holder, node] = cluster(&origin, &["http.default_ttl=0s"]);
    holder.get("/b.mp4").send();
    holder.hold("/a.mp4");
    node.await_digest_of(&holder);
    origin.put("/b.mp4", File::text("new"));
    node.get("/b.mp4").send().is(200, b"new").from("origin");
    node.get("/a.mp4").send().is(200, &bytes).from("peer");
    assert_eq!((origin.count("/a.mp4"), origin.sent()), (2, bytes.len() + 6));
}

#[test]
fn the_secret_is_required_and_a_wrong_one_gets_nothing() {
    let (origin, _) = film(1000);
    let [mut member] = cluster(&origin, &[]);
    member.hold("/a.mp4");
    let stranger = Node::before(
        &origin,
        &[
            MEMBER[1],
            "cluster.secret=another secret entirely",
            &format!("cluster.peers={}", member.cluster_address()),
        ],
    );
    eventually("the stranger is told why", || stranger.process.log().contains("another `cluster.secret`"));
    stranger.get("/a.mp4").send().from("origin");
    assert!(member.peers_up().is_empty() && stranger.peers_up().is_empty());
    member.stop(SIGTERM);
    let complaint =
        member.fail(1, &["serve", "--listen=127.0.0.1:0", "--admin=127.0.0.1:0", "--cluster=127.0.0.1:0"]);
    assert!(complaint.contains("cluster.secret"), "{complaint}");
}

#[test]
fn content_travels_encrypted_and_a_replay_gets_none() {
    let (origin, bytes) = film(200_000);
    let link = Link::new(Duration::ZERO);
    let (holder, node) = pair_across(&link, &origin, &[]);
    holder.hold("/a.mp4");
    node.await_digest_of(&holder);
    node.get("/a.mp4").send().is(200, &bytes).from("peer");
    let heard = link.heard.lock().unwrap().clone();
    let [request, answer] = heard.iter().find(|[_, answer]| answer.len() > bytes.len()).unwrap();
    assert!(
        !answer.windows(16).any(|run| run == &bytes[5000..5016])
            && !answer.windows(6).any(|run| run == b"/a.mp4")
    );
    let (mut replay, mut replayed) =
        (std::net::TcpStream::connect(holder.cluster_address()).unwrap(), Vec::new());
    replay.write_all(request).unwrap();
    let _reset = replay.read_to_end(&mut replayed);
    assert!(replayed.len() < 2000 && holder.json(&["status"])["lent_bytes"] == bytes.len());
}

#[test]
fn lbcc_skips_a_peer_that_is_slower_than_the_origin_until_the_origin_fails() {
    let origin = Origin::with("/a", File::text("a"));
    let link = Link::new(Duration::from_millis(300));
    let (holder, node) = pair_across(&link, &origin, &["cluster.bias=10ms"]);
    (0..5).for_each(|n| _ = holder.get(&format!("/a?{n}")).send());
    node.await_digest_of(&holder);
    node.get("/a?0").send().from("origin");
    node.run(&["config", "set", "cluster.collaboration", "full"]);
    node.get("/a?1").send().from("peer");
    node.run(&["config", "set", "cluster.collaboration", "none"]);
    node.get("/a?2").send().from("origin");
    node.run(&["config", "unset", "cluster.collaboration"]);
    origin.set_down(true);
    node.get("/a?3").send().is(200, b"a").from("peer");
    node.run(&["config", "set", "cluster.hops", "0"]);
    eventually("the peer is too far", || node.peers_up()[0]["within_hops"] == false);
    assert_eq!(node.get("/a?4").send().status, 502);
}

#[test]
fn a_transfer_outlives_the_death_or_freezing_of_its_peer() {
    let (origin, bytes) = film(48 * MIB);
    for signal in [SIGKILL, SIGSTOP] {
        let [holder, node] = cluster(&origin, &[]);
        holder.hold("/a.mp4");
        node.await_digest_of(&holder);
        let (mut viewer, before) = (node.get("/a.mp4").open(), origin.sent());
        viewer.read_to(MIB);
        holder.process.signal(signal);
        viewer.finish().is(200, &bytes).from("peer");
        assert!((1..bytes.len() - MIB).contains(&(origin.sent() - before)));
    }
}

#[test]
fn a_frozen_peer_is_passed_over_and_taken_back() {
    let origin = Origin::with("/a", File::text("a"));
    let [holder, node] = cluster(&origin, &[]);
    holder.get("/a?1").send();
    holder.hold("/a?2");
    node.await_digest_of(&holder);
    holder.process.freeze();
    node.get("/a?1").send().is(200, b"a").from("origin");
    eventually("gossip gives it up", || node.process.log().contains("a peer is down"));
    holder.process.signal(SIGCONT);
    node.await_peers(1);
    node.get("/a?2").send().from("peer");
}

#[test]
fn damage_on_a_peer_does_not_spread() {
    let (origin, bytes) = film(3 * MIB);
    let [holder, node] = cluster(&origin, &[]);
    holder.hold("/a.mp4");
    node.await_digest_of(&holder);
    std::fs::File::options()
        .write(true)
        .open(&holder.blob_files()[0])
        .unwrap()
        .write_all_at(b"rot", MIB as u64 + 9)
        .unwrap();
    node.get("/a.mp4").send().is(200, &bytes);
}

#[test]
fn a_false_hit_is_counted_and_leads_to_no_other_peer() {
    let (origin, bytes) = film(1000);
    let [mut holder, node] = cluster(&origin, &[]);
    holder.hold("/a.mp4");
    node.await_digest_of(&holder);
    holder.restart(SIGTERM);
    // Its digest shows the blob until it first tries to open it.
    std::fs::remove_file(&holder.blob_files()[0]).unwrap();
    node.await_peers(1);
    node.get("/a.mp4").send().is(200, &bytes).from("origin");
    assert_eq!((node.json(&["status"])["false_hits"].as_u64(), origin.count("/a.mp4")), (Some(1), 2));
}

#[test]
fn a_purge_reaches_every_node_even_one_that_was_down() {
    let origin = Origin::with("/a", File::text("old"));
    origin.put("/kept", File::text("kept"));
    let [seed, mut purger, mut absent] = cluster(&origin, &[]);
    absent.get("/kept").send();
    [&seed, &purger, &absent].into_iter().for_each(|node| node.hold("/a"));
    absent.stop(SIGKILL);
    origin.put("/a", File::text("new"));
    purger.run(&["purge", "/a"]);
    eventually("the seed has purged", || seed.bins().is_empty());
    purger.stop(SIGTERM);
    seed.get("/a").send().is(200, b"new");
    absent.start_again();
    eventually("the absent one has purged", || absent.bin("/a").is_null());
    absent.get("/a").send().is(200, b"new");
    assert!(absent.bin("/kept").is_object() && seed.bin("/a").is_object());

    purger.run(&["purge", "--all"]);
    purger.start_again();
    eventually("a purge on a stopped node has spread", || seed.bins().is_empty() && absent.bins().is_empty());
}

#[test]
fn a_free_viewer_takes_a_peers_best_layer_and_a_subscriber_the_original() {
    let origin = Origin::with("/a.mp4", File::new(&CLIP));
    let [mut holder, node, other] = cluster(&origin, &["layers.enabled=true"]);
    holder.get("/a.mp4").send();
    holder.await_layers("/a.mp4");
    holder.squeeze(|| holder.layers("/a.mp4") == ["mid", "base"]);
    let mid = holder.get("/a.mp4?vedge=mid").play().body;
    node.await_digest_of(&holder);
    assert_eq!(
        node.get("/a.mp4").by("free").range("0-99").play().is(206, &mid[..100]).from("peer").layer(),
        "mid"
    );
    assert_eq!(other.get("/a.mp4?vedge=base").play().from("peer").layer(), "base");
    eventually("a small layer that came whole is kept", || other.layers("/a.mp4") == ["base"]);
    assert_eq!(origin.count("/a.mp4"), 1);
    // A token holds on every node.
    other
        .get("/a.mp4")
        .header("Vedge-Token", holder.token("subscriber"))
        .send()
        .is(200, &CLIP)
        .from("origin");
    holder.stop(SIGKILL);
    node.get("/a.mp4").by("free").range("100-").play().is(206, &mid[100..]);
}

#[test]
fn the_layers_of_segments_are_borrowed_and_not_made_again() {
    let origin = Origin::start();
    origin.put_folder(
        "/v",
        package("-c copy -hls_time 1 -hls_playlist_type vod -hls_segment_type fmp4 main.m3u8").path(),
    );
    let [holder, node] = cluster(&origin, &["layers.enabled=true"]);
    play(&holder.url("/v/main.m3u8?vedge=base"), "first");
    holder.squeeze(|| (0..4).all(|n| !holder.layers(&format!("/v/main{n}.m4s")).contains(&"org")));
    node.await_digest_of(&holder);
    origin.set_down(true);
    assert_eq!(play(&node.url("/v/main.m3u8"), "second").times.len(), FRAMES);
    assert_eq!(node.json(&["status"])["layer_jobs"]["done"], 0);
}
