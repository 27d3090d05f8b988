//! Two copies' pictures, compared ten times a second in every region, and frame by frame as wholes.

use super::reel::{LONGEST_PERIOD, Reel};
use super::regions::{self, Worst};
use super::still::Still;
use crate::analysis::fingerprint::Difference;
use crate::analysis::picture::Plane;

/// In seconds.
const TICK: f64 = 0.1;
/// A difference counts once it has lasted for this many ticks. Briefer ones come of an encoder that
/// is catching up after a cut, and of a frame whose twin a change of rate has dropped.
const LASTING: u32 = 4;

/// How large a region's error may be, given the plane's typical one. Two clean copies are held to a
/// tighter limit than two rough ones.
struct Limit {
    base: f32,
    gain: f32,
    /// A typical error beyond this is not put down to coding.
    roughest: f32,
}

/// For each scale, finest first.
const LUMA: [Limit; 3] = [
    Limit { base: 1.5, gain: 5.0, roughest: 2.5 },
    Limit { base: 0.8, gain: 4.3, roughest: 1.5 },
    Limit { base: 0.45, gain: 3.8, roughest: 0.8 },
];
const CHROMA: Limit = Limit { base: 0.8, gain: 3.8, roughest: 1.0 };
/// For the two finest scales.
const CLASH: [f32; 2] = [0.55, 0.4];
/// In grey levels. Each conversion may round by one.
const BRIGHTNESS: f32 = 4.0;
const CHECKS: usize = 9;

/// The first difference. Both copies are read no further than that, or than the shorter one's end.
pub fn compare_pictures<I: Iterator<Item = Still>>(a: I, b: I) -> Option<Difference> {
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
            for (run, found) in
                runs.iter_mut().zip(check(ours, theirs, (now - f64::from(LASTING - 1) * TICK) as f32))
            {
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

/// Of the two frames on screen, at least that of the slower copy has a twin in the other.
fn twins<'a, I: Iterator<Item = Still>>(
    a: &'a Reel<I>,
    b: &'a Reel<I>,
    now: f64,
) -> Option<(&'a Still, &'a Still)> {
    let pairs = [(a.shown_at(now)?, b), (b.shown_at(now)?, a)];
    let found = pairs.into_iter().filter_map(|(frame, other)| Some((frame, other.twin_of(frame, now)?)));
    found.min_by(|(_, (_, a)), (_, (_, b))| a.total_cmp(b)).map(|(frame, (twin, _))| (frame, twin))
}

fn check(a: &Still, b: &Still, at: f32) -> [Option<Difference>; CHECKS] {
    let beyond = |worst: Worst, limit: f32| {
        (worst.score > limit).then_some(Difference::Region { at, place: worst.place })
    };
    let error = |a: &Plane, b: &Plane, limit: &Limit| {
        let (worst, typical) = regions::errors(a, b);
        beyond(worst, limit.base + limit.gain * typical.min(limit.roughest))
    };
    let luma = |scale: usize| error(&a.luma[scale], &b.luma[scale], &LUMA[scale]);
    let chroma = |plane: usize| error(&a.chroma[plane], &b.chroma[plane], &CHROMA);
    let clash = |scale: usize| beyond(regions::clashes(&a.luma[scale], &b.luma[scale]), CLASH[scale]);
    // Even a drab video differs from its grey copy.
    let is_greyed = |a: &Still, b: &Still| b.colourfulness() > 1.5 + 4.0 * a.colourfulness();
    [
        (is_greyed(a, b) || is_greyed(b, a)).then_some(Difference::Colour { at }),
        ((a.brightness() - b.brightness()).abs() > BRIGHTNESS).then_some(Difference::Brightness { at }),
        luma(2),
        luma(1),
        luma(0),
        clash(1),
        clash(0),
        chroma(0),
        chroma(1),
    ]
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
        /// The mean difference in grey levels that coding may make.
        const CODING: f32 = 12.0;
        let span = self.seen_until..now + TICK / 2.0;
        self.seen_until = span.end;
        ours.frames().filter(|frame| span.contains(&frame.from)).find_map(|frame| {
            let near: Vec<&Still> = theirs.around(frame, frame.from).collect();
            let (_, distance) = theirs.twin_of(frame, frame.from)?;
            // A frame that the other copy lacks is about as far from its neighbours as they are apart.
            let motion = || near.windows(2).map(|pair| pair[0].distance(pair[1])).fold(0.0, f32::max);
            if distance <= CODING || distance <= CODING + motion() {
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
