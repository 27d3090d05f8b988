//! DASH manifests (ISO/IEC 23009-1).

use std::cell::Cell;
use std::hash::BuildHasher;
use std::ops::Range;
use std::time::Duration;

use quick_xml::escape::{escape, unescape};
use quick_xml::events::Event;
use url::Url;
use xxhash_rust::xxh3::Xxh3DefaultBuilder;

use super::mpd::{AdaptationSet, Mpd, MpdLink, Period, Representation, Seconds, Template};
use super::{Content, LIVE_SEGMENTS, Listed, MAX_SEGMENTS, Medium, Piece, Playlist, Rank, Segment, Track};
use crate::system::clock::Time;

const URL_ELEMENTS: [&str; 3] = ["BaseURL", "Location", "PatchLocation"];
const URL_ATTRIBUTES: [&str; 5] = ["media", "initialization", "index", "sourceURL", "href"];
/// For a live manifest that gives no sign of its pace.
const USUAL_SEGMENT: Duration = Duration::from_secs(2);

/// `None` if it is no manifest. URIs come out absolute, resolved against `base`.
pub fn parse(text: &str, base: &Url, now: Time) -> Option<Playlist> {
    let Ok(mpd) = quick_xml::de::from_str::<Mpd>(text.trim_start_matches('\u{feff}')) else {
        // One that the parser is too strict for must still not be served stale.
        let dynamic = text.contains("type=\"dynamic\"") || text.contains("type='dynamic'");
        return text
            .contains("<MPD")
            .then(|| Playlist { live: dynamic.then_some(USUAL_SEGMENT / 2), ..Playlist::default() });
    };
    let dynamic = mpd.is_dynamic();
    let mut reading =
        MpdReader { playlist: Playlist::default(), room: MAX_SEGMENTS, kept: 0, longest: None, dynamic };
    let base = descend(base, &mpd.bases);
    reading.playlist.broadcast = mpd.went_live.map_or(0, |at| at.0 as u64);
    reading.playlist.has_dependencies = text.contains("dependencyId") || text.contains("Preselection");
    reading.playlist.was_live = mpd.went_live.is_some();
    for (place, (period, time)) in mpd.periods.iter().zip(period_times(&mpd, now)).enumerate() {
        let first = if dynamic { place + 1 == mpd.periods.len() } else { place == 0 };
        // Of a live period before the last two, the last segment is enough to know the others by.
        reading.kept = if place + 2 < mpd.periods.len() { 1 } else { LIVE_SEGMENTS as u64 };
        reading.playlist.progress = [(time.start * 1e3) as u64, 0];
        reading.period(
            (place, period),
            &descend(&base, &period.bases),
            (time.end - time.start).max(0.0),
            first,
        );
    }
    let duration = |Seconds(seconds)| Duration::try_from_secs_f64(seconds).ok();
    let paces =
        [mpd.update_period.and_then(duration), mpd.longest_segment.and_then(duration).or(reading.longest)];
    reading.playlist.live = dynamic.then(|| paces.into_iter().flatten().min().unwrap_or(USUAL_SEGMENT) / 2);
    Some(reading.playlist)
}

/// The seconds of the presentation in which each period exists. One without a start follows the one before, and
/// one without a duration lasts until the next (ISO/IEC 23009-1 5.3.2.1).
fn period_times(mpd: &Mpd, now: Time) -> Vec<Range<f64>> {
    let live = mpd.went_live.filter(|_| mpd.is_dynamic()).map(|at| now.seconds() as f64 - at.0 as f64);
    let mut times: Vec<Range<f64>> = Vec::new();
    for (place, period) in mpd.periods.iter().enumerate() {
        let start = period.start.map_or(times.last().map_or(0.0, |before| before.end), |start| start.0);
        let next = mpd.periods.get(place + 1).and_then(|next| next.start).or(mpd.duration);
        let ends = [next.map(|time| time.0), period.duration.map(|time| start + time.0), live];
        times.push(start..ends.into_iter().flatten().reduce(f64::min).unwrap_or(start));
    }
    times
}

fn descend(base: &Url, urls: &[String]) -> Url {
    urls.first().and_then(|url| base.join(url.trim()).ok()).unwrap_or_else(|| base.clone())
}

struct MpdReader {
    playlist: Playlist,
    room: usize,
    /// How many segments at the end of each live track are spelled out.
    kept: u64,
    longest: Option<Duration>,
    dynamic: bool,
}

