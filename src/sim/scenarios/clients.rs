//! The papers' library and clients: news in six categories, of which each client asks for one.

use std::sync::Arc;

use super::scenario::Draw;
use crate::sim::random::Random;
use crate::sim::workload::{Act, Event, SimTier, Title, Workload};

const CATEGORIES: u32 = 6;
const CLIENTS: usize = 150;
const SUBSCRIBERS: f64 = 0.4;
const SESSIONS: u32 = 100;
const KB: f64 = 1000.0;

/// Each file's bytes. A category has every sixth file, the most relevant first.
pub struct SimLibrary(pub Vec<u64>);

/// Which node a client goes to.
#[derive(Clone, Copy)]
pub enum Spread {
    Even,
    /// Each node has its own categories, and gets this share of their clients.
    HotSpots(f64),
    /// Each node has one category, which this share of its clients ask for.
    Affinity(f64),
}

pub struct SimClient {
    /// In seconds, as is the viewing time.
    pub arrival: f64,
    pub node: u16,
    pub tier: SimTier,
    pub category: u32,
    pub viewing_time: f64,
    pub bytes_per_second: f64,
}

impl SimLibrary {
    pub fn of_equal_sizes() -> SimLibrary {
        SimLibrary(vec![3000 * KB as u64; 48])
    }

    pub fn of_varied_sizes(draw: Draw) -> SimLibrary {
        let mut random = draw.random();
        SimLibrary((0..41).map(|_| (random.between(2200.0, 5500.0) * KB) as u64).collect())
    }

    pub fn workload(&self, draw: Draw, nodes: u16, spread: Spread) -> Arc<Workload> {
        let mut random = draw.random();
        let session = |_| {
            let clients = clients(&mut random, nodes, spread);
            let mut events: Vec<_> = clients
                .iter()
                .flat_map(|client| self.events(client, &self.plan(client), draw.plans))
                .collect();
            events.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
            events
        };
        Arc::new(Workload::new(&self.0, (0..draw.count(SESSIONS)).map(session).collect()))
    }

    /// As many of the category's files as the client can take in its time, and at least one.
    pub fn plan(&self, client: &SimClient) -> Vec<Title> {
        let mut budget = client.viewing_time * client.bytes_per_second;
        let files = (client.category..self.0.len() as u32).step_by(CATEGORIES as usize);
        let affordable = files.take_while(|&file| {
            budget -= self.0[file as usize] as f64;
            budget >= 0.0 || file == client.category
        });
        affordable.map(Title).collect()
    }

    /// The client announces its plan on arrival, and takes each file when the last has come.
    pub fn events(&self, client: &SimClient, plan: &[Title], announces: bool) -> Vec<Event> {
        let event = |act, seconds, title: Title| {
            let play = Event::play(seconds, title, self.0[title.0 as usize]);
            Event { act, tier: client.tier, node: client.node, ..play }
        };
        let announced =
            plan.iter().filter(|_| announces).map(|&title| event(Act::Announce, client.arrival, title));
        let plays = plan.iter().scan(client.arrival, |seconds, &title| {
            let play = event(if announces { Act::PlayAsPlanned } else { Act::Play }, *seconds, title);
            *seconds += play.bytes as f64 / client.bytes_per_second;
            Some(play)
        });
        announced.chain(plays).collect()
    }
}

/// One session's, with the published distributions.
pub fn clients(random: &mut Random, nodes: u16, spread: Spread) -> Vec<SimClient> {
    let mut arrival = 0.0;
    let client = |_| {
        arrival += f64::from(random.poisson(2.0).min(4));
        let (node, category) = (random.below(nodes.into()), random.below(CATEGORIES));
        let (node, category) = match spread {
            Spread::Even => (node, category),
            Spread::HotSpots(share) => (mostly(random, share, category, nodes.into()), category),
            Spread::Affinity(share) => (node, mostly(random, share, node, CATEGORIES)),
        };
        let usual_time = if random.chance(0.5) { 50.0 } else { 150.0 };
        SimClient {
            arrival,
            node: node as u16,
            tier: if random.chance(SUBSCRIBERS) { SimTier::Subscriber } else { SimTier::Free },
            category,
            viewing_time: random.normal(usual_time, 70.0),
            bytes_per_second: random.normal(180.0, 40.0).max(20.0) * KB,
        }
    };
    (0..CLIENTS).map(client).collect()
}

/// One of `count`: `favourite` for a `share` of the draws, and otherwise any other.
fn mostly(random: &mut Random, share: f64, favourite: u32, count: u32) -> u32 {
    let offset = if random.chance(share) { 0 } else { 1 + random.below(count - 1) };
    (favourite + offset) % count
}
