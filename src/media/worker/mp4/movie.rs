//! A plain MP4 file, with its index at the front and its tracks interleaved by the second.

use std::io::{self, Read, Write};
use std::path::Path;

use super::describe::{Codec, IDENTITY};
use super::table::SampleTable;
use crate::analysis::Size;
use crate::media::protocol::Failure;
use crate::media::worker::audio::{Audio, PACKET};
use crate::media::worker::bmff::boxes::BoxWriter;
use crate::media::worker::clock::Timing;
use crate::media::worker::encoder::EncodedVideo;
use crate::media::worker::header::{Projection, TrackLabel};
use crate::media::worker::subtitles::Subtitles;
use crate::media::worker::track::{NANOS, Track, rescale};

/// Sound that starts less than this before the picture is trimmed, so that both start at zero.
const TRIMMED_LEAD: i64 = NANOS / 10;

/// What a file may hold beside picture and sound.
#[derive(Default)]
pub struct Attachments<'a> {
    /// With the folder in which their samples may wait.
    pub subtitles: Option<(&'a [Subtitles], &'a Path)>,
    pub projection: Projection,
}

struct MovieTrack {
    codec: Codec,
    label: TrackLabel,
    track: Track,
    table: SampleTable,
    timescale: u32,
    /// Nanoseconds until it starts, and then how long it plays.
    delay: i64,
    duration: i64,
    /// The ticks at its start that are not played.
    skip: i64,
}

/// A file that is laid out, so its length is known, but not yet written.
pub struct Movie {
    streams: Vec<MovieTrack>,
    /// Each chunk's stream and length, in file order.
    order: Vec<(usize, u64)>,
    index: Vec<u8>,
    size: Size,
    origin: i64,
}

impl Movie {
    pub fn new(
        video: EncodedVideo,
        timing: Timing,
        audio: Vec<Audio>,
        attachments: &Attachments,
    ) -> Result<Self, Failure> {
        let early_sound =
            audio.iter().map(|audio| audio.start).min().filter(|start| timing.start - start > TRIMMED_LEAD);
        let origin = early_sound.unwrap_or(timing.start);
        let size = video.size;
        let mut streams = vec![MovieTrack::video(video, timing, origin, &attachments.projection)?];
        streams.extend(audio.into_iter().map(|audio| MovieTrack::audio(audio, origin)));
        if let Some((subtitles, dir)) = attachments.subtitles {
            for subtitles in subtitles {
                streams.push(MovieTrack::text(subtitles, origin, dir)?);
            }
        }

        let mut chunks = Vec::new();
        for (number, stream) in streams.iter_mut().enumerate() {
            chunks.extend(stream.table.chunks.iter_mut().map(|chunk| (number, chunk)));
        }
        chunks.sort_by_key(|(_, chunk)| chunk.second);
        let (mut order, mut data_len) = (Vec::new(), 0);
        for (number, chunk) in chunks {
            chunk.offset = data_len;
            data_len += chunk.len;
            order.push((number, chunk.len));
        }
        // The offsets in the index depend on its length, but its length does not depend on them.
        let index_len = index(&streams, timing.timescale, 0, data_len).len();
        let index = index(&streams, timing.timescale, index_len as u64, data_len);
        Ok(Movie { streams, order, index, size, origin })
    }

    pub fn len(&self) -> u64 {
        self.index.len() as u64 + self.streams.iter().map(|stream| stream.track.bytes()).sum::<u64>()
    }

    pub fn size(&self) -> Size {
        self.size
    }

    /// Where its time 0 lies on the source's timeline, in nanoseconds.
    pub fn origin(&self) -> i64 {
        self.origin
    }

