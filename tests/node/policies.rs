//! The choice of replacement policy.

use nix::sys::signal::SIGTERM;

use crate::support::*;

const POLICIES: [&str; 12] = [
    "nccs-paper",
    "ncc",
    "fifo",
    "lru",
    "lfu",
    "gds",
    "gdsf",
    "lru-k",
    "ibr-lfu",
    "ibr-lru",
    "s3-fifo",
    "nccs",
];

fn url(title: usize) -> String {
    format!("/{title}.mp4")
}

/// A node that holds titles of these sizes in KiB, each play by a viewer of its own.
fn played(sizes: &[usize], plays: &[usize]) -> (Origin, Node) {
    let origin = Origin::start();
    for (title, size) in sizes.iter().enumerate() {
        origin.put(&url(title), File::new(&noise(title as u8, size * 1024)));
    }
    let node = Node::before(&origin, &[]);
    for (viewer, &title) in plays.iter().enumerate() {
        node.get(&url(title)).by(viewer).send();
        node.await_whole(&url(title));
    }
    (origin, node)
}

fn first_to_go(node: &Node, titles: usize) -> Option<usize> {
    node.squeeze(|| node.bins().len() < titles);
    (0..titles).find(|&title| node.bin(&url(title)).is_null())
}

#[test]
fn every_policy_takes_over_the_cache_and_keeps_to_the_capacity() {
    let (origin, node) = played(&[100; 2], &[0, 1]);
    node.run(&["config", "set", "capacity", "350KiB"]);
    for (turn, policy) in POLICIES.into_iter().enumerate() {
        let before = node.bins();
        node.run(&["config", "set", "policy", policy]);
        assert_eq!(node.json(&["status"])["policy"], policy);
        for bin in before {
            node.get(bin["url"].as_str().unwrap()).send().from("local");
        }
        let bytes = noise(2 + turn as u8, 100 * 1024);
        origin.put(&url(2 + turn), File::new(&bytes));
        node.get(&url(2 + turn)).send().is(200, &bytes);
        node.await_whole(&url(2 + turn));
        assert_eq!(node.bins().len(), 3, "{policy}");
    }
    assert!(node.fail(2, &["config", "set", "policy", "s3fifo"]).contains("`s3-fifo`"));
}

#[test]
fn a_new_policy_goes_by_what_happened_before_it_and_before_a_restart() {
    for (policy, victim) in [("fifo", 0), ("lru", 1), ("lfu", 2), ("gds", 3)] {
        let (_origin, mut node) = played(&[20, 20, 20, 400], &[0, 1, 1, 2, 3, 3, 0]);
        node.restart(SIGTERM);
        node.run(&["config", "set", "policy", policy]);
        assert_eq!(first_to_go(&node, 4), Some(victim), "{policy}");
    }
}

#[test]
fn thrift_keeps_the_title_that_saves_most_bytes() {
    for (thrift, victim) in [("0", 0), ("100", 1)] {
        let (_origin, node) = played(&[400, 20], &[0, 0, 1]);
        node.run(&["config", "set", "policy.thrift", thrift]);
        assert_eq!(first_to_go(&node, 2), Some(victim));
    }
}
