//! Telling an endless stream from a finite response of unknown length, and where a late viewer can join it.

use std::time::Duration;

use bytes::Bytes;
use http::{StatusCode, header};

use super::pace::Pace;
use crate::http::{Head, Kind, headers};
use crate::media::join::{Format, JoinPoint, Scanner};

/// A response must keep a live pace for this long to count as endless.
const PROBATION: Duration = Duration::from_secs(4);
/// One with a lifetime or a date of change is likely to be a segment, so it must outlast any segment.
const LONG_PROBATION: Duration = Duration::from_secs(12);
/// What a playlist names is a segment unless its media time runs live for this long, as with a list of channels.
const PLAYLIST_PROBATION: Duration = Duration::from_secs(30);
/// Until this age and length, a possible stream is read as it comes, or a stalled viewer would hide its pace.
const READ_FREELY: (Duration, u64) = (Duration::from_secs(15), 32 << 20);
/// No server opens a stream with a burst of more seconds than this.
const LONGEST_BURST: f64 = 30.0;
/// A chunk that follows a pause of this length begins one of the origin's writes.
const PAUSE: Duration = Duration::from_millis(10);
/// Where the origin never pauses, a chunk is taken for a join point after this many bytes.
const LONGEST_WRITE: u64 = 256 * 1024;

/// Types that never end.
const ENDLESS_TYPES: [&str; 2] = ["multipart/x-mixed-replace", "text/event-stream"];
/// Types whose decoders find their own way in from any byte.
const SELF_SYNCHRONISING: [&str; 6] =
    ["video/mp2t", "audio/mpeg", "audio/mp3", "audio/aac", "audio/aacp", "audio/x-aac"];
/// Beside those and all audio, the types that are streamed in containers that the scanner cannot follow.
const STREAMED_TYPES: [&str; 5] =
    ["video/mpeg", "video/mp2p", "video/x-ms-asf", "video/ogg", "application/ogg"];

/// Watches a response that may be endless.
pub struct Liveness {
    scanner: Scanner,
    pace: Pace,
    probation: Duration,
    is_endless: bool,
    /// Whether a steady trickle makes it endless, where its media time cannot be read.
    may_trickle: bool,
    is_self_synchronising: bool,
    /// For bytes that the scanner makes nothing of, the start of a recent write.
    guessed: Option<JoinPoint>,
    last_arrival: Duration,
}

impl Liveness {
    /// `None` if the response is known to be finite.
    pub fn of(head: &Head, kind: Kind, is_in_playlist: bool) -> Option<Liveness> {
        let (fields, media_type) = (&head.headers, headers::media_type(&head.headers));
        let is_radio =
            fields.keys().any(|name| ["icy-", "ice-"].iter().any(|own| name.as_str().starts_with(own)));
        let is_finite = kind.is_playlist() || fields.contains_key(header::ETAG);
        if head.status != StatusCode::OK || (is_finite && !is_radio) {
            return None;
        }
        let lifetime = head.directives.s_maxage.or(head.directives.max_age).unwrap_or_default();
        let may_be_segment = !lifetime.is_zero() || fields.contains_key(header::LAST_MODIFIED);
        let is_among = |types: &[&str]| types.contains(&media_type.as_str());
        Some(Liveness {
            scanner: Scanner::default(),
            pace: Pace::default(),
            probation: match (is_in_playlist, may_be_segment) {
                (true, _) => PLAYLIST_PROBATION,
                (false, true) => LONG_PROBATION,
                (false, false) => PROBATION,
            },
            is_endless: is_radio || is_among(&ENDLESS_TYPES),
            may_trickle: !is_in_playlist
                && (media_type.starts_with("audio/")
                    || is_among(&SELF_SYNCHRONISING)
                    || is_among(&STREAMED_TYPES)),
            is_self_synchronising: is_among(&SELF_SYNCHRONISING)
                && !fields.contains_key(header::CONTENT_ENCODING),
            guessed: None,
            last_arrival: Duration::ZERO,
        })
    }

    /// Takes in a chunk that came when the response was `age` old.
    pub fn push(&mut self, chunk: &[u8], age: Duration) {
        let offset = self.scanner.boundary();
        let follows_pause = age.saturating_sub(std::mem::replace(&mut self.last_arrival, age)) >= PAUSE;
        if follows_pause || self.guessed.as_ref().is_none_or(|last| offset > last.offset + LONGEST_WRITE) {
            self.guessed = Some(JoinPoint { offset, header: Bytes::new(), stride: Some(1) });
        }
        self.scanner.push(chunk);
        if !self.is_endless && self.may_be_endless() {
            let media_time = self.scanner.media_time();
            self.pace.note(age, chunk.len(), media_time);
            self.is_endless = self.pace.observed() >= self.probation
                && match media_time {
                    Some(_) => self.pace.keeps_time(),
                    None => self.may_trickle && self.pace.trickles(),
                };
        }
    }