    pub fn write(mut self, out: &mut dyn Write) -> io::Result<()> {
        out.write_all(&self.index)?;
        let mut readers =
            self.streams.iter_mut().map(|stream| stream.track.reader()).collect::<io::Result<Vec<_>>>()?;
        for (stream, len) in self.order {
            if io::copy(&mut readers[stream].by_ref().take(len), out)? < len {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(())
    }
}

/// Everything before the first sample.
fn index(streams: &[MovieTrack], timescale: u32, data_start: u64, data_len: u64) -> Vec<u8> {
    // Below 2 GiB of samples, no index can push an offset past 32 bits.
    let wide = data_len > i32::MAX as u64;
    let ticks = |nanos| rescale(nanos, NANOS, timescale.into()) as u64;
    let duration =
        streams.iter().map(|stream| ticks(stream.delay) + ticks(stream.duration)).max().unwrap_or(0);
    let mut w = BoxWriter::default();
    w.boxed(b"ftyp", |w| _ = w.bytes(b"isom").u32(0x200).bytes(b"isomiso2avc1mp41"));
    w.boxed(b"moov", |w| {
        w.full(b"mvhd", 1, 0, |w| {
            // Normal speed and volume.
            w.zeros(16).u32(timescale).u64(duration).u32(1 << 16).u16(1 << 8).zeros(10);
            w.u32s(&IDENTITY).zeros(24).u32(streams.len() as u32 + 1);
        });
        for (id, stream) in (1..).zip(streams) {
            w.boxed(b"trak", |w| {
                let (delay, duration) = (ticks(stream.delay), ticks(stream.duration));
                stream.codec.tkhd(w, id, delay + duration, &stream.label);
                edits(w, delay, duration, stream.skip);
                let table = &stream.table;
                stream.codec.mdia(w, (stream.timescale, table.duration()), &stream.label, |w| {
                    table.write(w, data_start, wide)
                });
                stream.codec.annotations(w, &stream.label);
            });
        }
    });
    if wide {
        w.u32(1).bytes(b"mdat").u64(data_len + 16);
    } else {
        w.u32(data_len as u32 + 8).bytes(b"mdat");
    }
    w.0
}

fn edits(w: &mut BoxWriter, delay: u64, duration: u64, skip: i64) {
    const EMPTY: i64 = -1;
    let edits: Vec<_> = (delay > 0).then_some((delay, EMPTY)).into_iter().chain([(duration, skip)]).collect();
    w.boxed(b"edts", |w| {
        w.full(b"elst", 1, 0, |w| {
            w.u32(edits.len() as u32);
            for (duration, from) in edits {
                w.u64(duration).u64(from as u64).u32(1 << 16);
            }
        });
    });
}

impl MovieTrack {
    fn video(
        video: EncodedVideo,
        Timing { start, duration, timescale }: Timing,
        origin: i64,
        projection: &Projection,
    ) -> Result<Self, Failure> {
        let (hz, delay) = (i64::from(timescale), start - origin);
        let shown: Vec<_> =
            video.track.samples.iter().map(|sample| rescale(sample.time, NANOS, hz)).collect();
        let second = |time| (delay + rescale(time, hz, NANOS)) / NANOS;
        let table = SampleTable::new(&video.track.samples, &shown, rescale(duration, NANOS, hz), second);
        Ok(MovieTrack {
            codec: Codec::h264(video.size, &video.sets, projection.clone())?,
            label: TrackLabel { is_default: true, ..TrackLabel::default() },
            track: video.track,
            skip: table.lead,
            table,
            timescale,
            delay,
            duration,
        })
    }

    fn text(subtitles: &Subtitles, origin: i64, spool_dir: &Path) -> io::Result<Self> {
        let (track, end) = subtitles.samples(origin, spool_dir)?;
        let shown: Vec<_> = track.samples.iter().map(|sample| sample.time).collect();
        Ok(MovieTrack {
            table: SampleTable::new(&track.samples, &shown, end, |millis| millis / 1000),
            codec: Codec::TimedText,
            label: subtitles.label.clone(),
            track,
            timescale: 1000,
            delay: 0,
            duration: rescale(end, 1000, NANOS),
            skip: 0,
        })
    }

    fn audio(audio: Audio, origin: i64) -> Self {
        let (timescale, late) = (audio.settings.sample_rate, audio.start - origin);
        let (hz, trimmed) = (i64::from(timescale), (-late).max(0));
        let shown: Vec<_> = audio.track.samples.iter().map(|sample| sample.time).collect();
        let second = |time| (late + rescale(time, hz, NANOS)) / NANOS;
        MovieTrack {
            table: SampleTable::new(&audio.track.samples, &shown, shown.len() as i64 * PACKET, second),
            codec: Codec::Aac(audio.settings),
            label: audio.label,
            track: audio.track,
            timescale,
            delay: late.max(0),
            duration: (audio.duration - trimmed).max(0),
            skip: audio.priming + rescale(trimmed, NANOS, hz),
        }
    }
}
