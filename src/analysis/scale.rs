//! Bicubic scaling.
//!
//! Only a filter that runs down the columns vectorises without shuffles. So the picture is scaled in
//! strips: down the columns into `LANES` rows, which are transposed, filtered the same way again and
//! transposed back. A strip stays in the cache throughout.

use multiversion::multiversion;

use super::picture::{Picture, Plane, PlaneRef, Size};

const LANES: usize = 32;
/// How many columns are summed before they are rounded to pixels.
const BATCH: usize = 64;
/// Weights sum to 64, which keeps a weighted sum of bytes, overshoot included, within 16 bits.
const WEIGHT_BITS: u32 = 6;
const HALF: i16 = 1 << (WEIGHT_BITS - 1);
/// Beyond this ratio the weights grow too small for their bits, so the scaling is done in steps.
const MAX_RATIO: usize = 3;

/// Scales pictures of any size to one size.
pub struct Scaler {
    output: Picture,
    planes: [Option<PlaneScaler>; 3],
}

impl Scaler {
    pub fn new(size: Size) -> Self {
        Scaler { output: Picture::new(size), planes: [None, None, None] }
    }

    pub fn size(&self) -> Size {
        self.output.size()
    }

    pub fn scale(&mut self, source: [PlaneRef; 3]) -> &mut Picture {
        for ((source, target), scaler) in source.iter().zip(&mut self.output.planes).zip(&mut self.planes) {
            scaler.take_if(|scaler| scaler.from != source.size());
            scaler.get_or_insert_with(|| PlaneScaler::new(source.size(), target.size)).scale(*source, target);
        }
        &mut self.output
    }
}

struct PlaneScaler {
    from: Size,
    first_step: Option<Box<(PlaneScaler, Plane)>>,
    down: Filter,
    across: Filter,
    strips: [Vec<u8>; 2],
    sums: Vec<i16>,
}

impl PlaneScaler {
    fn new(from: Size, to: Size) -> Self {
        let step = |from: usize, to: usize| if from > to * MAX_RATIO { to * 2 } else { from };
        let near = Size { width: step(from.width, to.width), height: step(from.height, to.height) };
        let strip = vec![0; near.width.max(to.width).next_multiple_of(LANES) * LANES];
        PlaneScaler {
            from,
            first_step: (near != from).then(|| Box::new((PlaneScaler::new(from, near), Plane::new(near)))),
            down: Filter::new(near.height, to.height),
            across: Filter::new(near.width, to.width),
            strips: [strip.clone(), strip],
            sums: vec![0; near.width.max(BATCH * LANES)],
        }
    }

    fn scale(&mut self, source: PlaneRef, target: &mut Plane) {
        let source = match self.first_step.as_deref_mut() {
            Some((scaler, near)) => {
                scaler.scale(source, near);
                near.view()
            }
            None => source,
        };
        if source.size() == target.size {
            target.rows_mut().enumerate().for_each(|(y, row)| row.copy_from_slice(source.row(y)));
            return;
        }
        let (wide, narrow) = (source.size().width, target.size.width);
        let (wide_stride, narrow_stride) = (wide.next_multiple_of(LANES), narrow.next_multiple_of(LANES));
        let [a, b] = &mut self.strips;
        for (strip, rows) in target.data.chunks_mut(narrow * LANES).enumerate() {
            for (y, row) in
                (strip * LANES..target.size.height).zip(a.chunks_exact_mut(wide_stride).take(LANES))
            {
                filter_down(source, self.down.taps(y), &mut self.sums, &mut row[..wide]);
            }
            // An odd number of passes leaves each transposition's result in its second buffer.
            rows_to_columns(&mut a[..wide_stride * LANES], &mut b[..wide_stride * LANES]);
            filter_across(b.as_chunks().0, &self.across, &mut self.sums, &mut a[..narrow * LANES]);
            columns_to_rows(&mut a[..narrow_stride * LANES], &mut b[..narrow_stride * LANES]);
            for (row, scaled) in rows.chunks_exact_mut(narrow).zip(b.chunks_exact(narrow_stride)) {
                row.copy_from_slice(&scaled[..narrow]);
            }
        }
    }
}

#[derive(Clone, Copy)]
struct Tap {
    at: u32,
    weight: i16,
}

/// For each output position, the inputs that make it.
struct Filter {
    taps: Vec<Tap>,
    starts: Vec<usize>,
}

impl Filter {
    fn new(from: usize, to: usize) -> Self {
        let ratio = from as f64 / to as f64;
        let stretch = ratio.max(1.0);
        // Scaling down, a sharp kernel makes up for some of the softness that the player will add.
        // Scaling up, only -0.5 keeps a gradient free of ripples.
        let sharpness = if from > to { -0.85 } else { -0.5 };
        let mut filter = Filter { taps: Vec::new(), starts: vec![0] };
        for output in 0..to {
            let centre = (output as f64 + 0.5) * ratio - 0.5;
            let inputs = (centre - 2.0 * stretch).ceil() as i64..=(centre + 2.0 * stretch).floor() as i64;
            let weight = |input: i64| cubic((input as f64 - centre).abs() / stretch, sharpness);
            let unit = f64::from(1 << WEIGHT_BITS) / inputs.clone().map(weight).sum::<f64>();
            // Rounding the running sum, not each weight, makes the total exact.
            let (mut sum, mut given) = (0.0, 0);
            for input in inputs {
                sum += weight(input) * unit;
                let weight = sum.round() as i16 - given;
                given += weight;
                if weight != 0 {
                    filter.taps.push(Tap { at: input.clamp(0, from as i64 - 1) as u32, weight });
                }
            }
            filter.starts.push(filter.taps.len());
        }
        filter
    }

