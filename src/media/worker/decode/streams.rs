//! Which of a file's streams are decoded, and why a decode failed.

use std::sync::Arc;

use gstreamer::prelude::*;
use gstreamer::{self as gst, glib};
use parking_lot::Mutex;

use super::branch::Branch;
use super::colour::Tags;
use super::inventory::Inventory;
use super::options::Options;
use crate::media::protocol::Failure;
use crate::media::worker::header::ContainerHeader;
use crate::media::worker::tracks::{self, TrackInfo, TrackKind};

/// The video stream and the audio stream that a player would choose.
#[derive(Default)]
pub struct Streams {
    pub header: Arc<ContainerHeader>,
    pub options: Options,
    pub video: Option<Branch>,
    pub audio: Option<Branch>,
    demuxer: Option<gst::Element>,
    colour_tags: Tags,
    /// The decoded pads that wait for the choice, and the ids of those that have been chosen.
    offered: Vec<gst::Pad>,
    taken: Vec<String>,
    /// The media types for which no element was found or allowed.
    pub refused: Vec<String>,
    /// The cause behind whatever error the pipeline posts next.
    pub failure: Option<Failure>,
}

impl Streams {
    pub fn new(header: Arc<ContainerHeader>, options: Options) -> Streams {
        Streams { header, options, ..Streams::default() }
    }

    /// Chooses among the pads of `decodebin`, which holds back their data until it has shown them all.
    pub fn follow(streams: &Arc<Mutex<Streams>>, pipeline: &gst::Pipeline, decodebin: &gst::Element) {
        let shared = Arc::downgrade(streams);
        pipeline.connect_deep_element_added(move |_, _, element| {
            let (Some(streams), Some(factory)) = (shared.upgrade(), element.factory()) else { return };
            streams.lock().colour_tags.watch(element);
            if factory.klass().contains("Demux") {
                streams.lock().demuxer = Some(element.clone());
                let shared = shared.clone();
                element.connect_pad_added(move |demuxer, pad| {
                    // `decodebin` would hold it until the other streams had ended, and so stall them.
                    if shared.upgrade().is_some_and(|streams| streams.lock().comes_too_late(pad)) {
                        demuxer.stop_signal_emission_by_name("pad-added");
                    }
                });
            }
        });
        let shared = streams.clone();
        decodebin.connect_pad_added(move |_, pad| shared.lock().offered.push(pad.clone()));
        let (pipeline, streams) = (pipeline.downgrade(), streams.clone());
        decodebin.connect_no_more_pads(move |decodebin| {
            let Some(pipeline) = pipeline.upgrade() else { return };
            if let Err(failure) = Streams::choose(&streams, &pipeline) {
                streams.lock().failure.get_or_insert(failure);
                gst::element_error!(decodebin, gst::CoreError::Pad, ("cannot take a stream"));
            }
        });
    }

    /// Fails if the demuxer has given up before it found a stream. `decodebin` swallows the error of one
    /// that does so at once.
    pub fn check_demuxer(&mut self) -> Result<(), Failure> {
        let mut inputs = self
            .demuxer
            .iter()
            .filter(|demuxer| demuxer.num_src_pads() == 0)
            .flat_map(|demuxer| demuxer.sink_pads());
        if inputs.any(|input| input.task_state() == gst::TaskState::Paused) {
            return Err(self.explain(&glib::Error::new(
                gst::StreamError::Demux,
                "This file contains no playable streams.",
            )));
        }
        Ok(())
    }

    fn comes_too_late(&self, pad: &gst::Pad) -> bool {
        let replaces_audio = self.audio.is_some() && pad.name().starts_with("audio");
        self.video.is_some() && !replaces_audio && !tracks::media_type(pad).starts_with("video/")
    }

    fn tracks(&self) -> Vec<TrackInfo> {
        self.demuxer.iter().flat_map(|demuxer| tracks::ranked(demuxer, &self.header)).collect()
    }

    /// The lock is not held while elements are added, since that is watched too.
    fn choose(streams: &Mutex<Streams>, pipeline: &gst::Pipeline) -> Result<(), Failure> {
        let mut locked = streams.lock();
        let (mut pads, ranked) = (std::mem::take(&mut locked.offered), locked.tracks());
        let (options, colour_tags) = (locked.options.clone(), locked.colour_tags.clone());
        let mut branches = [locked.video.clone(), locked.audio.clone()];
        drop(locked);
        let place = |id| ranked.iter().position(|track| track.id == id);
        pads.sort_by_key(|pad| tracks::id_of(pad).and_then(place).unwrap_or(usize::MAX));
        let mut taken = Vec::new();
        for pad in pads {
            let caps = pad.current_caps().unwrap_or_else(|| pad.query_caps(None));
            let branch = match (tracks::media_type(&pad).as_str(), &mut branches) {
                ("video/x-raw", [Some(branch), _]) | ("audio/x-raw", [_, Some(branch)]) => branch,
                ("video/x-raw", [none, _]) => {
                    none.insert(Branch::video(pipeline, &caps, &options, colour_tags.clone())?)
                }
                ("audio/x-raw", [_, none]) if !options.mute => none.insert(Branch::audio(pipeline)?),
                _ => continue,
            };
            // Some demuxers replace their pads when the program changes; then the new one takes over.
            if !branch.input.is_linked() {
                pad.link(&branch.input).map_err(|_| Failure::Unusable(format!("cannot convert {caps}")))?;
                taken.extend(tracks::id_of(&pad));
            }
        }
        let streams = &mut *streams.lock();
        streams.taken.append(&mut taken);
        [streams.video, streams.audio] = branches;
        Ok(())
    }

    pub fn inventory(&self) -> Inventory {
        let (taken, further): (Vec<_>, _) =
            self.tracks().into_iter().partition(|track| self.taken.contains(&track.id));
        Inventory {
            demuxer: self.demuxer.as_ref().and_then(|demuxer| demuxer.factory()),
            audio_label: taken
                .into_iter()
                .find(|track| track.kind == TrackKind::Audio)
                .map(|track| track.label),
            promises_audio: self.header.promises_audio,
            further,
        }
    }

    pub fn refusal(&self, kind: &str) -> Option<Failure> {
        let media_type = self.refused.iter().find(|media_type| media_type.starts_with(kind))?;
        Some(if media_type.contains("unknown") || media_type.contains("fourcc") {
            Failure::Unusable(format!("the file has a stream in an unknown format ({media_type})"))
        } else {
            Failure::Worker(format!("no GStreamer plugin that vedge uses can read {media_type}"))
        })
    }

    pub fn explain(&mut self, error: &glib::Error) -> Failure {
        if let Some(failure) = self.failure.take() {
            return failure;
        }
        if error.is::<gst::ResourceError>() {
            return Failure::Worker(error.to_string());
        }
        if error.matches(gst::StreamError::TypeNotFound) {
            return Failure::Unusable("this is no video: its format is not recognised".into());
        }
        match (&self.video, self.refusal("video/"), self.refused.first()) {
            (None, Some(failure), _) => failure,
            (None, None, Some(media_type)) => {
                Failure::Unusable(format!("this is no video: it holds {media_type}"))
            }
            _ => Failure::Unusable(format!("the video cannot be decoded: {error}")),
        }
    }
}
