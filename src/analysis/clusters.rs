//! Key frames in levels from coarse to fine, by Ward's method among neighbours in time.

use std::ops::Range;

use super::glimpse::{Glimpse, shrink};
use super::picture::Size;
use super::summary::KeyFrameCluster;

/// The coarsest level fits a phone's screen.
const COARSEST: usize = 6;
/// Each level has about this many times the clusters of the one before.
const FAN_OUT: usize = 4;
/// Key frames of one shot come together before those of two, unless they differ this much more.
const SAME_SHOT: f32 = 0.05;
/// A face of a third of the picture makes up for this much distance from its cluster's middle.
const FACE_WORTH: f32 = 3.0 * 30.0;

const GRID: Size = Size { width: 4, height: 4 };

/// Y, Cb and Cr on a coarse grid.
#[derive(Clone, Copy)]
pub struct Appearance([f32; 3 * GRID.area()]);

impl Appearance {
    pub fn of(glimpse: &Glimpse) -> Appearance {
        let planes =
            [&glimpse.luma, &glimpse.chroma[0], &glimpse.chroma[1]].map(|plane| shrink(plane.view(), GRID));
        Appearance(std::array::from_fn(|at| planes[at / GRID.area()].data[at % GRID.area()].into()))
    }

    fn mean_square(&self, other: &Appearance) -> f32 {
        self.0.iter().zip(other.0).map(|(a, b)| (a - b).powi(2)).sum::<f32>() / self.0.len() as f32
    }
}

/// A key frame.
pub struct ClusterItem {
    pub look: Appearance,
    pub shot: usize,
    /// That of its faces.
    pub merit: f32,
}

struct Group {
    members: Range<usize>,
    middle: Appearance,
    /// What joining it to the next would add to the spread.
    cost: f32,
}

pub fn levels(items: &[ClusterItem]) -> Vec<Vec<KeyFrameCluster>> {
    let alone =
        |(at, item): (usize, &ClusterItem)| Group { members: at..at + 1, middle: item.look, cost: 0.0 };
    let mut groups: Vec<_> = items.iter().enumerate().map(alone).collect();
    (0..groups.len()).for_each(|at| price(&mut groups, at, items));
    let mut levels = vec![level(&groups, items, &[])];
    while groups.len() > if levels.len() == 1 { 1 } else { COARSEST } {
        // A short video's coarse level should still show most of it.
        let goal = groups.len().div_ceil(FAN_OUT).max(groups.len().div_ceil(2).min(COARSEST));
        while groups.len() > goal {
            let at =
                (0..groups.len()).min_by(|&a, &b| groups[a].cost.total_cmp(&groups[b].cost)).unwrap_or(0);
            let (next, group) = (groups.remove(at + 1), &mut groups[at]);
            group.members.end = next.members.end;
            let share = next.members.len() as f32 / group.members.len() as f32;
            group
                .middle
                .0
                .iter_mut()
                .zip(next.middle.0)
                .for_each(|(ours, theirs)| *ours += (theirs - *ours) * share);
            (at.saturating_sub(1)..=at).for_each(|at| price(&mut groups, at, items));
        }
        levels.insert(0, level(&groups, items, &levels[0]));
    }
    levels
}

fn price(groups: &mut [Group], at: usize, items: &[ClusterItem]) {
    /// Keeps a run of equal pictures from becoming one huge cluster.
    const LEAST: f32 = 25.0;
    groups[at].cost = groups.get(at + 1).map_or(f32::INFINITY, |next| {
        let (ours, theirs) = (groups[at].members.len() as f32, next.members.len() as f32);
        let one_shot = items[next.members.start - 1].shot == items[next.members.start].shot;
        let spread = (groups[at].middle.mean_square(&next.middle) + LEAST) * ours * theirs / (ours + theirs);
        spread * if one_shot { SAME_SHOT } else { 1.0 }
    });
}

/// Each representative is also that of one of the `finer` clusters, so it is still there after drilling down.
fn level(groups: &[Group], items: &[ClusterItem], finer: &[KeyFrameCluster]) -> Vec<KeyFrameCluster> {
    let cluster = |group: &Group| {
        let before = |member: usize| finer.partition_point(|cluster| cluster.representative < member);
        let children = before(group.members.start)..before(group.members.end);
        let worth =
            |at: &usize| FACE_WORTH * items[*at].merit - items[*at].look.mean_square(&group.middle).sqrt();
        let candidates = finer[children.clone()].iter().rev().map(|child| child.representative);
        KeyFrameCluster {
            representative: candidates
                .max_by(|a, b| worth(a).total_cmp(&worth(b)))
                .unwrap_or(group.members.start),
            members: group.members.clone().collect(),
            children: children.collect(),
        }
    };
    groups.iter().map(cluster).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn item(shot: usize, shade: f32, merit: f32) -> ClusterItem {
        ClusterItem { look: Appearance([shade; _]), shot, merit }
    }

    #[test]
    fn similar_neighbours_cluster_and_the_one_with_a_face_stands_for_them() {
        let levels =
            levels(&[item(0, 20.0, 0.0), item(1, 200.0, 0.0), item(2, 190.0, 0.0), item(3, 180.0, 0.3)]);
        let coarse: Vec<_> =
            levels[0].iter().map(|cluster| (cluster.representative, &cluster.members[..])).collect();
        assert_eq!(coarse, [(0, &[0][..]), (3, &[1, 2, 3])]);
    }

    #[test]
    fn each_level_of_a_long_film_splits_the_one_before() {
        let items: Vec<_> = (0..900).map(|at| item(at / 2, (at * at % 251) as f32, 0.0)).collect();
        let levels = levels(&items);
        assert_eq!(levels.iter().map(Vec::len).collect::<Vec<_>>(), [6, 15, 57, 225, 900]);
        for (coarse, fine) in levels.iter().zip(&levels[1..]) {
            for cluster in coarse {
                assert!(cluster.children.iter().flat_map(|&child| &fine[child].members).eq(&cluster.members));
                assert!(cluster.members.contains(&cluster.representative));
            }
        }
    }
}
