//! A programme as a knapsack: at most one version of each segment, within the viewer's limits.

use super::mmkp::{Item, Problem, TOLERANCE};
use super::request::PlanLimits;

/// A segment's news is taken to lie in this many equal parts, the k-th with 1/k of the first's.
const PARTS: f64 = 10.0;
/// A resident version counts for this much more, so it wins among plans that are within 2%.
const RESIDENT_BONUS: f64 = 1.02;
/// Ordinary playback, by which a battery's time is stated, is at this rate in kbit/s.
const ORDINARY_KBPS: f64 = 800.0;
/// The part of its drain that is the screen's. The radio and the decoder go by the bytes.
const SCREEN_SHARE: f64 = 0.7;

/// A segment, as the planner sees it.
#[derive(Clone, Debug)]
pub struct SegmentOffer {
    /// A place in every preference.
    pub term: usize,
    /// By level: the whole segment, and then its summaries.
    pub versions: Vec<Cost>,
}

#[derive(Clone, Copy, Debug)]
pub struct Cost {
    pub millis: u64,
    pub bytes: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PlanGoal {
    /// How relevant each term is.
    pub preference: Vec<f64>,
    pub limits: PlanLimits,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Pick {
    /// A place among the offers.
    pub segment: usize,
    pub level: usize,
}

#[derive(Clone, Debug)]
pub struct Plan {
    /// The most relevant first, and else in the library's order.
    pub picks: Vec<Pick>,
    /// Whether it is proved that no plan is worth more.
    pub optimal: bool,
}

impl Cost {
    pub fn kbps(self) -> f64 {
        self.bytes as f64 * 8.0 / self.millis as f64
    }

    /// In milliseconds of ordinary playback.
    fn drain(self) -> f64 {
        (self.millis as f64 * (SCREEN_SHARE + (1.0 - SCREEN_SHARE) * self.kbps() / ORDINARY_KBPS)).ceil()
    }
}

impl PlanGoal {
    /// Links that can carry everything are made equal, so that their viewers can share a plan.
    pub fn new(preference: Vec<f64>, limits: PlanLimits, offers: &[SegmentOffer]) -> PlanGoal {
        let fastest =
            offers.iter().flat_map(|offer| &offer.versions).map(|cost| cost.kbps()).fold(0.0, f64::max);
        PlanGoal { preference, limits: PlanLimits { kbps: limits.kbps.min(fastest), ..limits } }
    }

    /// The segment's relevance, times the share of a Zipf distribution that the version's length covers.
    pub fn value(&self, offers: &[SegmentOffer], Pick { segment, level }: Pick) -> f64 {
        let SegmentOffer { term, versions } = &offers[segment];
        let length = versions[level].millis as f64 / versions[0].millis as f64;
        self.preference[*term] * (PARTS * length).ln_1p() / PARTS.ln_1p()
    }

    /// `out_of_time` is given the part of the time that the search in hand may have used up.
    pub fn plan(
        &self,
        offers: &[SegmentOffer],
        is_resident: impl Fn(Pick) -> bool,
        mut out_of_time: impl FnMut(f64) -> bool,
    ) -> Plan {
        let choices = self.choices(offers);
        let plain = self.problem(offers, &choices);
        let mut biased = plain.clone();
        let mut any_resident = false;
        for (items, choices) in biased.groups.iter_mut().zip(&choices) {
            for (item, _) in items.iter_mut().zip(choices).filter(|(_, pick)| is_resident(**pick)) {
                item.value *= RESIDENT_BONUS;
                any_resident = true;
            }
        }
        let share = if any_resident { 0.5 } else { 1.0 };
        let nothing = choices.iter().map(Vec::len).collect();
        let Some(best) = plain.solve(Some(nothing), &mut || out_of_time(share)) else {
            return Plan { picks: Vec::new(), optimal: false };
        };
        let near = any_resident.then(|| biased.solve(Some(best.picks.clone()), &mut || out_of_time(1.0)));
        let places = near.flatten().map_or(best.picks, |near| near.picks);

        let mut picks: Vec<Pick> =
            choices.iter().zip(&places).filter_map(|(picks, &at)| picks.get(at).copied()).collect();
        let relevance = |pick: &Pick| self.preference[offers[pick.segment].term];
        picks.sort_by(|a, b| relevance(b).total_cmp(&relevance(a)));
        Plan { picks, optimal: best.optimal && plain.value(&places) >= best.value - TOLERANCE }
    }

    /// The versions of each wanted segment that could be taken alone. A link that cannot carry one
    /// as fast as it plays would stall, however light the rest is.
    fn choices(&self, offers: &[SegmentOffer]) -> Vec<Vec<Pick>> {
        let limits = self.summed_limits();
        let fits = |cost: Cost| {
            cost.kbps() <= self.limits.kbps
                && summed_costs(cost).iter().zip(limits).all(|(&cost, limit)| cost <= limit)
        };
        let wanted = offers.iter().enumerate().filter(|(_, offer)| self.preference[offer.term] > 0.0);
        let choices = wanted.map(|(segment, offer)| {
            let levels = (0..offer.versions.len()).filter(|&level| fits(offer.versions[level]));
            levels.map(|level| Pick { segment, level }).collect::<Vec<_>>()
        });
        choices.filter(|picks| !picks.is_empty()).collect()
    }

    /// Each group ends in the item that leaves its segment out.
    fn problem(&self, offers: &[SegmentOffer], choices: &[Vec<Pick>]) -> Problem {
        let limits = self.summed_limits();
        // A limit that the time and the rate already keep is one dimension less to search.
        let binds = [true, limits[1] < limits[0] * self.limits.kbps / 8.0, limits[2].is_finite()];
        let binding = |amounts: [f64; 3]| {
            amounts.into_iter().zip(binds).filter(|(_, binds)| *binds).map(|(amount, _)| amount).collect()
        };
        let item = |&pick: &Pick| Item {
            value: self.value(offers, pick),
            costs: binding(summed_costs(offers[pick.segment].versions[pick.level])),
        };
        let group = |picks: &Vec<Pick>| {
            picks.iter().map(item).chain([Item { value: 0.0, costs: binding([0.0; 3]) }]).collect()
        };
        Problem { limits: binding(limits), groups: choices.iter().map(group).collect() }
    }

    fn summed_limits(&self) -> [f64; 3] {
        // 4.8 s comes to a hair under 4800 ms.
        let millis = |seconds: f64| (seconds * 1000.0 + 1e-6).floor();
        [millis(self.limits.seconds), self.limits.bytes.floor(), millis(self.limits.battery)]
    }
}

fn summed_costs(cost: Cost) -> [f64; 3] {
    [cost.millis as f64, cost.bytes as f64, cost.drain()]
}

#[cfg(test)]
mod tests {
    use super::*;

    const OPEN: PlanLimits =
        PlanLimits { seconds: 30.0, kbps: 1000.0, bytes: f64::INFINITY, battery: f64::INFINITY };

    /// 30 s at 800 kbit/s, 10 s at 400 and 3 s at 200.
    fn offer(term: usize) -> SegmentOffer {
        let versions = [(30_000, 3_000_000), (10_000, 500_000), (3_000, 75_000)];
        SegmentOffer { term, versions: versions.map(|(millis, bytes)| Cost { millis, bytes }).into() }
    }

    fn plan(
        preference: [f64; 2],
        limits: PlanLimits,
        resident: &[(usize, usize)],
    ) -> (Vec<(usize, usize)>, bool) {
        let request = PlanGoal { preference: preference.into(), limits };
        let is_resident = |pick: Pick| resident.contains(&(pick.segment, pick.level));
        let plan = request.plan(&[offer(0), offer(1)], is_resident, |_| false);
        (plan.picks.iter().map(|pick| (pick.segment, pick.level)).collect(), plan.optimal)
    }

    #[test]
    fn two_summaries_beat_one_whole_segment_and_the_unwanted_is_left_out() {
        assert_eq!(plan([0.9, 1.0], OPEN, &[]), (vec![(1, 1), (0, 1)], true));
        assert_eq!(plan([0.0, 1.0], PlanLimits { seconds: 600.0, ..OPEN }, &[]), (vec![(1, 0)], true));
    }

    #[test]
    fn each_limit_binds() {
        let levels = |limits| plan([1.0, 0.9], limits, &[]).0;
        assert_eq!(levels(PlanLimits { kbps: 300.0, ..OPEN }), [(0, 2), (1, 2)]);
        assert_eq!(levels(PlanLimits { bytes: 600_000.0, ..OPEN }), [(0, 1), (1, 2)]);
        assert_eq!(levels(PlanLimits { battery: 9.0, ..OPEN }), [(0, 1)]);
        assert_eq!(levels(PlanLimits { seconds: 2.0, ..OPEN }), []);
    }

    #[test]
    fn what_is_resident_wins_only_among_near_equals_and_optimal_owns_up() {
        let one = PlanLimits { seconds: 3.0, ..OPEN };
        assert_eq!(plan([1.0, 1.0], one, &[(1, 2)]), (vec![(1, 2)], true));
        assert_eq!(plan([1.0, 0.99], one, &[(1, 2)]), (vec![(1, 2)], false));
        assert_eq!(plan([1.0, 0.9], one, &[(1, 2)]), (vec![(0, 2)], true));
    }
}
