//! Choosing the stills of a summary: panoramas where the camera pans, and key frames elsewhere.

use std::cmp::Reverse;
use std::ops::Range;

use super::features::SIZE;
use super::panorama::Offset;

const SIDES: [isize; 2] = [SIZE.width as isize, SIZE.height as isize];
/// A camera must move this part of the picture for a panorama to show more than a frame does.
const LEAST_SWEEP: f64 = 0.25;
/// Past this many pictures, a panorama would be shown too small, and another begins.
const WIDEST_SWEEP: f64 = 1.5;
/// A frame is stitched in each time the camera has moved this part of the picture.
const STITCH_EVERY: f64 = 0.1;
/// Fewer frames than this between pans and key frames are not worth a still.
const SCRAP: usize = 8;

#[derive(Clone, Debug, PartialEq)]
pub struct Slide {
    /// The frames that it stands for.
    span: Range<usize>,
    /// In order, each with the place of its corner, in pixels at the size of features. A key frame is alone.
    pub frames: Vec<(usize, Offset)>,
}

impl Slide {
    fn still(span: Range<usize>, frame: usize) -> Slide {
        Slide { span, frames: vec![(frame, [0, 0])] }
    }

    fn middle_of(span: Range<usize>) -> Slide {
        Slide::still(span.clone(), span.start.midpoint(span.end))
    }

    pub fn is_panorama(&self) -> bool {
        self.frames.len() > 1
    }

    /// How far the corners lie apart.
    pub fn sweep(&self) -> Offset {
        [0, 1].map(|axis| self.frames.iter().map(|(_, place)| place[axis]).max().unwrap_or(0))
    }
}

/// At most `count` slides for the frames of `segment`, in order, and at least one. `moves` has the
/// camera's for every frame of the video, and `key_frames` are in order.
pub fn slides(
    segment: Range<usize>,
    moves: &[Option<Offset>],
    key_frames: &[usize],
    count: usize,
) -> Vec<Slide> {
    let mut slides = pans(segment.clone(), moves);
    let mut bounds = vec![segment.start, segment.end];
    bounds.extend(slides.iter().flat_map(|pan| [pan.span.start, pan.span.end]));
    bounds.extend(key_frames.iter().filter(|&frame| segment.contains(frame)));
    bounds.sort_unstable();
    let spans = bounds.windows(2).map(|pair| pair[0]..pair[1]).filter(|span| span.len() >= SCRAP);
    let stills = spans.filter(|span| !slides.iter().any(|pan| pan.span.contains(&span.start)));
    let still = |span: Range<usize>| match key_frames.binary_search(&span.start) {
        Ok(at) => Slide::still(span, key_frames[at]),
        Err(_) => Slide::middle_of(span),
    };
    let stills: Vec<Slide> = stills.map(still).collect();
    slides.extend(stills);
    if slides.is_empty() {
        slides.push(Slide::middle_of(segment));
    }

    // A panorama shows more than a still that stands for as long.
    slides.sort_by_key(|slide| Reverse(slide.span.len() * if slide.is_panorama() { 2 } else { 1 }));
    slides.truncate(count.max(1));
    while slides.len() < count {
        let divisible =
            slides.iter_mut().filter(|slide| !slide.is_panorama() && slide.span.len() >= 2 * SCRAP);
        let Some(longest) = divisible.max_by_key(|slide| slide.span.len()) else { break };
        let middle = longest.span.start.midpoint(longest.span.end);
        let later = Slide::middle_of(middle..std::mem::replace(&mut longest.span.end, middle));
        if longest.frames[0].0 >= middle {
            *longest = Slide::middle_of(longest.span.clone());
        }
        slides.push(later);
    }
    slides.sort_by_key(|slide| slide.span.start);
    slides
}

/// How far apart two places are, in pictures.
fn distance(a: Offset, b: Offset) -> f64 {
    (0..2).map(|axis| (a[axis] - b[axis]).abs() as f64 / SIDES[axis] as f64).fold(0.0, f64::max)
}

/// A pan lasts while the camera can be followed, and gets farther from where it began.
fn pans(segment: Range<usize>, moves: &[Option<Offset>]) -> Vec<Slide> {
    let (mut pans, mut stitched, mut place) = (Vec::new(), vec![(segment.start, [0, 0])], [0, 0]);
    for frame in segment.start + 1..=segment.end {
        let step = moves.get(frame).copied().flatten().filter(|_| frame < segment.end);
        place = step.map_or(place, |step| [place[0] + step[0], place[1] + step[1]]);
        let (_, last) = stitched[stitched.len() - 1];
        if step.is_some() && distance(place, last) < STITCH_EVERY {
            // It begins only when the camera does.
            if stitched.len() == 1 && place == [0, 0] {
                stitched[0].0 = frame;
            }
        } else if step.is_some() && (distance(last, [0, 0])..WIDEST_SWEEP).contains(&distance(place, [0, 0]))
        {
            stitched.push((frame, place));
        } else {
            place = [0, 0];
            let mut frames = std::mem::replace(&mut stitched, vec![(frame, place)]);
            if distance(last, place) >= LEAST_SWEEP {
                let corner = [0, 1].map(|axis| frames.iter().map(|(_, at)| at[axis]).min().unwrap_or(0));
                frames.iter_mut().for_each(|(_, at)| *at = [at[0] - corner[0], at[1] - corner[1]]);
                pans.push(Slide { span: frames[0].0..frames[frames.len() - 1].0 + 1, frames });
            }
        }
    }
    pans
}

#[cfg(test)]
mod tests {
    use super::*;

    fn firsts(slides: &[Slide]) -> Vec<usize> {
        slides.iter().map(|slide| slide.frames[0].0).collect()
    }

    #[test]
    fn a_pan_becomes_one_panorama_between_stills() {
        let moves: Vec<_> =
            (0..200).map(|frame| Some([if (50..130).contains(&frame) { -2 } else { 0 }, 0])).collect();
        let three = slides(0..200, &moves, &[0], 3);
        assert_eq!(three.iter().map(Slide::is_panorama).collect::<Vec<_>>(), [false, true, false]);
        assert_eq!((three[1].frames[0], three[1].sweep()), ((49, [160, 0]), [160, 0]));
        assert_eq!(slides(0..200, &moves, &[0], 1), three[1..2]);
    }

    #[test]
    fn the_key_frames_of_the_longest_shots_come_first_and_long_shots_get_more() {
        let (shaking, keys): (Vec<_>, _) =
            ((0..300).map(|frame| Some([frame % 2 * 6 - 3, 0])).collect(), [0, 20, 220]);
        assert_eq!(firsts(&slides(0..300, &shaking, &keys, 2)), [20, 220]);
        assert_eq!(firsts(&slides(0..300, &shaking, &keys, 4)), [0, 20, 170, 220]);
        assert_eq!(firsts(&slides(100..104, &shaking, &keys, 4)), [102]);
    }
}
