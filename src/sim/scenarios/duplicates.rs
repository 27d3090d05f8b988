//! Popular videos that come under several URLs, cached by URL or once for all.

use std::sync::Arc;

use foldhash::HashMap;

use super::modern::TitlePool;
use super::scenario::{Draw, Scenario};
use crate::policy::Policy;
use crate::sim::site::{Case, Experiment, Site};
use crate::sim::workload::{Act, Event, Title, Workload};

const VIDEOS: u32 = 7300;
/// 27% of all the URLs.
const COPIES: u32 = 2700;
const MOST_URLS: usize = 8;
const PLAYS: u32 = 200_000;
const SECONDS_APART: f64 = 1.0;
/// The share of a copy's plays after which it is taken down, to come back under a new URL.
const TAKEN_DOWN: f64 = 0.002;

pub const SCENARIO: Scenario =
    Scenario { name: "duplicates", about: "10,000 URLs of which 27% are copies, merged or not", build };

fn build(draw: Draw) -> Experiment {
    let mut random = draw.random();
    let mut catalogue = TitlePool::new(&mut random, VIDEOS);
    let plays = catalogue.plays(&mut random, draw.count(PLAYS), SECONDS_APART);
    // A video is copied as often as it is watched, up to a few times.
    let mut urls: Vec<Vec<Title>> = (0..VIDEOS).map(|video| vec![Title(video)]).collect();
    let (mut sizes, mut copies) = (catalogue.sizes.clone(), HashMap::default());
    while copies.len() < COPIES as usize {
        let video = catalogue.draw(&mut random);
        if urls[video.0 as usize].len() < MOST_URLS {
            let copy = Title(sizes.len() as u32);
            urls[video.0 as usize].push(copy);
            sizes.push(sizes[video.0 as usize]);
            copies.insert(copy, video);
        }
    }
    let mut events = Vec::new();
    for play in plays {
        let urls = &mut urls[play.title.0 as usize];
        let choice = random.below(urls.len() as u32) as usize;
        events.push(Event { title: urls[choice], ..play });
        if choice > 0 && random.chance(TAKEN_DOWN) {
            events.push(Event { act: Act::Replace, title: urls[choice], ..play });
            urls[choice] = Title(VIDEOS + copies.len() as u32);
            copies.insert(urls[choice], play.title);
        }
    }
    let workload = Arc::new(Workload { copies, ..Workload::new(&sizes, vec![events]) });
    Experiment {
        cases: vec![
            Case::new("merged", Site { merges_copies: true, ..Site::of(1) }, &workload),
            Case::new("by-url", Site::of(1), &workload),
        ],
        capacities: vec![1.0, 5.0, 25.0, 100.0],
        policies: vec![
            Policy::Nccs,
            Policy::IbrLfu,
            Policy::IbrLru,
            Policy::Gdsf,
            Policy::Lfu,
            Policy::Lru,
            Policy::Fifo,
        ],
        layers: vec![false],
    }
}
