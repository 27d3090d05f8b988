//! Converting pictures between matrices, and from HDR to SDR.

use std::cell::OnceCell;

use multiversion::multiversion;

use super::picture::Picture;

/// The weights of red and blue in luma.
pub type Weights = (f32, f32);
pub const BT709: Weights = (0.2126, 0.0722);
const BT2020: Weights = (0.2627, 0.0593);

/// From video range. The results run from 0 to 1.
#[inline(always)]
pub fn to_rgb([y, cb, cr]: [f32; 3], (red, blue): Weights) -> [f32; 3] {
    let luma = (y - 16.0) * (1.0 / 219.0);
    let (r, b) = (luma + (cr - 128.0) * ((1.0 - red) / 112.0), luma + (cb - 128.0) * ((1.0 - blue) / 112.0));
    [r, (luma - red * r - blue * b) * (1.0 / (1.0 - red - blue)), b]
}

#[inline(always)]
fn from_rgb([r, g, b]: [f32; 3], (red, blue): Weights) -> [f32; 3] {
    let luma = red * r + (1.0 - red - blue) * g + blue * b;
    [
        16.0 + 219.0 * luma,
        128.0 + (b - luma) * (112.0 / (1.0 - blue)),
        128.0 + (r - luma) * (112.0 / (1.0 - red)),
    ]
}

#[multiversion(targets("x86_64+avx2"))]
pub fn change_matrix(picture: &mut Picture, from: Weights, to: Weights) {
    // Luma's gain is 1 and it adds nothing to chroma, so one pixel of each four says it all.
    map_blocks(picture, |lumas, cb, cr| {
        let [black, cb, cr] = from_rgb(to_rgb([16.0, cb, cr], from), to);
        (lumas.map(|luma| luma + black - 16.0), cb, cr)
    });
}

