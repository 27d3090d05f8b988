//! A track's sample tables: when each sample is decoded and shown, and where it lies.

use crate::media::worker::bmff::boxes::BoxWriter;
use crate::media::worker::track::TrackSample;

/// The samples of one track that are stored together.
pub struct SampleChunk {
    /// The second of the movie that it belongs to. Tracks are interleaved by this.
    pub second: i64,
    pub samples: u32,
    pub len: u64,
    /// From the start of the media data.
    pub offset: u64,
}

/// Times are in the track's own ticks.
pub struct SampleTable {
    sizes: Vec<u32>,
    durations: Vec<u32>,
    /// How long after its decoding each sample is shown.
    delays: Vec<u32>,
    keys: Vec<u32>,
    pub chunks: Vec<SampleChunk>,
    /// When the first sample is shown. An edit must skip this much.
    pub lead: i64,
}

impl SampleTable {
    /// `shown` has each sample's time, from 0; `end` is when the last one shown ends. `second`
    /// places such a time in the movie.
    pub fn new(samples: &[TrackSample], shown: &[i64], end: i64, second: impl Fn(i64) -> i64) -> Self {
        let mut sorted = shown.to_vec();
        sorted.sort_unstable();
        // Decoding follows the sorted times, as many samples behind as the deepest reordering.
        let rank = |time: &i64| sorted.partition_point(|other| other < time);
        let depth =
            shown.iter().enumerate().map(|(at, time)| at.saturating_sub(rank(time))).max().unwrap_or(0);
        let step = sorted.windows(2).map(|pair| pair[1] - pair[0]).min().unwrap_or(1).max(1);
        let lead = depth as i64 * step;
        let decoded: Vec<i64> = (0..shown.len())
            .map(|at| at.checked_sub(depth).map_or(at as i64 * step, |at| sorted[at] + lead))
            .collect();

        let mut chunks: Vec<SampleChunk> = Vec::new();
        for (sample, time) in samples.iter().zip(&decoded) {
            let (second, len) = (second(time - lead), u64::from(sample.len));
            match chunks.last_mut().filter(|chunk| chunk.second == second) {
                Some(chunk) => (chunk.samples, chunk.len) = (chunk.samples + 1, chunk.len + len),
                None => chunks.push(SampleChunk { second, samples: 1, len, offset: 0 }),
            }
        }
        let ticks = |span: i64| span.clamp(0, i32::MAX.into()) as u32;
        let next = decoded.iter().skip(1).chain([&end]);
        SampleTable {
            sizes: samples.iter().map(|sample| sample.len).collect(),
            durations: decoded.iter().zip(next).map(|(time, next)| ticks(next - time).max(1)).collect(),
            delays: shown
                .iter()
                .zip(&decoded)
                .map(|(shown, decoded)| ticks(shown + lead - decoded))
                .collect(),
            keys: (1..).zip(samples).filter(|(_, sample)| sample.key).map(|(number, _)| number).collect(),
            chunks,
            lead,
        }
    }

    pub fn duration(&self) -> u64 {
        self.durations.iter().map(|&duration| u64::from(duration)).sum()
    }

    /// `wide` selects 64-bit offsets.
    pub fn write(&self, w: &mut BoxWriter, data_start: u64, wide: bool) {
        w.table(b"stts", runs(&self.durations));
        if self.lead > 0 {
            w.table(b"ctts", runs(&self.delays));
        }
        if self.keys.len() < self.sizes.len() {
            w.table(b"stss", self.keys.iter().map(|&number| [number]));
        }
        let mut layout: Vec<_> =
            (1..).zip(&self.chunks).map(|(number, chunk)| [number, chunk.samples, 1]).collect();
        layout.dedup_by_key(|[_, samples, _]| *samples);
        w.table(b"stsc", layout);
        w.full(b"stsz", 0, 0, |w| _ = w.u32(0).u32(self.sizes.len() as u32).u32s(&self.sizes));
        let offsets = self.chunks.iter().map(|chunk| data_start + chunk.offset);
        if wide {
            w.table(b"co64", offsets.map(|offset| [(offset >> 32) as u32, offset as u32]));
        } else {
            w.table(b"stco", offsets.map(|offset| [offset as u32]));
        }
    }
}

fn runs(values: &[u32]) -> impl Iterator<Item = [u32; 2]> {
    values.chunk_by(|a, b| a == b).map(|run| [run.len() as u32, run[0]])
}
