//! One copy's audio, kept from its decoding until it has been compared.

use std::collections::VecDeque;
use std::ops::Range;

/// Samples a second. Thrifty codecs drop what is above half of this.
pub const RATE: i64 = 16_000;
/// Timestamps that stray less than this many samples are jitter. More is a gap or an overlap,
const JITTER: i64 = RATE / 40;
/// and more than this is damage.
const LONGEST_GAP: i64 = 600 * RATE;

/// How much of a channel goes to the left and to the right in a downmix.
pub type Pan = [f32; 2];

/// Samples on the video's timeline, with silence before and after them.
#[derive(Default)]
pub struct Waveform {
    /// Runs of interleaved samples. A gap between two takes no memory.
    runs: VecDeque<SampleRun>,
    /// From the first sample to the last so far.
    pub span: Option<Range<i64>>,
    /// The most channels so far.
    pub channels: usize,
    /// The samples in `runs`.
    pub backlog: usize,
    pub has_ended: bool,
}

struct SampleRun {
    span: Range<i64>,
    samples: Vec<f32>,
    pans: Vec<Pan>,
}

impl Waveform {
    /// `samples` are interleaved, with a channel for each of `pans`. `time` is in seconds.
    pub fn push(&mut self, mut samples: Vec<f32>, pans: Vec<Pan>, time: Option<f64>) {
        // One sample that is no number would make every later sum pass for agreement.
        samples.iter_mut().for_each(|sample| *sample = if sample.abs() < 16.0 { *sample } else { 0.0 });
        let stated = time.map(|time| (time * RATE as f64) as i64);
        let span = self.span.get_or_insert(stated.map_or(0..0, |start| start..start));
        let start = stated.filter(|start| (JITTER..LONGEST_GAP).contains(&(start - span.end).abs()));
        let start = start.unwrap_or(span.end);
        span.end = start + samples.len().checked_div(pans.len()).unwrap_or(0) as i64;
        self.channels = self.channels.max(pans.len());
        self.backlog += samples.len();
        self.runs.push_back(SampleRun { span: start..span.end, samples, pans });
    }

    pub fn has_reached(&self, at: i64) -> bool {
        self.has_ended || self.span.as_ref().is_some_and(|span| span.end >= at)
    }

    pub fn discard_before(&mut self, at: i64) {
        while let Some(run) = self.runs.pop_front_if(|run| run.span.end <= at) {
            self.backlog -= run.samples.len();
        }
    }

    /// Each channel's samples in `span`. If `channels` is 2, any other layout is mixed to stereo.
    pub fn read(&self, span: Range<i64>, channels: usize) -> Vec<Vec<f32>> {
        let mut output = vec![vec![0.0; (span.end - span.start) as usize]; channels];
        for run in self.runs.iter().take_while(|run| run.span.start < span.end) {
            for at in run.span.start.max(span.start)..run.span.end.min(span.end) {
                let instant =
                    &run.samples[(at - run.span.start) as usize * run.pans.len()..][..run.pans.len()];
                for (channel, output) in output.iter_mut().enumerate() {
                    output[(at - span.start) as usize] = match channels {
                        2 => instant.iter().zip(&run.pans).map(|(sample, pan)| sample * pan[channel]).sum(),
                        _ => instant.get(channel).copied().unwrap_or(0.0),
                    };
                }
            }
        }
        output
    }
}
