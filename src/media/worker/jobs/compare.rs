//! Two videos decoded side by side, to confirm that they are one.

use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread;

use gstreamer as gst;
use parking_lot::Mutex;

use crate::analysis::Size;
use crate::analysis::colour::Hdr;
use crate::analysis::fingerprint::confirm::{RATE, SoundComparison, Still, compare_pictures};
use crate::analysis::fingerprint::{Difference, Fingerprint, Thumbnailer};
use crate::media::protocol::{Comparison, Extent, Failure, no_frames};
use crate::media::worker::chain::{self, Chain};
use crate::media::worker::clock::Clock;
use crate::media::worker::consumer::Consumer;
use crate::media::worker::decode::{Decoder, Options};
use crate::media::worker::downmix::pans;
use crate::media::worker::fingerprint::{AudioFingerprinter, VideoFingerprinter, seconds, view};
use crate::media::worker::frame::{self, Frame, FrameFormat};
use crate::media::worker::plugins;
use crate::media::worker::source::source_element;

/// The frames by which one decoder may run ahead of the comparison.
const LEAD: usize = 1;

pub fn compare([a, b]: &[Extent; 2]) -> Result<Comparison, Failure> {
    let (ours, theirs) = (ComparedFile::open(a).map_err(about(a))?, ComparedFile::open(b).map_err(about(b))?);
    let in_transfer = (ours.hdr != theirs.hdr).then_some(Difference::Colour { at: 0.0 });
    let size = Still::size_for(ours.size, theirs.size);
    let scale = size.width as f32 / ours.size.width.max(theirs.size.width) as f32;
    let sounds = Arc::new(Mutex::new(SoundComparison::default()));
    let (in_pictures, ours, theirs) = thread::scope(|scope| {
        let start = |input: ComparedFile, copy: usize| {
            let (sender, stills) = sync_channel(LEAD);
            let audio = AudioFeed { sounds: sounds.clone(), copy, start: input.start, resampler: None };
            (scope.spawn(move || input.play(size, sender, audio)), stills.into_iter())
        };
        let ((ours, mut our_stills), (theirs, mut their_stills)) = (start(ours, 0), start(theirs, 1));
        let in_pictures = compare_pictures(&mut our_stills, &mut their_stills, scale);
        // The decoders stay in step to the end, or the audio of the faster would pile up.
        let (mut ours_at, mut theirs_at) = (Some(0.0), Some(0.0));
        while let Some((a, b)) = ours_at.zip(theirs_at) {
            let (stills, at) =
                if a < b { (&mut our_stills, &mut ours_at) } else { (&mut their_stills, &mut theirs_at) };
            *at = stills.next().map(|still| still.from);
        }
        drop((our_stills, their_stills));
        (in_pictures, ours.join(), theirs.join())
    });
    let crashed = |_| Failure::Worker("a decoder crashed".into());
    let (ours, our_unseen) = ours.map_err(crashed)?.map_err(about(a))?;
    let (theirs, their_unseen) = theirs.map_err(crashed)?.map_err(about(b))?;

    let plain = ours.plain_difference(&theirs);
    let in_sound = sounds.lock().difference().filter(|_| plain != Some(Difference::Silence));
    let in_pictures = in_pictures.or(in_transfer).or(our_unseen).or(their_unseen);
    let differences = [plain, in_pictures, in_sound].into_iter().flatten().collect();
    Ok(Comparison { fingerprints: [ours, theirs], differences })
}

fn about(file: &Extent) -> impl Fn(Failure) -> Failure {
    |failure| match failure {
        Failure::Unusable(reason) => Failure::Unusable(format!("{}: {reason}", file.path.display())),
        Failure::Worker(reason) => Failure::Worker(format!("{}: {reason}", file.path.display())),
        other => other,
    }
}

struct ComparedFile {
    decoder: Decoder,
    format: FrameFormat,
    /// Upright, in stored pixels. Making them square would blur 854x480 unevenly, for the sake of one column.
    size: Size,
    hdr: Option<Hdr>,
    fingerprinter: VideoFingerprinter,
    /// The time of the first frame, in nanoseconds.
    start: i64,
}

