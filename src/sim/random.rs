//! Seeded draws, the same on every machine.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

pub struct Random(Xoshiro256PlusPlus);

impl Random {
    pub fn new(seed: u64) -> Random {
        Random(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    /// From 0 to just under 1.
    pub fn unit(&mut self) -> f64 {
        self.0.random()
    }

    pub fn chance(&mut self, probability: f64) -> bool {
        self.unit() < probability
    }

    pub fn below(&mut self, count: u32) -> u32 {
        self.0.random_range(0..count)
    }

    pub fn between(&mut self, low: f64, high: f64) -> f64 {
        low + (high - low) * self.unit()
    }

    /// By the Box-Muller transform.
    pub fn normal(&mut self, mean: f64, deviation: f64) -> f64 {
        let radius = (-2.0 * (1.0 - self.unit()).ln()).sqrt();
        mean + deviation * radius * (std::f64::consts::TAU * self.unit()).cos()
    }

    pub fn exponential(&mut self, mean: f64) -> f64 {
        -mean * (1.0 - self.unit()).ln()
    }

    /// The number of arrivals in one unit of time.
    pub fn poisson(&mut self, mean: f64) -> u32 {
        let (mut time, mut count) = (self.exponential(1.0), 0);
        while time < mean {
            (time, count) = (time + self.exponential(1.0), count + 1);
        }
        count
    }
}

/// Ranks from 0, each as likely as its number from 1 to the power of `-exponent`.
pub struct Zipf {
    cumulative: Vec<f64>,
}

impl Zipf {
    pub fn new(ranks: u32, exponent: f64) -> Zipf {
        let sums = (1..=ranks).scan(0.0, |sum, rank| {
            *sum += f64::from(rank).powf(-exponent);
            Some(*sum)
        });
        Zipf { cumulative: sums.collect() }
    }

    pub fn draw(&self, random: &mut Random) -> u32 {
        let point = random.unit() * self.cumulative.last().unwrap_or(&0.0);
        self.cumulative.partition_point(|&sum| sum < point) as u32
    }
}