impl MpdReader {
    fn period(&mut self, (place, period): (usize, &Period), base: &Url, seconds: f64, first: bool) {
        let mut led = [!first; 2];
        for set in &period.sets {
            let base = descend(base, &set.bases);
            let lowest = set.representations.iter().map(|representation| representation.bandwidth).min();
            let medium = ["video", "audio"].map(|medium| set.holds(medium));
            for representation in &set.representations {
                let base = descend(&base, &representation.bases);
                let track = self.track(period, set, representation, &base, seconds);
                let content = match track {
                    Some(_) => Content::Track(self.playlist.tracks.len()),
                    None => Content::File(base.to_string()),
                };
                let is_encrypted = !set.protections.is_empty() || !representation.protections.is_empty();
                let label = set.label(representation);
                let is_plain_video =
                    label.medium == Medium::Video && !is_encrypted && !set.holds("video/webm");
                self.playlist.renditions.push(Listed {
                    period: place,
                    seconds,
                    is_encrypted,
                    ..Listed::new(label, content)
                });
                let Some(Track { mut segments, seconds, layerable, template, .. }) = track else {
                    self.playlist.others.push(base.into());
                    continue;
                };
                // A live encoder may state a new bandwidth with each manifest.
                let bandwidth = representation.bandwidth.filter(|_| !self.dynamic);
                let encoding =
                    (bandwidth, &representation.codecs, &set.protections, &representation.protections);
                let encoding = Xxh3DefaultBuilder.hash_one(encoding);
                segments.iter_mut().for_each(|segment| segment.facts ^= encoding);
                let is_cut = self.dynamic && segments.len() as u64 > self.kept;
                let first_left_out = is_cut.then(|| segments.remove(0).media.uri);
                self.room = self.room.saturating_sub(segments.len());
                // A player starts with one picture and one sound, most often the smallest.
                let slot =
                    medium.iter().position(|&is| is).filter(|_| Some(representation.bandwidth) == lowest);
                let leads = slot.is_some_and(|slot| !std::mem::replace(&mut led[slot], true));
                let bandwidths = set.representations.iter().map(|other| other.bandwidth.unwrap_or(0));
                let rank = Rank::among(representation.bandwidth.unwrap_or(0), bandwidths);
                let is_complete =
                    !self.dynamic && self.room > 0 && segments.iter().all(|each| each.init.is_some());
                let layerable = layerable && is_plain_video && is_complete;
                self.playlist.tracks.push(Track {
                    segments,
                    seconds,
                    leads,
                    rank,
                    first_left_out,
                    layerable,
                    template,
                });
            }
        }
    }

    /// `None` for one file that players read by range.
    fn track(
        &mut self,
        period: &Period,
        set: &AdaptationSet,
        representation: &Representation,
        base: &Url,
        seconds: f64,
    ) -> Option<Track> {
        let piece = |uri: Option<&str>, range: Option<&str>| {
            let span = range.and_then(|text| text.split_once('-')).and_then(|(first, last)| {
                Some(first.parse::<u64>().ok()?..last.parse::<u64>().ok()?.checked_add(1)?)
            });
            Some(Piece { uri: base.join(uri.unwrap_or_default()).ok()?.into(), span })
        };
        let lists = [&representation.list, &set.list, &period.list];
        if let Some(list) = lists.into_iter().flatten().find(|list| !list.segments.is_empty()) {
            let linked = |link: &MpdLink| piece(link.url.as_deref(), link.range.as_deref());
            let init = lists.into_iter().flatten().find_map(|list| list.init.as_ref()).and_then(linked);
            let places =
                self.places(list.segments.len() as u64).filter_map(|place| list.segments.get(place as usize));
            let media = places.filter_map(linked).collect::<Vec<_>>();
            self.advance(list.first_number.unwrap_or(1).wrapping_add(list.segments.len() as u64));
            return Some(Track {
                seconds: vec![(seconds / list.segments.len() as f64) as f32; media.len()],
                segments: media
                    .into_iter()
                    .map(|media| Segment { media, init: init.clone(), facts: 0 })
                    .collect(),
                // A layer's URLs are written over those of the representation's own list.
                layerable: representation
                    .list
                    .as_ref()
                    .is_some_and(|own| own.init.is_some() && !own.segments.is_empty()),
                ..Track::default()
            });
        }
        let template = inherit([&representation.template, &set.template, &period.template]);
        let media = template.media.as_deref()?;
        let named =
            |pattern, number, time| piece(Some(&expand(pattern, representation, Some((number, time)))), None);
        let init = template.init.as_deref().and_then(|pattern| named(pattern, 0, 0));
        let first = template.first_number.unwrap_or(1);
        let runs = self.runs(&template, seconds);
        let count = runs.iter().fold(0u64, |count, run| count.saturating_add(run.count));
        self.advance(runs.last().map_or(0, |last| last.time_of(last.count)));
        let (mut runs, mut before) = (runs.into_iter().peekable(), 0);
        let segment = |place: u64| {
            while let Some(run) = runs.next_if(|run| place - before >= run.count) {
                before += run.count;
            }
            let (run, number) = (runs.peek()?, first.checked_add(place)?);
            let time = run.time_of(place - before);
            let facts = time ^ (run.length as u64).rotate_left(40);
            let seconds = run.length as f32 / template.scale.unwrap_or(1).max(1) as f32;
            Some((Segment { media: named(media, number, time)?, init: init.clone(), facts }, seconds))
        };
        let (segments, seconds) = self.places(count).filter_map(segment).unzip();
        let template = Some(expand(media, representation, None));
        Some(Track { segments, seconds, layerable: true, template, ..Track::default() })
    }