/// Replaces each four pixels that share their chroma.
#[inline(always)]
fn map_blocks(picture: &mut Picture, map: impl Fn([f32; 4], f32, f32) -> ([f32; 4], f32, f32)) {
    let [luma, cb, cr] = &mut picture.planes;
    let (width, round) = (luma.size.width, |level: f32| (level + 0.5) as u8);
    for ((rows, cb), cr) in luma.data.chunks_exact_mut(2 * width).zip(cb.rows_mut()).zip(cr.rows_mut()) {
        let (upper, lower) = rows.split_at_mut(width);
        let pairs = upper.as_chunks_mut::<2>().0.iter_mut().zip(lower.as_chunks_mut::<2>().0);
        for (((upper, lower), cb), cr) in pairs.zip(cb).zip(cr) {
            let lumas = [upper[0], upper[1], lower[0], lower[1]].map(f32::from);
            let (lumas, blue, red) = map(lumas, (*cb).into(), (*cr).into());
            let [a, b, c, d] = lumas.map(round);
            (*upper, *lower, *cb, *cr) = ([a, b], [c, d], round(blue), round(red));
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hdr {
    Pq,
    Hlg,
}

/// In cd/m²: HDR's white paper (ITU-R BT.2408), which becomes the top of SDR, and the peak that is assumed.
const WHITE: f32 = 203.0;
const PEAK: f32 = 1000.0;
/// The constants of SMPTE ST 2084.
const M1: f32 = 2610.0 / 16384.0;
const M2: f32 = 2523.0 / 32.0;
const C: [f32; 3] = [107.0 / 128.0, 2413.0 / 128.0, 2392.0 / 128.0];

fn pq_to_light(signal: f32) -> f32 {
    let power = signal.powf(1.0 / M2);
    10_000.0 * ((power - C[0]).max(0.0) / (C[1] - C[2] * power)).powf(1.0 / M1)
}

fn light_to_pq(light: f32) -> f32 {
    let power = (light / 10_000.0).powf(M1);
    ((C[0] + C[1] * power) / (1.0 + C[2] * power)).powf(M2)
}

/// The knee of ITU-R BT.2390, which leaves shadows and skin alone and bends `PEAK` down to `WHITE`.
fn compress(light: f32) -> f32 {
    let (signal, top) =
        ((light_to_pq(light) / light_to_pq(PEAK)).min(1.0), light_to_pq(WHITE) / light_to_pq(PEAK));
    let knee = 1.5 * top - 0.5;
    let t = ((signal - knee) / (1.0 - knee)).max(0.0);
    let bent = (2.0 * t - 3.0) * t * t * (knee - top) + knee + t * (t - 1.0) * (t - 1.0) * (1.0 - knee);
    pq_to_light(signal.min(bent) * light_to_pq(PEAK))
}

/// From BT.2020 in PQ or HLG to BT.709 in SDR, as mpv shows it on an ordinary screen.
fn tone_map(pixel: [f32; 3], hdr: Hdr) -> [f32; 3] {
    const TO_BT709: [[f32; 3]; 3] =
        [[1.6605, -0.5876, -0.0728], [-0.1246, 1.1329, -0.0083], [-0.0182, -0.1006, 1.1187]];
    let signal = to_rgb(pixel, BT2020).map(|level| level.clamp(0.0, 1.0));
    let light = match hdr {
        Hdr::Pq => signal.map(pq_to_light),
        Hdr::Hlg => {
            let scene = signal.map(|level| match level {
                ..=0.5 => level * level / 3.0,
                _ => (((level - 0.559_910_7) / 0.178_832_77).exp() + 0.284_668_92) / 12.0,
            });
            let luminance =
                BT2020.0 * scene[0] + (1.0 - BT2020.0 - BT2020.1) * scene[1] + BT2020.1 * scene[2];
            scene.map(|level| PEAK * level * luminance.powf(0.2))
        }
    };
    let light =
        TO_BT709.map(|row| row.iter().zip(light).map(|(weight, level)| weight * level).sum::<f32>().max(0.0));
    // One gain for all three keeps the hue.
    let brightest = light.into_iter().fold(1e-6, f32::max);
    let gain = compress(brightest) / brightest / WHITE;
    from_rgb(light.map(|level| (level * gain).min(1.0).powf(1.0 / 2.2)), BT709)
}

/// [`tone_map`] as a table: every luma, at every `STEP` of chroma. A video has few of those colours,
/// so each is worked out when it first turns up.
pub struct ToneMap {
    pub hdr: Hdr,
    columns: Vec<OnceCell<Box<[[f32; 3]; 256]>>>,
}

impl ToneMap {
    const STEP: usize = 2;
    const SIDE: usize = 256 / ToneMap::STEP + 1;

    pub fn new(hdr: Hdr) -> ToneMap {
        ToneMap { hdr, columns: vec![OnceCell::new(); ToneMap::SIDE * ToneMap::SIDE] }
    }

    fn column(&self, at: usize) -> &[[f32; 3]; 256] {
        self.columns[at].get_or_init(|| {
            let [cb, cr] = [at / ToneMap::SIDE, at % ToneMap::SIDE].map(|step| (step * ToneMap::STEP) as f32);
            Box::new(std::array::from_fn(|luma| tone_map([luma as f32, cb, cr], self.hdr)))
        })
    }

    pub fn apply(&self, picture: &mut Picture) {
        map_blocks(picture, |lumas, cb, cr| {
            let [(row, down), (column, across)] = [cb, cr].map(|level| {
                let place = level / ToneMap::STEP as f32;
                (place as usize, place - (place as usize) as f32)
            });
            let at = row * ToneMap::SIDE + column;
            // Three corners of the cell are enough for a plane through them.
            let (here, right, below) =
                (self.column(at), self.column(at + 1), self.column(at + ToneMap::SIDE));
            let part = |luma: f32, part: usize| {
                let [here, right, below] =
                    [here, right, below].map(|corner| corner[usize::from(luma as u8)][part]);
                here + across * (right - here) + down * (below - here)
            };
            let mean = lumas.iter().sum::<f32>() / 4.0;
            (lumas.map(|luma| part(luma, 0)), part(mean, 1), part(mean, 2))
        });
    }
}

#[cfg(test)]
mod tests {
    use super::super::Size;
    use super::*;

    fn through(pixel: [u8; 3], convert: impl Fn(&mut Picture)) -> [u8; 3] {
        let mut picture = Picture::new(Size { width: 2, height: 2 });
        picture.planes.iter_mut().zip(pixel).for_each(|(plane, level)| plane.data.fill(level));
        convert(&mut picture);
        picture.planes.map(|plane| plane.data[0])
    }

    #[test]
    fn red_stays_red_under_another_matrix() {
        let [luma, cb, cr] = through([81, 90, 240], |picture| change_matrix(picture, (0.299, 0.114), BT709));
        assert!(luma.abs_diff(63) <= 1 && (cb, cr) == (102, 240));
    }

    #[test]
    fn both_kinds_of_hdr_give_the_same_greys() {
        // BT.2408 puts an 18% card at 38% of either signal, and white paper at 58% of PQ and 75% of HLG.
        for (hdr, paper) in [(Hdr::Pq, 143), (Hdr::Hlg, 180)] {
            let map = ToneMap::new(hdr);
            let grey = |luma| through([luma, 128, 128], |picture| map.apply(picture));
            assert_eq!([grey(16), grey(235)], [[16, 128, 128], [235, 128, 128]]);
            assert!(
                grey(99)[0].abs_diff(102) <= 1 && grey(paper)[0].abs_diff(212) <= 1,
                "{:?}",
                [grey(99), grey(paper)]
            );
        }
    }
}
