//! A summary's byte ranges in each kind of container, judged by ffmpeg.

use std::ops::Range;

use serde_json::Value;

use crate::tools::{Studio, items, number, range, tone};

/// Three noisy shots of 2.4 s with sound, whose sync samples do not fall on the cuts.
fn source() -> Studio {
    let studio = Studio::new();
    let shots = ["testsrc2", "smptebars", "testsrc"]
        .map(|name| format!("{name}=s=160x90:r=25:d=2.4[{name}];"))
        .concat();
    studio.ffmpeg(&format!(
        "{} -filter_complex {shots}[testsrc2][smptebars][testsrc]concat=3,format=yuv420p,noise=alls=12:allf=t \
         -preset veryfast -crf 8 -g 25 -sc_threshold 0 -t 7.2 in.mp4",
        tone(8)
    ));
    studio
}

struct Packet {
    time: f64,
    bytes: Range<usize>,
    sync: bool,
}

fn packets(studio: &Studio, file: &str, kind: &str) -> Vec<Packet> {
    let listing =
        studio.probe(&format!("-select_streams {kind} -show_entries packet=pts_time,pos,size,flags {file}"));
    let packet = |packet: &Value| {
        let (start, len) = (number(&packet["pos"]) as usize, number(&packet["size"]) as usize);
        let sync = packet["flags"].as_str().is_some_and(|flags| flags.starts_with('K'));
        Packet { time: number(&packet["pts_time"]), bytes: start..start + len, sync }
    };
    items(&listing["packets"]).iter().map(packet).collect()
}

/// The bytes from the sync sample at or before `start` to the last frame before `end`, with their sound.
fn needed(video: &[Packet], audio: &[Packet], start: f64, end: f64) -> Range<usize> {
    let first = video.iter().rposition(|packet| packet.sync && packet.time <= start + 0.001).unwrap_or(0);
    let last = video.iter().rposition(|packet| packet.time < end - 0.001).expect("a frame");
    let heard = audio.iter().rposition(|packet| packet.time <= video[first].time.min(start)).unwrap_or(0);
    let all =
        || video[first..=last].iter().chain(audio[heard..].iter().filter(|packet| packet.time < end - 0.001));
    all().map(|packet| packet.bytes.start).min().expect("bytes")
        ..all().map(|packet| packet.bytes.end).max().expect("bytes")
}

/// Each range in the summary, with the times that it is for.
fn ranges(summary: &Value) -> Vec<(Range<usize>, f64, f64)> {
    let keys = items(&summary["key_frames"])
        .iter()
        .map(|key| (key, number(&key["time"]), number(&key["time"]) + 0.002));
    let segments =
        items(&summary["segments"]).iter().map(|part| (part, number(&part["start"]), number(&part["end"])));
    let mut all: Vec<_> =
        keys.chain(segments).map(|(item, start, end)| (range(&item["bytes"]), start, end)).collect();
    assert_eq!(all.len(), 6, "{summary}");
    // The last segment has all the sound that is left.
    all[5].2 = f64::MAX;
    all
}

#[test]
fn ranges_in_mp4_are_those_of_its_sample_tables() {
    let studio = source();
    for (name, before, after) in [
        ("last.mp4", "", "-c copy"),
        ("first.mp4", "", "-c copy -movflags faststart"),
        ("trimmed.mp4", "-ss 0.2", "-c copy"),
        ("late.mp4", "-itsoffset 0.5", "-c copy"),
        ("pcm.mov", "", "-c:v copy -c:a pcm_s16le"),
    ] {
        studio.ffmpeg(&format!("{before} -i in.mp4 {after} {name}"));
        let (summary, video, audio) =
            (studio.analyze(name), packets(&studio, name, "v"), packets(&studio, name, "a"));
        for (bytes, start, end) in ranges(&summary) {
            let exact = needed(&video, &audio, start, end);
            // Uncompressed sound is taken in whole chunks.
            let slack = if name == "pcm.mov" { 20_000 } else { 0 };
            assert!(
                bytes.start.abs_diff(exact.start) + bytes.end.abs_diff(exact.end) <= slack,
                "{name} at {start}: {bytes:?} for {exact:?}"
            );
        }
        let media: usize = video.iter().chain(&audio).map(|packet| packet.bytes.len()).sum();
        let index: usize = items(&summary["index"]).iter().map(|part| range(part).len()).sum();
        assert_eq!(index + media, studio.len(name), "{name}");
    }
}

#[test]
fn the_index_and_a_key_frames_range_are_enough_to_show_it() {
    let studio = source();
    for (name, options) in
        [("whole.mp4", ""), ("parts.mp4", "-movflags frag_keyframe+delay_moov"), ("in.mkv", "")]
    {
        studio.ffmpeg(&format!("-i in.mp4 -c copy {options} {name}"));
        let (summary, whole) = (studio.analyze(name), studio.read(name));
        let key = &summary["key_frames"][2];
        let mut holed = vec![0; whole.len()];
        let kept = items(&summary["index"]).iter().chain([&key["bytes"]]).map(range);
        kept.clone().for_each(|part| holed[part.clone()].copy_from_slice(&whole[part]));
        assert!(kept.map(|part| part.len()).sum::<usize>() < whole.len() / 4, "{summary}");
        studio.write("holed", holed);
        let show = |file| {
            let seek = format!("-v quiet -seek_timestamp 1 -ss {} -i {file}", number(&key["time"]) - 0.001);
            studio.ffmpeg(&format!("{seek} -an -frames:v 1 -f rawvideo -"))
        };
        assert!(!show(name).is_empty() && show("holed") == show(name), "{name}");
    }
}

#[test]
fn ranges_in_other_containers_hold_the_frames_and_little_more() {
    let studio = source();
    for name in ["in.ts", "in.flv"] {
        studio.ffmpeg(&format!("-i in.mp4 -c copy {name}"));
        let (summary, mut video) = (studio.analyze(name), packets(&studio, name, "v"));
        let shift = video[0].time - number(&summary["shots"][0]["start"]);
        video.iter_mut().for_each(|packet| packet.time -= shift);
        for (bytes, start, end) in ranges(&summary) {
            let exact = needed(&video, &[], start, end);
            let holds = bytes.start <= exact.start && exact.end <= bytes.end;
            assert!(
                holds && bytes.len() < exact.len() + 80_000,
                "{name} at {start}: {bytes:?} for {exact:?}"
            );
        }
        let index: Vec<_> = items(&summary["index"]).iter().map(range).collect();
        assert!(index.len() == 2 && index[0].start == 0 && index[1].end == studio.len(name), "{index:?}");
    }
}