    /// Which of a track's `count` segments to spell out: all, or of a live one the first and those at the edge.
    fn places(&self, count: u64) -> impl Iterator<Item = u64> + use<> {
        let edge = if self.dynamic { count.saturating_sub(self.kept) } else { 0 };
        (0..edge.min(1)).chain(edge..count).take(self.room)
    }

    /// Counts a track's end, in any unit, towards the stream's progress.
    fn advance(&mut self, end: u64) {
        self.playlist.progress[1] = self.playlist.progress[1].saturating_add(end);
    }

    fn runs(&mut self, template: &Template, seconds: f64) -> Vec<Run> {
        let (scale, offset) = (template.scale.unwrap_or(1).max(1) as f64, template.offset.unwrap_or(0));
        let mut runs = Vec::new();
        match (&template.timeline, template.step.filter(|step| *step > 0.0)) {
            (Some(timeline), _) => {
                for (place, run) in timeline.runs.iter().enumerate() {
                    let start =
                        run.start.unwrap_or(runs.last().map_or(0, |last: &Run| last.time_of(last.count)));
                    let until = timeline.runs.get(place + 1).and_then(|next| next.start);
                    let until = until.unwrap_or(offset.saturating_add((seconds * scale) as u64));
                    let count = u64::try_from(run.repeats)
                        .map_or(until.saturating_sub(start).div_ceil(run.length.max(1)), |more| more + 1);
                    runs.push(Run { start, length: run.length as f64, count });
                }
            }
            (None, Some(length)) => {
                let count = seconds * scale / length;
                runs.push(Run {
                    start: offset,
                    length,
                    count: if self.dynamic { count.floor() } else { count.ceil() } as u64,
                });
            }
            (None, None) => {}
        }
        let longest = runs.iter().map(|run| run.length).reduce(f64::max);
        self.longest =
            self.longest.max(longest.and_then(|ticks| Duration::try_from_secs_f64(ticks / scale).ok()));
        runs
    }
}

/// Segments of one length, in a template's time scale.
struct Run {
    start: u64,
    length: f64,
    count: u64,
}

impl Run {
    fn time_of(&self, place: u64) -> u64 {
        let whole = (self.length.fract() == 0.0).then(|| place.saturating_mul(self.length as u64));
        self.start.saturating_add(whole.unwrap_or((place as f64 * self.length) as u64))
    }
}

/// Each attribute from the innermost template that has it.
fn inherit(levels: [&Option<Template>; 3]) -> Template {
    let levels = || levels.into_iter().flatten();
    Template {
        media: levels().find_map(|level| level.media.clone()),
        init: levels().find_map(|level| level.init.clone()),
        first_number: levels().find_map(|level| level.first_number),
        step: levels().find_map(|level| level.step),
        scale: levels().find_map(|level| level.scale),
        offset: levels().find_map(|level| level.offset),
        timeline: levels().find_map(|level| level.timeline.clone()),
    }
}

