//! The problem, and the best solution that has been found so far.

/// Values closer than this are equal. Sums of a few thousand of them stray far less.
pub const TOLERANCE: f64 = 1e-7;

#[derive(Clone, Debug)]
pub struct Item {
    pub value: f64,
    /// One for each limit. They are whole numbers and not negative, so their sums are exact.
    pub costs: Vec<f64>,
}

/// No group is empty. One that may be left out has an item that is worth and costs nothing.
#[derive(Clone, Debug)]
pub struct Problem {
    pub limits: Vec<f64>,
    pub groups: Vec<Vec<Item>>,
}

/// The best solution so far.
#[derive(Default)]
pub struct Incumbent(pub Option<Solution>);

impl Incumbent {
    /// What a solution must exceed to be better.
    pub fn bar(&self) -> f64 {
        self.0.as_ref().map_or(f64::NEG_INFINITY, |best| best.value + TOLERANCE)
    }

    /// Takes `picks` if they fit and are better.
    pub fn offer(&mut self, problem: &Problem, picks: Vec<usize>) {
        let value = problem.value(&picks);
        if value > self.bar() && problem.room(&picks).iter().all(|&room| room >= 0.0) {
            self.0 = Some(Solution { picks, value, optimal: false });
        }
    }
}

impl Problem {
    pub fn value(&self, picks: &[usize]) -> f64 {
        self.picked(picks).map(|item| item.value).sum()
    }

    /// What `picks` leave of each limit.
    pub fn room(&self, picks: &[usize]) -> Vec<f64> {
        let mut room = self.limits.clone();
        self.picked(picks).for_each(|item| add(&mut room, -1.0, &item.costs));
        room
    }

    fn picked(&self, picks: &[usize]) -> impl Iterator<Item = &Item> {
        self.groups.iter().zip(picks).map(|(group, &pick)| &group[pick])
    }
}

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

pub fn add(sums: &mut [f64], factor: f64, terms: &[f64]) {
    sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += factor * term);
}

#[derive(Clone, Debug)]
pub struct Solution {
    /// The place of the item taken from each group.
    pub picks: Vec<usize>,
    pub value: f64,
    /// Whether it is proved that no solution is worth more.
    pub optimal: bool,
}
