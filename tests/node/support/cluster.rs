//! Nodes that have joined each other on loopback, and a link that can be tapped and slowed.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use serde_json::Value;

use super::{Node, Origin, eventually};

/// A busy test machine must not make a peer look slower than the origin.
pub const MEMBER: [&str; 3] =
    ["cluster.secret=a secret for tests only", "cluster.listen=127.0.0.1:0", "cluster.bias=5s"];

/// Each is given only the first as its peer. With layers off, unless `settings` say otherwise.
pub fn cluster<const N: usize>(origin: &Origin, settings: &[&str]) -> [Node; N] {
    let mut peers = "cluster.peers=".to_owned();
    let nodes = std::array::from_fn(|place| {
        let mut node = Node::before(origin, &[&MEMBER[..], &[&peers], settings].concat());
        node.set_at_next_start(&format!("cluster.listen={}", node.cluster_address()));
        if place == 0 {
            peers += &node.cluster_address().to_string();
        }
        node
    });
    nodes.iter().for_each(|node| node.await_peers(N - 1));
    nodes
}

impl Node {
    pub fn cluster_address(&self) -> SocketAddr {
        self.process.address("cluster")
    }

    pub fn peers_up(&self) -> Vec<Value> {
        let status = self.json(&["status"]);
        status["peers"].as_array().unwrap().iter().filter(|peer| peer["up"] == true).cloned().collect()
    }

    #[track_caller]
    pub fn await_peers(&self, count: usize) {
        eventually("the peers are up", || self.peers_up().len() == count);
    }

    pub fn hold(&self, target: &str) {
        assert_eq!(self.get(target).send().status, 200);
        self.await_whole(target);
    }

    /// Waits until this node knows all that `holder` now has. Behind a [`Link`], that must be its only peer.
    #[track_caller]
    pub fn await_digest_of(&self, holder: &Node) {
        eventually("the digest has arrived", || {
            let (sent, peers) = (holder.json(&["status"])["digest_sequence"].clone(), self.peers_up());
            let is_holder =
                |peer: &&Value| peers.len() == 1 || peer["address"] == holder.cluster_address().to_string();
            sent.is_u64() && peers.iter().find(is_holder).is_some_and(|peer| peer["digest_sequence"] == sent)
        });
    }
}

/// Stands in front of a node's cluster port.
#[derive(Clone)]
pub struct Link {
    pub address: SocketAddr,
    to: Arc<OnceLock<SocketAddr>>,
    /// What each caller sent, and what came back.
    pub heard: Arc<Mutex<Vec<[Vec<u8>; 2]>>>,
}

impl Link {
    pub fn new(delay: Duration) -> Link {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let link =
            Link { address: listener.local_addr().unwrap(), to: Arc::default(), heard: Arc::default() };
        let serving = link.clone();
        std::thread::spawn(move || {
            listener.incoming().flatten().for_each(|caller| _ = serving.join(caller, delay))
        });
        link
    }

    pub fn lead_to(&self, node: &Node) {
        self.to.set(node.cluster_address()).unwrap();
    }

    fn join(&self, caller: TcpStream, delay: Duration) -> Option<()> {
        let callee = TcpStream::connect(self.to.get()?).ok()?;
        let mut heard = self.heard.lock().unwrap();
        let call = heard.len();
        heard.push(Default::default());
        let ways =
            [(caller.try_clone().ok()?, callee.try_clone().ok()?, delay), (callee, caller, Duration::ZERO)];
        for (way, (mut from, mut to, delay)) in ways.into_iter().enumerate() {
            let (heard, mut buffer) = (self.heard.clone(), vec![0; 65_536]);
            to.set_nodelay(true).ok()?;
            std::thread::spawn(move || {
                while let Ok(len @ 1..) = from.read(&mut buffer) {
                    std::thread::sleep(delay);
                    heard.lock().unwrap()[call][way].extend(&buffer[..len]);
                    let _ = to.write_all(&buffer[..len]);
                }
                to.shutdown(Shutdown::Both)
            });
        }
        Some(())
    }
}
