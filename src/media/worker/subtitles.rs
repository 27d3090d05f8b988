//! Text subtitles: the cues of any format as plain text, laid out as the samples of a 3GPP timed text track.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::path::Path;

use gstreamer as gst;

use super::consumer::Consumer;
use super::header::TrackLabel;
use super::track::{NANOS, Track};
use super::{chain, frame};
use crate::media::protocol::Failure;

/// How long a cue is shown if it does not say.
const USUAL_LENGTH: i64 = 4 * NANOS;
/// No film shows more at once. Effects in ASS may, and would take long to lay out.
const MOST_AT_ONCE: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Markup {
    None,
    /// Tags and entities as in HTML.
    Angled,
    /// The same, after a line for the cue's name and one for its settings.
    WebVtt,
    /// A line of SubStation Alpha.
    Ass,
}

impl Markup {
    pub fn of(caps: &gst::StructureRef) -> Option<Markup> {
        match caps.name().as_str() {
            "text/x-raw" if caps.get::<&str>("format") == Ok("utf8") => Some(Markup::None),
            "text/x-raw" => Some(Markup::Angled),
            "application/x-ass" | "application/x-ssa" => Some(Markup::Ass),
            _ => None,
        }
    }

    fn strip(self, text: &str) -> String {
        let without = |text: &str, open: char, close: char| {
            let mut parts = text.split(open);
            let first = parts.next().unwrap_or_default().to_owned();
            parts.fold(first, |kept, part| kept + part.split_once(close).map_or(part, |(_, after)| after))
        };
        let plain = match self {
            Markup::None => text.to_owned(),
            Markup::Angled => {
                let text = without(text, '<', '>');
                quick_xml::escape::unescape(&text).map_or_else(|_| text.clone(), Into::into)
            }
            Markup::WebVtt => Markup::Angled.strip(text.splitn(3, '\n').last().unwrap_or_default()),
            // Eight fields come before the text.
            Markup::Ass => without(text.splitn(9, ',').last().unwrap_or_default(), '{', '}')
                .replace("\\N", "\n")
                .replace("\\n", "\n")
                .replace("\\h", " "),
        };
        plain.trim_matches(['\0', '\r', '\n', ' ']).to_owned()
    }
}

pub struct Subtitles {
    pub label: TrackLabel,
    markup: Markup,
    /// Each with its span on the source's timeline, in nanoseconds.
    cues: Vec<(Range<i64>, String)>,
}

impl Subtitles {
    pub fn new(label: TrackLabel, markup: Markup) -> Subtitles {
        Subtitles { label, markup, cues: Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.cues.is_empty()
    }

    /// Returns samples that follow each other from `origin` without a gap, and the end of the last,
    /// in milliseconds. Cues that overlap share a sample.
    pub fn samples(&self, origin: i64, spool_dir: &Path) -> io::Result<(Track, i64)> {
        let millis = |time: i64| time.saturating_sub(origin).max(0) / (NANOS / 1000);
        let mut cues: Vec<_> =
            self.cues.iter().map(|(span, text)| (millis(span.start)..millis(span.end), text)).collect();
        cues.sort_by_key(|(span, _)| span.start);
        let changes: BTreeSet<_> =
            cues.iter().flat_map(|(span, _)| [span.start, span.end]).chain([0]).collect();
        let (mut track, mut coming, mut shown) =
            (Track::new(spool_dir)?, cues.into_iter().peekable(), Vec::new());
        for &time in &changes {
            shown.extend(std::iter::from_fn(|| coming.next_if(|(span, _)| span.start <= time)));
            shown.retain(|(span, _)| span.end > time);
            shown.truncate(MOST_AT_ONCE);
            let text = shown.iter().map(|(_, text)| text.as_str()).collect::<Vec<_>>().join("\n");
            let text = &text.as_bytes()[..text.floor_char_boundary(u16::MAX.into())];
            track.push(time, true, &[&(text.len() as u16).to_be_bytes(), text].concat())?;
        }
        Ok((track, changes.last().map_or(0, |last| last + 1)))
    }
}

impl Consumer for Subtitles {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        let text = self.markup.strip(&String::from_utf8_lossy(&chain::bytes_of(sample)?));
        let length = sample.buffer().and_then(|cue| cue.duration()?.nseconds().try_into().ok());
        if let Some(start) = frame::running_time(sample).filter(|_| !text.is_empty()) {
            self.cues.push((start..start.saturating_add(length.unwrap_or(USUAL_LENGTH)), text));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn markup_goes_and_the_words_stay() {
        assert_eq!(Markup::Angled.strip("<i>Tom</i> &amp; Jerry &lt;3\n"), "Tom & Jerry <3");
        assert_eq!(
            Markup::Ass.strip(r"0,0,Default,,0,0,0,,{\b1}Well,{\b0} yes\Nand no"),
            "Well, yes\nand no"
        );
        assert_eq!(Markup::None.strip("1 < 2"), "1 < 2");
    }
}