/// Fills in `$Number%05d$` and its like. With no segment's number and time, the result is still a template.
fn expand(pattern: &str, representation: &Representation, segment: Option<(u64, u64)>) -> String {
    let field = |text: &str| {
        let (name, format) = text.split_once('%').unwrap_or((text, ""));
        let width = usize::from(format.trim_end_matches('d').parse::<u8>().unwrap_or(0));
        match (name, segment) {
            ("", Some(_)) => "$".to_owned(),
            ("RepresentationID", _) => representation.id.clone().unwrap_or_default(),
            ("Bandwidth", _) => format!("{:0width$}", representation.bandwidth.unwrap_or(0)),
            ("Number", Some((number, _))) => format!("{number:0width$}"),
            ("Time", Some((_, time))) => format!("{time:0width$}"),
            _ => format!("${text}$"),
        }
    };
    pattern
        .split('$')
        .enumerate()
        .map(|(place, text)| if place % 2 == 1 { field(text) } else { text.to_owned() })
        .collect()
}

/// Whether any of its URLs leaves the folder that it is relative to.
pub fn climbs(text: &str) -> bool {
    let climbs = Cell::new(false);
    if ["../", "\"/", "'/", ">/"].iter().any(|sign| text.contains(sign)) {
        rewrite(text, |url| {
            climbs
                .set(climbs.get() || url.contains("../") || (url.starts_with('/') && !url.starts_with("//")));
            None
        });
    }
    climbs.get()
}

/// Replaces each URL for which `link` gives another. All else stays, byte for byte.
pub fn rewrite(text: &str, link: impl Fn(&str) -> Option<String>) -> String {
    let (mut out, mut copied) = (String::with_capacity(text.len()), 0);
    let mut replace = |raw: &str, escaped: bool| {
        // The reader lends slices of `text`, so an address gives the offset.
        let at = raw.as_ptr().addr().wrapping_sub(text.as_ptr().addr());
        let url = if escaped { unescape(raw).ok() } else { Some(raw.into()) };
        if let Some(new) = url.filter(|_| (copied..text.len()).contains(&at)).and_then(|url| link(&url)) {
            out += &text[copied..at];
            out += &if escaped { escape(&new) } else { new.as_str().into() };
            copied = at + raw.len();
        }
    };
    let body = text.trim_start_matches('\u{feff}');
    let mut reader = quick_xml::Reader::from_str(body);
    loop {
        let (element, has_content) = match reader.read_event() {
            Ok(Event::Start(element)) => (element, true),
            Ok(Event::Empty(element)) => (element, false),
            Ok(Event::Eof) | Err(_) => break,
            Ok(_) => continue,
        };
        for attribute in element.attributes().flatten() {
            if URL_ATTRIBUTES.contains(&attribute.key.local_name().as_ref()) {
                replace(&attribute.value, true);
            }
        }
        if has_content && URL_ELEMENTS.contains(&element.local_name().as_ref()) {
            let Ok(span) = reader.read_to_end(element.name()) else { break };
            let content = body.get(span.start as usize..span.end as usize).unwrap_or_default().trim();
            match content.strip_prefix("<![CDATA[").and_then(|rest| rest.strip_suffix("]]>")) {
                Some(literal) => replace(literal.trim(), false),
                None => replace(content, true),
            }
        }
    }
    out + &text[copied..]
}

#[cfg(test)]
mod tests {
    use super::*;

    const MANIFEST: &str = r#"<?xml version="1.0"?>
<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" type="static" mediaPresentationDuration="PT5S">
  <!-- http://origin/comment --><Ours a='http://origin/ours'/>
  <BaseURL> http://origin/v/?a=1&amp;b=2 </BaseURL>
  <Period>
    <AdaptationSet contentType="video">
      <SegmentTemplate timescale="10" duration="20" initialization="$RepresentationID$/i.mp4"
                       media='http://origin/v/$RepresentationID$/$Number%03d$.m4s'/>
      <Representation id="hi" bandwidth="9"/><Representation id="lo" bandwidth="1"/>
    </AdaptationSet>
    <AdaptationSet contentType="audio">
      <Representation id="a" bandwidth="1">
        <SegmentTemplate media="a$Time$.m4s"><SegmentTimeline><S t="5" d="2" r="1"/><S d="1"/></SegmentTimeline></SegmentTemplate>
      </Representation>
      <Representation id="b" bandwidth="2"><BaseURL>whole.mp4</BaseURL></Representation>
    </AdaptationSet>
  </Period>
</MPD>"#;

    fn read(text: &str) -> Playlist {
        parse(text, &"http://origin/m.mpd".parse().unwrap(), Time::now()).unwrap()
    }