    /// The transfer has waited for a viewer, so the pace up to `age` was theirs and not the origin's.
    pub fn note_held_back(&mut self, age: Duration) {
        self.pace.restart(age);
    }

    pub fn is_endless(&self) -> bool {
        self.is_endless
    }

    pub fn may_be_endless(&self) -> bool {
        match self.scanner.format() {
            Format::Pending | Format::Streamable => true,
            Format::Unsupported | Format::Unknown => self.may_trickle,
            Format::Finite => false,
        }
    }

    /// Whether the transfer should run ahead of its viewers, to show its own pace.
    pub fn needs_free_run(&self, arrived: u64) -> bool {
        let lead = self.scanner.media_time().unwrap_or_default() - self.last_arrival.as_secs_f64();
        self.may_be_endless()
            && lead < LONGEST_BURST
            && self.last_arrival < READ_FREELY.0
            && arrived < READ_FREELY.1
    }

    pub fn latest_point(&self) -> Option<&JoinPoint> {
        let is_opaque = matches!(self.scanner.format(), Format::Unknown | Format::Streamable)
            && self.scanner.media_time().is_none();
        self.scanner
            .latest_point()
            .or(self.guessed.as_ref().filter(|_| is_opaque && self.is_self_synchronising))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::Provenance;
    use crate::system::clock::Time;

    fn watch(fields: &[(&'static str, &str)], is_in_playlist: bool) -> Option<Liveness> {
        let fields = fields.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
        let provenance = Provenance::at(Time::now());
        Liveness::of(&Head::new(StatusCode::OK, fields.collect(), provenance), Kind::Video, is_in_playlist)
    }

    /// The second in which a steady flow of `chunk`, eight times a second, is found endless.
    fn found_endless(liveness: Option<Liveness>, chunk: &[u8]) -> Option<u64> {
        let mut liveness = liveness?;
        let mut ages = (0..800).map(|eighth| Duration::from_millis(eighth * 125));
        let found = ages.find(|&age| {
            liveness.push(chunk, age);
            liveness.is_endless()
        });
        found.map(|age| age.as_secs())
    }

    /// ADTS frames of 125 ms in all, near enough, for each unit of `speed`.
    fn audio(speed: usize) -> Vec<u8> {
        [&[0xff, 0xf1, 0x6c, 0x40, 0x0c, 0x9f, 0xfc][..], &[0; 93]].concat().repeat(speed)
    }

    #[test]
    fn headers_and_playlists_count_before_the_pace() {
        const TS: (&str, &str) = ("content-type", "video/mp2t");
        for (fields, is_in_playlist, expected) in [
            (&[TS][..], false, Some(4)),
            (&[TS], true, None),
            (&[TS, ("etag", "\"1\"")], false, None),
            (&[TS, ("cache-control", "max-age=60")], false, Some(12)),
            (&[("content-type", "audio/wav")], false, Some(4)),
            (&[("content-type", "video/mp4")], false, None),
            (&[("content-type", "text/event-stream")], false, Some(0)),
            (&[("icy-name", "Radio")], true, Some(0)),
        ] {
            assert_eq!(found_endless(watch(fields, is_in_playlist), &[b'x'; 1000]), expected, "{fields:?}");
        }
    }

    #[test]
    fn media_that_can_be_read_is_judged_by_its_time_whatever_its_type() {
        assert_eq!(found_endless(watch(&[], false), &audio(1)), Some(4));
        assert_eq!(found_endless(watch(&[], true), &audio(1)), Some(30));
        assert_eq!(found_endless(watch(&[("content-type", "audio/aac")], false), &audio(2)), None);
    }

    #[test]
    fn a_pace_that_a_viewer_sets_is_not_live() {
        let mut liveness = watch(&[], false).unwrap();
        for age in (0..800).map(|eighth| Duration::from_millis(eighth * 125)) {
            liveness.push(&audio(1), age);
            if age.subsec_millis() == 0 {
                liveness.note_held_back(age);
            }
        }
        assert!(!liveness.is_endless());
    }

    #[test]
    fn unreadable_bytes_are_joined_only_if_their_decoder_can_find_its_way_in() {
        for (media_type, expected) in [("audio/mpeg", Some(5000)), ("audio/wav", None)] {
            let mut liveness = watch(&[("content-type", media_type)], false).unwrap();
            [0, 100, 101].into_iter().for_each(|ms| liveness.push(&[b'x'; 5000], Duration::from_millis(ms)));
            assert_eq!(liveness.latest_point().map(|point| point.offset), expected);
        }
    }
}
