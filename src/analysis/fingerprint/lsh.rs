//! Locality-sensitive hashing: like videos fall into some of the same buckets, and others seldom do.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::chunks::ChunkFrame;
use super::frame::LUMA_TERMS;

/// Copies differ by an angle of up to about 0.15, which flips one bit in twenty. Then a table's
/// bits all agree a little under half the time, and those of some table 99 times in 100.
pub const TABLES: usize = 8;
const BITS: usize = 16;
const PARTS: usize = 3;
/// The low terms along each side that are used.
const TERMS: usize = 6;
const DIMENSIONS: usize = PARTS * TERMS * TERMS;

/// The lowest terms of the mean frame around the beginning, the middle and the end. Unlike the
/// chunks, it does not depend on a threshold.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Outline(Vec<f32>);

/// What is kept of each sample until the video's length is known.
#[derive(Default)]
pub struct Outliner(Vec<(f32, [f32; TERMS * TERMS])>);

impl Outliner {
    pub fn push(&mut self, sample: &ChunkFrame) {
        let luma: Vec<f32> = sample.frame.luma().collect();
        // Terms fall with their frequency, and would leave the hash to the lowest few.
        let term = |row: usize, column: usize| luma[row * LUMA_TERMS + column] * (row + column) as f32;
        self.0.push((sample.time, std::array::from_fn(|index| term(index / TERMS, index % TERMS))));
    }

    pub fn finish(&self, seconds: f32) -> Outline {
        let mut sums = vec![0.0; DIMENSIONS];
        let ends = self.0.iter().skip(1).map(|(time, _)| *time).chain([seconds]);
        for ((time, terms), end) in self.0.iter().zip(ends) {
            let place = (time + end) / 2.0 / seconds * (PARTS - 1) as f32;
            for (part, sums) in sums.chunks_mut(TERMS * TERMS).enumerate() {
                let weight = (1.0 - (place - part as f32).abs()).max(0.0) * (end - time) / seconds;
                sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += weight * term);
            }
        }
        Outline(sums)
    }
}

impl Outline {
    /// One bucket in each table. Each bit says on which side of a fixed random plane the outline lies.
    pub fn buckets(&self) -> [u32; TABLES] {
        const { assert!(DIMENSIONS <= 128) };
        let side = |plane: usize| {
            let half = |half: u8| u128::from(xxh3_64(&[plane as u8, half]));
            let signs = half(0) << 64 | half(1);
            let signed =
                |(index, &value): (usize, &f32)| if signs >> index & 1 == 0 { value } else { -value };
            u32::from(self.0.iter().take(DIMENSIONS).enumerate().map(signed).sum::<f32>() > 0.0)
        };
        std::array::from_fn(|table| {
            (0..BITS).fold(table as u32, |bits, bit| bits << 1 | side(table * BITS + bit))
        })
    }
}