    #[test]
    fn templates_are_spelled_out() {
        let playlist = read(MANIFEST);
        let uris = |track: usize| -> Vec<_> {
            playlist.tracks[track]
                .segments
                .iter()
                .map(|segment| segment.media.uri.replace("http://origin/v/", ""))
                .collect()
        };
        assert_eq!(uris(1), ["lo/001.m4s", "lo/002.m4s", "lo/003.m4s"]);
        assert_eq!(uris(2), ["a5.m4s", "a7.m4s", "a9.m4s"]);
        assert_eq!(playlist.tracks.iter().map(|track| track.leads).collect::<Vec<_>>(), [false, true, true]);
        assert_eq!(playlist.others, ["http://origin/v/whole.mp4"]);
        assert_eq!(playlist.live, None);
    }

    #[test]
    fn lists_name_files_and_ranges() {
        let playlist = read(
            r#"<d:MPD xmlns:d="urn:mpeg:dash:schema:mpd:2011"><d:Period><d:AdaptationSet>
                <d:Representation mimeType="video/mp4"><d:BaseURL serviceLocation="a">all.mp4</d:BaseURL>
                  <d:SegmentList><d:SegmentURL mediaRange="10-19"/><d:Initialization range="0-9"/>
                  <d:SegmentURL media="b.m4s"/></d:SegmentList>
                </d:Representation></d:AdaptationSet></d:Period></d:MPD>"#,
        );
        let piece = |name: &str, span| Piece { uri: format!("http://origin/{name}"), span };
        let facts = playlist.tracks[0].segments[0].facts;
        let segment = |media| Segment { media, init: Some(piece("all.mp4", Some(0..10))), facts };
        assert_eq!(
            playlist.tracks[0].segments,
            [piece("all.mp4", Some(10..20)), piece("b.m4s", None)].map(segment)
        );
        assert!(playlist.tracks[0].leads);
    }

    #[test]
    fn a_period_ends_where_the_next_starts_and_starts_where_the_last_ends() {
        let set = r#"<AdaptationSet><SegmentTemplate duration="2" media="$Number$"/><Representation/></AdaptationSet>"#;
        for periods in
            [["", r#"start="PT4S""#, r#"start="PT10S""#], [r#"duration="PT4S""#, r#"duration="PT6S""#, ""]]
        {
            let periods = periods.map(|times| format!("<Period {times}>{set}</Period>")).concat();
            let playlist = read(&format!(r#"<MPD mediaPresentationDuration="PT12S">{periods}</MPD>"#));
            assert_eq!(
                playlist.tracks.iter().map(|track| track.segments.len()).collect::<Vec<_>>(),
                [2, 3, 1]
            );
        }
    }

    #[test]
    fn only_the_edge_of_a_long_live_timeline_is_spelled_out() {
        let playlist = read(
            r#"<MPD type="dynamic"><Period><AdaptationSet><Representation/><SegmentTemplate media="$Number$-$Time$">
            <SegmentTimeline><S t="10" d="2" r="999999999"/><S d="3" r="1"/></SegmentTimeline></SegmentTemplate></AdaptationSet></Period></MPD>"#,
        );
        let Track { segments, first_left_out, .. } = &playlist.tracks[0];
        assert_eq!((segments.len(), first_left_out.as_deref()), (LIVE_SEGMENTS, Some("http://origin/1-10")));
        assert_eq!(segments[LIVE_SEGMENTS - 1].media.uri, "http://origin/1000000002-2000000013");
    }

    #[test]
    fn another_key_or_encoding_makes_other_segments() {
        let facts = |more: &str| {
            read(&MANIFEST.replace(r#"bandwidth="9"/>"#, &format!("{more}</Representation>"))).tracks[0]
                .segments[0]
                .facts
        };
        let keyed = |key| format!(r#"bandwidth="9"><ContentProtection cenc:default_KID="{key}"/>"#);
        let all = [r#"bandwidth="9">"#, r#"bandwidth="8">"#, &keyed(1), &keyed(2)].map(facts);
        assert_eq!(std::collections::BTreeSet::from(all).len(), 4);
    }

    #[test]
    fn a_live_manifest_ages_by_its_segments() {
        assert_eq!(read(&MANIFEST.replace("static", "dynamic")).live, Some(Duration::from_secs(1)));
    }

    #[test]
    fn rewriting_touches_only_urls() {
        let rewritten =
            rewrite(MANIFEST, |url| Some(format!("http://edge{}", url.strip_prefix("http://origin")?)));
        assert_eq!(rewritten, MANIFEST.replace("http://origin/v/", "http://edge/v/"));
    }
}
