//! A second reading of a file, for the tracks beside the one video and one audio that are played.
//!
//! Subtitles are sparse, and sound may begin minutes late. Beside the video either would stall
//! `decodebin`, so here the demuxer feeds them directly.

use std::collections::HashMap;
use std::sync::Arc;

use gstreamer as gst;
use gstreamer::prelude::*;
use gstreamer_app::AppSink;
use parking_lot::Mutex;

use super::branch::Branch;
use super::decoder::{Decoder, feed, lost_stream};
use super::inventory::Inventory;
use super::options::Options;
use crate::media::protocol::Failure;
use crate::media::worker::channel::progress;
use crate::media::worker::consumer::Consumer;
use crate::media::worker::downmix::Downmixed;
use crate::media::worker::tracks::{self, TrackKind};

impl Inventory {
    /// Gives each further track to its consumer: audio as decoded stereo or mono, and all else as it is coded.
    pub fn read_further<C: Consumer>(
        &self,
        source: &gst::Element,
        consumers: Vec<C>,
    ) -> Result<Vec<C>, Failure> {
        let Some(factory) = self.demuxer.as_ref().filter(|_| !self.further.is_empty()) else {
            return Ok(consumers);
        };
        let (decoder, demuxer) = (Decoder::new(source, &Options::default()), factory.create().build()?);
        let (mut inputs, mut slots, mut decodebins) = (HashMap::new(), Vec::new(), Vec::new());
        for (track, consumer) in self.further.iter().zip(consumers) {
            let (first, sink) = if track.kind == TrackKind::Audio {
                let (decodebin, sink) = decoder.audio_route()?;
                decodebins.push(Aside(decodebin.clone()));
                (decodebin, sink)
            } else {
                let sink = AppSink::builder().sync(false).async_(false).build();
                decoder.pipeline.add(&sink)?;
                (sink.clone().upcast(), sink)
            };
            inputs.insert(track.id.clone(), first.static_pad("sink").ok_or_else(lost_stream)?);
            slots.push(feed(
                &decoder.streams,
                Some(sink),
                Downmixed::new(consumer, track.kind == TrackKind::Audio),
            ));
        }
        demuxer.connect_pad_added(move |_, pad| {
            let is_wanted = tracks::id_of(pad)
                .and_then(|id| inputs.get(&id))
                .is_some_and(|input| pad.link(input).is_ok());
            // A demuxer gives up when no pad takes its data.
            pad.add_probe(gst::PadProbeType::BUFFER | gst::PadProbeType::BUFFER_LIST, move |_, _| {
                progress();
                if is_wanted { gst::PadProbeReturn::Ok } else { gst::PadProbeReturn::Handled }
            });
        });
        decoder.pipeline.add_many([source, &demuxer])?;
        source.link(&demuxer)?;
        let outcome = decoder.reach(gst::State::Playing, gst::MessageType::Eos);
        decoder.streams.lock().refusal("audio/").map_or(outcome, Err)?;
        drop((decodebins, decoder));
        let take = |slot: Arc<Mutex<Option<Downmixed<C>>>>| slot.lock().take().map(|fed| fed.consumer);
        slots.into_iter().map(take).collect::<Option<_>>().ok_or_else(lost_stream)
    }
}

/// An element whose state is locked for now. Once this is dropped, its pipeline can stop it.
struct Aside(gst::Element);

impl Drop for Aside {
    fn drop(&mut self) {
        self.0.set_locked_state(false);
    }
}

impl Decoder {
    /// A `decodebin` for one audio track, and the sink in which that ends.
    fn audio_route(&self) -> Result<(gst::Element, AppSink), Failure> {
        let (decodebin, Branch { input, sink }) =
            (self.decodebin(&Options::default())?, Branch::audio(&self.pipeline)?);
        // A pad that is not linked ends the pipeline with its own error.
        decodebin.connect_pad_added(move |_, pad| _ = pad.link(&input));
        // It decodes as well when paused, and the pipeline must not wait for its first sound.
        decodebin.set_property("async-handling", true);
        decodebin.set_locked_state(true);
        self.pipeline.add(&decodebin)?;
        decodebin.set_state(gst::State::Paused).map_err(|_| lost_stream())?;
        Ok((decodebin, sink))
    }
}
