//! When and where to look for faces.
//!
//! One search of a whole picture costs about as much as making the layers of six frames. So each
//! frame earns a few pixels of searching, which are spent on new shots first, and then on those
//! parts of the picture that have changed.

use crate::analysis::glimpse::{Glimpse, SIZE};
use crate::analysis::picture::{Plane, Region, Size};

/// The part of a picture that each frame earns.
const EARNINGS: f32 = 1.0 / 60.0;
/// In whole pictures: the most that can be saved, and the debt at which a new shot gets only a
/// coarse search, or none.
const SAVINGS: f32 = 1.5;
const COARSE_DEBT: f32 = -0.25;
const FULL_DEBT: f32 = -1.5;
/// A coarse search sees this many pixels along the shorter side, and so faces of a sixth of it.
const COARSE_SIDE: f32 = 240.0;
/// Seconds from one search to the next, and from one at full size to the next.
const INTERVAL: f32 = 0.4;
const FINE_INTERVAL: f32 = 8.0;
/// A cell of a glimpse has changed when its pixels have by this much, on average.
const CELL: usize = 4;
const CHANGED: usize = 8;

pub struct Search {
    pub region: Region,
    pub scale: f32,
}

pub struct SearchSchedule {
    size: Size,
    /// Seconds from one frame to the next.
    period: f32,
    credit: f32,
    since_any: f32,
    since_fine: f32,
    /// The glimpse at the last search.
    searched: Plane,
}

/// What is known of the frame that may be searched.
#[derive(Clone, Copy)]
pub enum SearchReason {
    /// It is the first fit frame of a shot. One search of a `still` one lasts for all its frames.
    NewShot {
        still: bool,
    },
    Fit,
    /// It is blurred, or in a transition.
    Unfit,
}

impl SearchSchedule {
    pub fn new(size: Size, period: f32) -> SearchSchedule {
        SearchSchedule {
            size,
            period,
            credit: -COARSE_DEBT,
            since_any: 0.0,
            since_fine: 0.0,
            searched: Plane::new(SIZE),
        }
    }

    /// Call it once for each frame.
    pub fn next(&mut self, glimpse: &Glimpse, occasion: SearchReason) -> Option<Search> {
        self.credit = (self.credit + EARNINGS).min(SAVINGS);
        self.since_any += self.period;
        self.since_fine += self.period;
        let coarse = (COARSE_SIDE / self.size.shorter_side() as f32).min(1.0);
        let (region, fine) = match occasion {
            SearchReason::NewShot { still } if still || self.credit > FULL_DEBT => {
                (Region::whole(self.size), still || self.credit > COARSE_DEBT)
            }
            SearchReason::Fit if self.since_any >= INTERVAL && self.credit > COARSE_DEBT => {
                let region = self.changed(&glimpse.luma)?;
                (region, self.since_fine >= FINE_INTERVAL || self.credit >= self.cost(region, 1.0))
            }
            _ => return None,
        };
        let scale = if fine { 1.0 } else { coarse };
        self.credit = (self.credit - self.cost(region, scale)).max(2.0 * FULL_DEBT);
        self.since_any = 0.0;
        self.since_fine = if fine { 0.0 } else { self.since_fine };
        self.searched.clone_from(&glimpse.luma);
        Some(Search { region, scale })
    }

    fn cost(&self, region: Region, scale: f32) -> f32 {
        region.size.area() as f32 * scale * scale / self.size.area() as f32
    }

    /// The part that has changed since the last search, with room for a face around it.
    fn changed(&self, luma: &Plane) -> Option<Region> {
        const MARGIN: usize = 2 * CELL;
        let has_changed = |&(x, y): &(usize, usize)| {
            let row =
                |y: usize| luma.view().row(y)[x..x + CELL].iter().zip(&self.searched.view().row(y)[x..]);
            (y..y + CELL).flat_map(row).map(|(a, b)| usize::from(a.abs_diff(*b))).sum::<usize>()
                > CHANGED * CELL * CELL
        };
        let cells =
            (0..SIZE.height).step_by(CELL).flat_map(|y| (0..SIZE.width).step_by(CELL).map(move |x| (x, y)));
        let (xs, ys): (Vec<_>, Vec<_>) = cells.filter(has_changed).unzip();
        let span = |places: &[usize], from: usize, to: usize| {
            let (start, end) =
                (places.iter().min()?.saturating_sub(MARGIN), places.iter().max()? + CELL + MARGIN);
            Some((start * to / from, (end.min(from) - start) * to / from))
        };
        let ((x, width), (y, height)) =
            (span(&xs, SIZE.width, self.size.width)?, span(&ys, SIZE.height, self.size.height)?);
        Some(Region { x, y, size: Size { width, height } })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::analysis::test_card;

    const PICTURE: Size = Size { width: 854, height: 480 };

    /// The cost of each search in 800 frames.
    fn costs(glimpse_of: impl Fn(usize) -> usize, shot_length: usize) -> Vec<f32> {
        let glimpses = [0, 3, 6].map(|frame| Glimpse::of(&test_card(SIZE, frame)));
        let mut schedule = SearchSchedule::new(PICTURE, 0.04);
        let mut cost = |frame: usize| {
            let occasion = if frame.is_multiple_of(shot_length) {
                SearchReason::NewShot { still: false }
            } else {
                SearchReason::Fit
            };
            let search = schedule.next(&glimpses[glimpse_of(frame)], occasion)?;
            Some(schedule.cost(search.region, search.scale))
        };
        (0..800).filter_map(&mut cost).collect()
    }

    #[test]
    fn a_picture_that_stays_the_same_is_searched_once() {
        assert_eq!(costs(|_| 0, 800), [1.0]);
    }

    #[test]
    fn neither_motion_nor_quick_cuts_overspend() {
        for shot_length in [800, 10] {
            let costs = costs(|frame| frame % 3, shot_length);
            assert!(costs.len() > 20 && costs.iter().sum::<f32>() < 800.0 * EARNINGS + 2.0, "{costs:?}");
        }
    }
}
