//! Two copies' pictures, compared ten times a second in every region, and frame by frame as wholes.

use super::reel::{LONGEST_PERIOD, Reel};
use super::regions::{Limit, Regions};
use super::still::Still;
use crate::analysis::fingerprint::difference::Difference;
use crate::analysis::picture::{Picture, Plane};

/// In seconds.
const TICK: f64 = 0.1;
/// A difference counts once it has lasted for this many ticks. Briefer ones come of an encoder that
/// is catching up after a cut, and of a frame whose twin a change of rate has dropped.
const LASTING: u32 = 4;

/// At full size, which shows strokes of text and lost features.
const LUMA: Limit = Limit { base: 3.6, gain: 13.0, lasting: 17.5 };
const CHROMA: Limit = Limit { base: 10.0, gain: 13.0, lasting: 17.0 };
/// For the coarse picture, which shows what is faint but wide.
const COARSE: Limit = Limit { base: 3.2, gain: 2.0, lasting: 4.0 };
/// Scaling down weakens a changed stroke, so the limits of luma and chroma fall with these powers of the scale.
const SHRINKING: [f32; 2] = [0.8, 0.5];
/// In grey levels. Each conversion may round by one.
const BRIGHTNESS: f32 = 4.0;
const CHECKS: usize = 8;

/// The first difference. Both copies are read no further than that, or than the shorter one's end.
/// `scale` is the share of the larger copy's width that the stills have.
pub fn compare_pictures<I: Iterator<Item = Still>>(a: I, b: I, scale: f32) -> Option<Difference> {
    let [luma, chroma] = [(LUMA, SHRINKING[0]), (CHROMA, SHRINKING[1])].map(|(limit, power)| {
        let factor = scale.powf(power);
        Limit { base: limit.base * factor, gain: limit.gain * factor, lasting: limit.lasting * factor }
    });
    let mut regions = [luma, chroma, chroma, COARSE, COARSE, COARSE].map(Regions::new);
    let (mut a, mut b) = (Reel::new(a), Reel::new(b));
    let mut runs = [0; CHECKS];
    let mut strangers = [Strangers::default(), Strangers::default()];
    (0u32..)
        .map(|tick| (f64::from(tick) + 0.5) * TICK)
        .map_while(|now| {
            a.wind_to(now);
            b.wind_to(now);
            let (ours, theirs) = twins(&a, &b, now)?;
            let mut lasting = None;
            for (run, found) in runs.iter_mut().zip(check(
                ours,
                theirs,
                &mut regions,
                (now - f64::from(LASTING - 1) * TICK) as f32,
            )) {
                *run = if found.is_some() { *run + 1 } else { 0 };
                lasting = lasting.or(found.filter(|_| *run >= LASTING));
            }
            Some(
                lasting.or_else(|| strangers[0].look(&a, &b, now)).or_else(|| strangers[1].look(&b, &a, now)),
            )
        })
        .flatten()
        .next()
}

/// Of the two frames on screen, at least that of the slower copy has a twin in the other. `a`'s comes first.
fn twins<'a, I: Iterator<Item = Still>>(
    a: &'a Reel<I>,
    b: &'a Reel<I>,
    now: f64,
) -> Option<(&'a Still, &'a Still)> {
    let (ours, theirs) = (a.shown_at(now)?, b.shown_at(now)?);
    let forth = b.twin_of(ours, now).map(|(twin, distance)| ((ours, twin), distance));
    let back = a.twin_of(theirs, now).map(|(twin, distance)| ((twin, theirs), distance));
    forth.into_iter().chain(back).min_by(|a, b| a.1.total_cmp(&b.1)).map(|(pair, _)| pair)
}

/// `regions` follow the three planes at full size, and then those of the coarse picture.
fn check(a: &Still, b: &Still, regions: &mut [Regions; 6], at: f32) -> [Option<Difference>; CHECKS] {
    let fine = [&a.picture, &b.picture];
    let (a, b) = (a.coarse(), b.coarse());
    let mut region = |index: usize| {
        let [a, b] = [fine, [&a, &b]][index / 3].map(|picture| picture.view()[index % 3]);
        regions[index].look(a, b).map(|place| Difference::Region { at, place })
    };
    let brightness = |picture: &Picture| mean_distance(&picture.planes[0], 0);
    let colour =
        |picture: &Picture| picture.planes[1..].iter().map(|plane| mean_distance(plane, 128)).sum::<f32>();
    // Even a drab video differs from its grey copy. A scaler may leave grey one level off in each plane.
    let is_greyed = |a, b| colour(b) > 2.5 + 4.0 * colour(a);
    std::array::from_fn(|check| match check {
        0 => (is_greyed(&a, &b) || is_greyed(&b, &a)).then_some(Difference::Colour { at }),
        1 => ((brightness(&a) - brightness(&b)).abs() > BRIGHTNESS).then_some(Difference::Brightness { at }),
        _ => region(check - 2),
    })
}

fn mean_distance(plane: &Plane, level: u8) -> f32 {
    plane.data.iter().map(|pixel| u32::from(pixel.abs_diff(level))).sum::<u32>() as f32
        / plane.data.len() as f32
}

/// Watches one copy for frames that are nothing like the other's, however few they are.
#[derive(Default)]
struct Strangers {
    /// The frames that begin before this second have been looked at.
    seen_until: f64,
    /// When the present run of strangers began.
    since: Option<f64>,
}

impl Strangers {
    fn look<I: Iterator<Item = Still>>(
        &mut self,
        ours: &Reel<I>,
        theirs: &Reel<I>,
        now: f64,
    ) -> Option<Difference> {
        /// The RMS difference in grey levels that coding may make.
        const CODING: f32 = 14.0;
        let span = self.seen_until..now + TICK / 2.0;
        self.seen_until = span.end;
        ours.frames().filter(|frame| span.contains(&frame.from)).find_map(|frame| {
            let near: Vec<&Still> = theirs.around(frame, frame.from).collect();
            // A frame that the other copy lacks is about as far from its neighbours as they are apart.
            let motion = || near.windows(2).map(|pair| pair[0].distance(pair[1])).fold(0.0, f32::max);
            let is_within = |limit: f32| near.iter().any(|theirs| theirs.distance(frame) <= limit);
            if near.is_empty() || is_within(CODING) || is_within(CODING + motion()) {
                self.since = None;
                return None;
            }
            // A slower copy may have missed a real flash between two of its frames.
            let period = near.iter().map(|frame| frame.until - frame.from).fold(0.0, f64::max);
            let since = *self.since.get_or_insert(frame.from);
            (frame.until - since >= 0.9 * period.min(LONGEST_PERIOD))
                .then_some(Difference::Frames { at: since as f32 })
        })
    }
}
