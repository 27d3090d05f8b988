//! The scanner against streams that ffmpeg makes, and ffprobe as the decoder that joins them.

use std::process::Command;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::{Format, JoinPoint, Scanner};
use crate::media::mpegts::packet::{LEN, TsPacket};

const VIDEO: &str = "-f lavfi -i testsrc2=s=160x90:r=25:d=4 -f lavfi -i sine=d=4 -g 25";
const AUDIO: &str = "-f lavfi -i anoisesrc=d=4:seed=1";
const H264: &str = "-c:v libx264 -preset veryfast -sc_threshold 0 -c:a aac";

fn encode(args: &str) -> Vec<u8> {
    let output =
        Command::new("ffmpeg").args(["-v", "error"]).args(args.split(' ')).arg("-").output().unwrap();
    assert!(output.status.success(), "{args}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// Fails on any complaint. Returns for each frame of the first stream whether it is a key frame.
fn decode(bytes: &[u8]) -> Vec<bool> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    let args = "-v error -select_streams 0 -show_entries frame=key_frame -of default=nw=1 -";
    let output =
        Command::new("ffprobe").args(args.split(' ')).stdin(file.reopen().unwrap()).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    let lines = String::from_utf8(output.stdout).unwrap();
    lines.lines().filter_map(|line| Some(line.strip_prefix("key_frame=")? == "1")).collect()
}

fn scan(bytes: &[u8], chunk_len: usize) -> Scanner {
    let mut scanner = Scanner::default();
    bytes.chunks(chunk_len).for_each(|chunk| scanner.push(chunk));
    scanner
}

/// Joins a stream of four seconds when two thirds of it have come.
fn assert_joinable(name: &str, stream: &[u8]) {
    let so_far = &stream[..stream.len() * 2 / 3];
    let JoinPoint { offset, header, .. } = scan(so_far, 1).latest_point().expect(name).clone();
    assert_eq!(scan(so_far, 5000).latest_point().map(|point| point.offset), Some(offset), "{name}");
    assert!(offset as usize > stream.len() / 3, "{name} is joined at {offset} of {}", stream.len());
    let frames = decode(&[&header, &stream[offset as usize..]].concat());
    assert!(frames.len() > 10 && frames[0], "{name}");
    let seconds = scan(stream, 1000).media_time().expect(name);
    assert!((2.9..4.2).contains(&seconds), "{name} lasts {seconds} s");
}

#[test]
fn a_decoder_starts_cleanly_at_the_latest_point_of_each_format() {
    for args in [
        format!("{VIDEO} {H264} -f mpegts"),
        format!("{VIDEO} -c:v mpeg2video -c:a mp2 -f mpegts"),
        format!("{VIDEO} {H264} -f flv"),
        format!("{VIDEO} {H264} -movflags empty_moov+frag_keyframe+default_base_moof -f mp4"),
        format!("{VIDEO} {H264} -movflags empty_moov+frag_every_frame+default_base_moof -f mp4"),
        format!("{VIDEO} -c:v libvpx -deadline realtime -c:a libopus -cluster_time_limit 300 -f webm"),
        format!("{AUDIO} -c:a aac -f mpegts"),
        format!("{AUDIO} -c:a aac -f flv"),
        format!("{AUDIO} -f adts"),
        format!("{AUDIO} -f mp3"),
        format!("{AUDIO} -ar 22050 -q:a 5 -f mp3"),
        format!("{AUDIO} -f mp2"),
        format!("{AUDIO} -c:a libvorbis -page_duration 300000 -f ogg"),
        format!("{AUDIO} -c:a libopus -page_duration 300000 -f ogg"),
        format!("{AUDIO} -c:a flac -page_duration 300000 -f ogg"),
    ] {
        assert_joinable(&args, &encode(&args));
    }
}

#[test]
fn key_frames_are_found_without_the_random_access_indicator() {
    for codec in
        [H264, "-c:v libx265 -preset ultrafast -x265-params log-level=none:open-gop=0", "-c:v mpeg2video"]
    {
        let mut stream = encode(&format!("{VIDEO} {codec} -f mpegts"));
        let packets = stream.as_chunks_mut::<LEN>().0.iter_mut();
        packets.filter(|packet| TsPacket(packet).is_random_access()).for_each(|packet| packet[5] &= !0x40);
        assert_joinable(codec, &stream);
    }
}

#[test]
fn a_stream_is_followed_from_the_middle_of_a_unit_and_across_lost_bytes() {
    for args in [format!("{VIDEO} {H264} -f mpegts"), format!("{AUDIO} -f mp3"), format!("{AUDIO} -f adts")] {
        let stream = encode(&args);
        assert_joinable(&args, &[&stream[101..9000], &stream[9077..]].concat());
    }
}

#[test]
fn a_chained_ogg_stream_is_joined_with_the_header_of_its_current_link() {
    let links = [44100, 22050].map(|rate| encode(&format!("{AUDIO} -ar {rate} -c:a libvorbis -f ogg")));
    let scanner = scan(&links.concat(), 1000);
    assert!(links[1].starts_with(&scanner.latest_point().unwrap().header));
    assert!(scanner.media_time().unwrap() > 6.5);
}

#[test]
fn what_cannot_be_joined_has_no_point() {
    let fragments = encode(&format!("{VIDEO} {H264} -movflags empty_moov+frag_keyframe -f mp4"));
    let segment = &fragments[fragments.windows(4).position(|kind| kind == b"moof").unwrap() - 4..];
    for (stream, format) in [
        // Its fragments count their offsets from the stream's first byte.
        (&fragments[..], Format::Streamable),
        (segment, Format::Finite),
        (b"\0\0\0\x10ftypisom\0\0\0\0\0\x10\0\0mdat12345678", Format::Finite),
        (&encode(&format!("{VIDEO} -f mpeg")), Format::Unsupported),
        (&encode(&format!("{AUDIO} -c:a libmp3lame -f wav")), Format::Unsupported),
        (&[b'x'; 5000], Format::Unknown),
    ] {
        let scanner = scan(stream, 1000);
        assert_eq!((scanner.format(), scanner.latest_point()), (format, None));
    }
}

#[test]
fn a_damaged_stream_never_yields_a_point_beyond_its_bytes() {
    let mut chance = SmallRng::seed_from_u64(1);
    for format in
        ["mpegts", "flv", "adts", "matroska", "mp4 -movflags empty_moov+frag_every_frame", "ogg -c:a flac"]
    {
        let stream = encode(&format!("{AUDIO} -t 1 -c:a aac -f {format}"));
        for _ in 0..2000 {
            let mut damaged = stream[..stream.len().min(6000)].to_vec();
            for _ in 0..8 {
                let at = chance.random_range(4..damaged.len().min(2000));
                damaged[at] = [0, 1, 0xff, chance.random()][chance.random_range(0..4)];
            }
            let scanner = scan(&damaged, chance.random_range(1..900));
            assert!(scanner.latest_point().is_none_or(|point| point.offset < damaged.len() as u64));
        }
    }
}
