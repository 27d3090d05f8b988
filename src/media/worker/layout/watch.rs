//! The layout of any container, roughly: where the demuxer was reading as it gave out each frame.

use std::ops::Range;
use std::sync::Arc;

use gstreamer as gst;
use gstreamer::prelude::*;
use parking_lot::Mutex;

use super::timeline::{Layout, Packet, ROUNDING};

/// Players read at least this much of each end of a file, for headers, an index or the duration.
const END: u64 = 256 << 10;

#[derive(Clone, Default)]
pub struct ReadWatcher(Arc<Mutex<Seen>>);

#[derive(Default)]
struct Seen {
    last_read: Range<u64>,
    /// The read that the frame before came out of. A frame may be given out only when the next begins.
    read_before: Option<Range<u64>>,
    frames: Vec<Packet>,
    /// The times of key frames, which some demuxers leave to a parser to find.
    keys: Vec<i64>,
    reads_of_media: Option<Range<u64>>,
}

impl ReadWatcher {
    /// Call it before `pipeline` starts, with its `source`.
    pub fn watch(&self, pipeline: &gst::Pipeline, source: &gst::Element) {
        for pad in source.src_pads() {
            self.probe(&pad, |seen, _, buffer| seen.last_read = buffer.offset()..buffer.offset_end());
        }
        let watcher = self.clone();
        pipeline.connect_deep_element_added(move |_, _, element| {
            let class = element.factory().map(|factory| factory.klass().to_owned()).unwrap_or_default();
            if class.contains("Demux") {
                let (watcher, found) = (watcher.clone(), std::sync::Once::new());
                element.connect_pad_added(move |_, pad| {
                    let caps = pad.current_caps().unwrap_or_else(|| pad.query_caps(None));
                    if caps
                        .iter()
                        .any(|format| ["video/", "image/"].iter().any(|kind| format.name().starts_with(kind)))
                    {
                        found.call_once(|| watcher.probe(pad, Seen::frame));
                    }
                });
            } else if class.contains("Decoder") && class.contains("Video") {
                element.sink_pads().iter().for_each(|pad| watcher.probe(pad, Seen::key));
            }
        });
    }

    fn probe(&self, pad: &gst::Pad, note: fn(&mut Seen, &gst::Pad, &gst::Buffer)) {
        let seen = self.0.clone();
        pad.add_probe(gst::PadProbeType::BUFFER, move |pad, info| {
            info.buffer().into_iter().for_each(|buffer| note(&mut seen.lock(), pad, buffer));
            gst::PadProbeReturn::Ok
        });
    }

    /// Of a file of `len` bytes that has been decoded to its end.
    pub fn layout(&self, len: u64) -> Layout {
        let Seen { mut frames, mut keys, reads_of_media, .. } = std::mem::take(&mut *self.0.lock());
        keys.sort_unstable();
        let is_key = |time: i64| {
            keys.get(keys.partition_point(|key| *key < time - ROUNDING))
                .is_some_and(|key| *key <= time + ROUNDING)
        };
        if frames.iter().any(|frame| is_key(frame.time)) {
            frames.iter_mut().for_each(|frame| frame.sync = is_key(frame.time));
        }
        match frames.last_mut() {
            // The sound that goes with the last frames may come after them.
            Some(last) => last.bytes.end = len,
            None => frames.push(Packet { time: 0, bytes: 0..len, sync: true }),
        }
        let media = reads_of_media.unwrap_or(0..len);
        Layout::new(
            vec![0..media.start.max(END), media.end.min(len.saturating_sub(END))..len],
            [frames, Vec::new()],
            len,
        )
    }
}

impl Seen {
    fn frame(&mut self, pad: &gst::Pad, buffer: &gst::Buffer) {
        let read = self.last_read.clone();
        let start = self.read_before.replace(read.clone()).map_or(0, |before| before.start.min(read.start));
        let media = self.reads_of_media.get_or_insert(read.clone());
        *media = media.start.min(read.start)..media.end.max(read.end);
        match (time(pad, buffer), self.frames.last_mut()) {
            (Some(time), _) => {
                self.frames.push(Packet { time, bytes: start..read.end, sync: is_sync(buffer) })
            }
            // It carries on from the one before.
            (None, Some(last)) => last.bytes.end = last.bytes.end.max(read.end),
            (None, None) => {}
        }
    }

    fn key(&mut self, pad: &gst::Pad, buffer: &gst::Buffer) {
        self.keys.extend(time(pad, buffer).filter(|_| is_sync(buffer)));
    }
}

fn is_sync(buffer: &gst::Buffer) -> bool {
    !buffer.flags().contains(gst::BufferFlags::DELTA_UNIT)
}

fn time(pad: &gst::Pad, buffer: &gst::Buffer) -> Option<i64> {
    let event = pad.sticky_event::<gst::event::Segment>(0)?;
    let time =
        event.segment().downcast_ref::<gst::ClockTime>()?.to_running_time(buffer.pts().or(buffer.dts())?)?;
    time.nseconds().try_into().ok()
}