impl ComparedFile {
    /// In software, as hardware may scale the frames down.
    fn open(file: &Extent) -> Result<ComparedFile, Failure> {
        let decoder =
            Decoder::open(&source_element(file)?, &Options { all_channels: true, ..Options::default() })?;
        let first = decoder.first_frame()?;
        let format = decoder.format(&first, decoder.orientation())?;
        let fingerprinter = VideoFingerprinter::new(file, &decoder, &first, &format)?;
        let stored = format.orientation.turn_size(view(&first, 0)?.planes[0].size());
        let size = Size {
            width: stored.width.max(format.size.width),
            height: stored.height.max(format.size.height),
        };
        Ok(ComparedFile {
            decoder,
            format,
            size,
            hdr: first.hdr(),
            fingerprinter,
            start: first.time.unwrap_or(0),
        })
    }

    /// Also returns what is not compared: captions, or frames that outgrow the first.
    fn play(
        self,
        size: Size,
        stills: SyncSender<Still>,
        audio: AudioFeed,
    ) -> Result<(Fingerprint, Option<Difference>), Failure> {
        let (sounds, copy) = (audio.sounds.clone(), audio.copy);
        if !self.decoder.has_audio() {
            sounds.lock().end(copy);
        }
        let projector = Projector {
            clock: Clock::new(&self.format),
            fingerprinter: self.fingerprinter,
            thumbnailer: Thumbnailer::new(size, self.format.orientation),
            stills: Some(stills),
            first_width: None,
            unseen: None,
        };
        let (Projector { clock, fingerprinter, unseen, .. }, (audio_print, _)) =
            self.decoder.run(projector, (AudioFingerprinter::default(), audio))?;
        sounds.lock().end(copy);
        Ok((fingerprinter.finish(clock.timing().ok_or_else(no_frames)?, audio_print), unseen))
    }
}

struct Projector {
    clock: Clock,
    fingerprinter: VideoFingerprinter,
    thumbnailer: Thumbnailer,
    /// `None` once the comparison has seen enough.
    stills: Option<SyncSender<Still>>,
    first_width: Option<usize>,
    unseen: Option<Difference>,
}

impl Consumer for Projector {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        let frame = Frame::new(sample)?;
        let time = self.clock.place(frame.time, frame.duration);
        let view = view(&frame, time)?;
        let width = view.planes[0].size().width;
        if width > *self.first_width.get_or_insert(width) {
            self.unseen.get_or_insert(Difference::Frames { at: view.time as f32 });
        }
        if !frame.captions().is_empty() {
            self.unseen.get_or_insert(Difference::FurtherTracks);
        }
        if let Some(stills) = &self.stills {
            let end = self.clock.timing().map_or(time, |timing| timing.duration);
            let still = Still {
                from: view.time,
                until: seconds(end),
                picture: self.thumbnailer.shrink(view).clone(),
            };
            if stills.send(still).is_err() {
                self.stills = None;
            }
        }
        self.fingerprinter.see(&frame, time)
    }
}

/// Takes one copy's audio to the comparison, at the rate which that works at.
struct AudioFeed {
    sounds: Arc<Mutex<SoundComparison>>,
    copy: usize,
    start: i64,
    resampler: Option<Chain>,
}

impl Consumer for AudioFeed {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        let unusable = || Failure::Unusable("the sound has no usable format".into());
        let resampler = match &mut self.resampler {
            Some(resampler) => resampler,
            empty => {
                let caps = gst::Caps::builder("audio/x-raw").field("rate", RATE as i32).build();
                empty.insert(Chain::new(&[plugins::make("audioresample", &[])?], &caps)?)
            }
        };
        let (caps, mut buffer) = sample.caps_owned().zip(sample.buffer_owned()).ok_or_else(unusable)?;
        let time = frame::running_time(sample).and_then(|time| u64::try_from(time).ok());
        buffer.make_mut().set_pts(time.map(gst::ClockTime::from_nseconds));
        resampler.push(&caps, buffer)?;
        while let Some(sample) = resampler.pull() {
            let pans = sample.caps().and_then(pans).ok_or_else(unusable)?;
            let samples = chain::bytes_of(&sample)?
                .as_chunks()
                .0
                .iter()
                .map(|bytes| f32::from_le_bytes(*bytes))
                .collect();
            let time = frame::running_time(&sample).map(|time| seconds(time - self.start));
            self.sounds.lock().push(self.copy, samples, pans, time);
        }
        Ok(())
    }
}