    #[inline]
    fn taps(&self, output: usize) -> &[Tap] {
        &self.taps[self.starts[output]..self.starts[output + 1]]
    }
}

/// Keys' kernel.
fn cubic(x: f64, a: f64) -> f64 {
    if x < 1.0 { ((a + 2.0) * x - (a + 3.0)) * x * x + 1.0 } else { a * (x - 1.0) * (x - 2.0) * (x - 2.0) }
}

/// A loop of its own, of a length the compiler cannot see: unrolled, it comes out half scalar.
#[inline(always)]
fn to_pixels(sums: &[i16], pixels: &mut [u8]) {
    for (pixel, sum) in pixels.iter_mut().zip(sums) {
        *pixel = (sum >> WEIGHT_BITS).clamp(0, 255) as u8;
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn filter_down(source: PlaneRef<'_>, taps: &[Tap], sums: &mut [i16], row: &mut [u8]) {
    let sums = &mut sums[..row.len()];
    sums.fill(HALF);
    // Three rows at a time spare the sums two trips through memory.
    for group in taps.chunks(3) {
        let tap = |index: usize| {
            let Tap { at, weight } = group.get(index).copied().unwrap_or(Tap { weight: 0, ..group[0] });
            source.row(at as usize).iter().map(move |&pixel| i16::from(pixel).wrapping_mul(weight))
        };
        for (((sum, a), b), c) in sums.iter_mut().zip(tap(0)).zip(tap(1)).zip(tap(2)) {
            *sum = sum.wrapping_add(a).wrapping_add(b).wrapping_add(c);
        }
    }
    to_pixels(sums, row);
}

#[multiversion(targets("x86_64+avx2"))]
fn filter_across(columns: &[[u8; LANES]], filter: &Filter, sums: &mut [i16], output: &mut [u8]) {
    for (batch, output) in output.chunks_mut(BATCH * LANES).enumerate() {
        for (x, sums) in (batch * BATCH..).zip(sums[..output.len()].as_chunks_mut::<LANES>().0) {
            *sums = weigh(columns, filter.taps(x));
        }
        to_pixels(sums, output);
    }
}

#[inline(always)]
fn weigh(columns: &[[u8; LANES]], taps: &[Tap]) -> [i16; LANES] {
    let mut sums = [HALF; LANES];
    for tap in taps {
        // No bounds check: a way out of this loop makes the compiler keep the sums in memory.
        let column = columns.get(tap.at as usize).unwrap_or(&[0; LANES]);
        for (sum, &pixel) in sums.iter_mut().zip(column) {
            *sum = sum.wrapping_add(i16::from(pixel).wrapping_mul(tap.weight));
        }
    }
    sums
}

/// Transposes `LANES` rows: each perfect shuffle moves one bit of the row number to the index's low end.
#[multiversion(targets("x86_64+avx2"))]
fn rows_to_columns<'a>(mut from: &'a mut [u8], mut to: &'a mut [u8]) {
    for _ in 0..LANES.ilog2() {
        let (first, second) = from.split_at(from.len() / 2);
        for (pair, (&a, &b)) in to.as_chunks_mut::<2>().0.iter_mut().zip(first.iter().zip(second)) {
            *pair = (u16::from(a) | u16::from(b) << 8).to_le_bytes();
        }
        std::mem::swap(&mut from, &mut to);
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn columns_to_rows<'a>(mut from: &'a mut [u8], mut to: &'a mut [u8]) {
    for _ in 0..LANES.ilog2() {
        let (first, second) = to.split_at_mut(to.len() / 2);
        for (pair, (a, b)) in from.as_chunks::<2>().0.iter().zip(first.iter_mut().zip(second)) {
            let pair = u16::from_le_bytes(*pair);
            (*a, *b) = (pair as u8, (pair >> 8) as u8);
        }
        std::mem::swap(&mut from, &mut to);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn scaled(source: &Plane, width: usize, height: usize) -> Plane {
        let mut target = Plane::new(Size { width, height });
        PlaneScaler::new(source.size, target.size).scale(source.view(), &mut target);
        target
    }

    #[test]
    fn a_ramp_stays_the_same_ramp_at_any_ratio() {
        let ramp = Plane::from_fn(Size { width: 151, height: 101 }, |x, y| (x + y) as u8);
        for (width, height) in [(100, 67), (151, 40), (17, 9), (300, 210)] {
            let place = |at: usize, to: usize, from: f64| (at as f64 + 0.5) * from / to as f64 - 0.5;
            let result = scaled(&ramp, width, height);
            for (x, y) in (2..width - 2).flat_map(|x| (2..height - 2).map(move |y| (x, y))) {
                let error =
                    f64::from(result.data[y * width + x]) - place(x, width, 151.0) - place(y, height, 101.0);
                assert!(error.abs() < 2.0, "{width}x{height} is off by {error} at {x},{y}");
            }
        }
    }

    #[test]
    fn white_stays_white_down_to_one_pixel() {
        let white = Plane::from_fn(Size { width: 700, height: 3 }, |_, _| 255);
        assert_eq!(scaled(&white, 1, 1).data, [255]);
    }
}
