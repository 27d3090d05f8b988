//! Grouping viewers who can share a plan: by arrival, then by preference, then by limits.

use std::time::Duration;

use super::planner::PlanGoal;

/// Every member's preference has at least this cosine with its cluster's centre.
const LIKENESS: f64 = 0.97;
/// No member's limit is more than this many times the group's.
const SPREAD: f64 = 1.15;
const ROUNDS: usize = 10;

/// The first stage. Times count from any fixed moment.
#[derive(Default)]
pub struct BatchWindow {
    last: Option<(Duration, u64)>,
    closes: Duration,
}

impl BatchWindow {
    /// When to plan for a viewer who comes `now`. One who comes after a quiet `length`, or only
    /// after themselves, does not wait, unless the window is `fixed`.
    pub fn arrive(&mut self, now: Duration, viewer: u64, length: Duration, fixed: bool) -> Duration {
        let last = self.last.replace((now, viewer));
        let in_company = last.is_some_and(|(then, who)| who != viewer && now.saturating_sub(then) < length);
        if self.closes <= now && (in_company || fixed) {
            self.closes = now.saturating_add(length);
        }
        self.closes.max(now)
    }
}

pub struct ViewerGroup {
    /// Places among the requests.
    pub members: Vec<usize>,
    /// Their mean preference, within the limits of them all.
    pub request: PlanGoal,
}

/// The second and third stages, on the requests of one window.
pub fn group(requests: &[&PlanGoal]) -> Vec<ViewerGroup> {
    let clusters = by_preference(requests).into_iter().flat_map(|members| by_limits(requests, members));
    let group = |members: Vec<usize>| {
        let first = requests[members[0]];
        let limits = members.iter().fold(first.limits, |least, &member| least.min(requests[member].limits));
        let preferences = || members.iter().map(|&member| &requests[member].preference);
        // Averaging equal numbers can change their last bit.
        let alike = preferences().all(|preference| *preference == first.preference);
        let preference = if alike { first.preference.clone() } else { mean(preferences()) };
        ViewerGroup { members, request: PlanGoal { preference, limits } }
    };
    clusters.map(group).collect()
}

/// Spherical k-means. Centres are seeded farthest first until everyone is near one, which sets k.
fn by_preference(requests: &[&PlanGoal]) -> Vec<Vec<usize>> {
    let points: Vec<Vec<f64>> = requests.iter().map(|request| unit(request.preference.clone())).collect();
    let (mut homes, mut likeness) = (vec![0; points.len()], vec![f64::NEG_INFINITY; points.len()]);
    let mut count = 0;
    while let Some(seed) = (0..points.len()).min_by(|&a, &b| likeness[a].total_cmp(&likeness[b]))
        && likeness[seed] < LIKENESS
    {
        for (at, point) in points.iter().enumerate() {
            let near = if at == seed { 1.0 } else { cosine(point, &points[seed]) };
            if near > likeness[at] {
                (homes[at], likeness[at]) = (count, near);
            }
        }
        count += 1;
    }
    let clusters = |homes: &[usize]| {
        let members = |home| (0..homes.len()).filter(|&at| homes[at] == home).collect::<Vec<_>>();
        (0..count).map(members).filter(|members| !members.is_empty()).collect::<Vec<_>>()
    };
    for _ in 0..ROUNDS {
        let centre = |members: &Vec<usize>| unit(mean(members.iter().map(|&at| &points[at])));
        let centres: Vec<Vec<f64>> = clusters(&homes).iter().map(centre).collect();
        let nearest = |point: &Vec<f64>| {
            let cosines = centres.iter().map(|centre| cosine(point, centre)).enumerate();
            cosines
                .max_by(|a, b| a.1.total_cmp(&b.1))
                .filter(|(_, near)| *near >= LIKENESS)
                .map(|(home, _)| home)
        };
        match points.iter().map(nearest).collect::<Option<Vec<usize>>>() {
            Some(moved) if moved != homes => homes = moved,
            _ => break,
        }
    }
    clusters(&homes)
}

/// Complete linkage, shortest programme first: one joins a group only if close to all its members.
fn by_limits(requests: &[&PlanGoal], mut members: Vec<usize>) -> Vec<Vec<usize>> {
    members.sort_by(|&a, &b| requests[a].limits.seconds.total_cmp(&requests[b].limits.seconds));
    let close = |a: usize, b: usize| {
        let mut limits = requests[a].limits.to_array().into_iter().zip(requests[b].limits.to_array());
        limits.all(|(a, b)| a.max(b) <= a.min(b) * SPREAD)
    };
    let mut groups: Vec<Vec<usize>> = Vec::new();
    for member in members {
        match groups.iter_mut().find(|group| group.iter().all(|&other| close(member, other))) {
            Some(group) => group.push(member),
            None => groups.push(vec![member]),
        }
    }
    groups
}

/// Of two unit vectors.
fn cosine(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn unit(mut vector: Vec<f64>) -> Vec<f64> {
    let length = cosine(&vector, &vector).sqrt().max(f64::MIN_POSITIVE);
    vector.iter_mut().for_each(|part| *part /= length);
    vector
}

fn mean<'a>(vectors: impl ExactSizeIterator<Item = &'a Vec<f64>>) -> Vec<f64> {
    let (count, mut sum) = (vectors.len() as f64, Vec::new());
    for vector in vectors {
        sum.resize(vector.len(), 0.0);
        sum.iter_mut().zip(vector).for_each(|(sum, part)| *sum += part / count);
    }
    sum
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::personalize::PlanLimits;

    #[test]
    fn only_viewers_in_company_wait_unless_the_window_is_fixed() {
        let served = |fixed, arrivals: &[(u64, u64)]| {
            let (mut window, length) = (BatchWindow::default(), Duration::from_secs(3));
            let serve =
                |&(now, viewer)| window.arrive(Duration::from_secs(now), viewer, length, fixed).as_secs();
            arrivals.iter().map(serve).collect::<Vec<_>>()
        };
        let arrivals = [(0, 1), (1, 1), (2, 2), (4, 3), (20, 4)];
        assert_eq!(served(false, &arrivals), [0, 1, 5, 5, 20]);
        assert_eq!(served(true, &arrivals), [3, 3, 3, 7, 23]);
    }

    #[test]
    fn a_group_has_like_tastes_and_limits_and_exceeds_nobodys() {
        let request = |preference: [f64; 2], seconds, kbps, bytes| PlanGoal {
            preference: preference.into(),
            limits: PlanLimits { seconds, kbps, bytes, battery: f64::INFINITY },
        };
        let requests = [
            request([1.0, 0.0], 120.0, 800.0, f64::INFINITY),
            request([0.0, 1.0], 120.0, 800.0, f64::INFINITY),
            request([0.9, 0.1], 110.0, 900.0, f64::INFINITY),
            request([1.0, 0.0], 300.0, 800.0, f64::INFINITY),
            request([1.0, 0.0], 120.0, 800.0, 1e6),
            request([0.0, 0.0], 120.0, 800.0, f64::INFINITY),
        ];
        let mut groups = group(&requests.each_ref());
        groups.sort_by_key(|group| group.members.iter().copied().min());
        let members: Vec<&[usize]> = groups.iter().map(|group| &group.members[..]).collect();
        assert_eq!(members, [&[2, 0][..], &[1], &[3], &[4], &[5]]);
        assert_eq!(groups[0].request, request([0.95, 0.05], 110.0, 800.0, f64::INFINITY));
    }
}
