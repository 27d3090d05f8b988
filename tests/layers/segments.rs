//! The layers of HLS segments, each made alone and then joined as a player joins them.

use std::collections::HashMap;

use crate::tools::{Studio, card, number, position, tone};

const H264: &str = "-c:v libx264 -preset veryfast -crf 14 -g 25 -sc_threshold 0";
const FMP4: &str = "-hls_segment_type fmp4";

/// Cuts three one-second segments, makes their layers, and joins them as `org`, `mid` and `base`.
fn rendition(inputs: &str, options: &str) -> Studio {
    let studio = Studio::new();
    studio.ffmpeg(&format!(
        "{inputs} {options} -f hls -hls_time 1 -hls_list_size 0 -hls_segment_filename part%d list.m3u8"
    ));
    let fragmented = options.contains(FMP4);
    let mut org = if fragmented { studio.read("init.mp4") } else { Vec::new() };
    let mut layers = [Vec::new(), Vec::new()];
    for part in studio.list(".").iter().filter(|name| name.starts_with("part")) {
        org.extend(studio.read(part));
        let report =
            studio.layers(&format!("{part} --segment {}", if fragmented { "--init init.mp4" } else { "" }));
        for (index, joined) in layers.iter_mut().enumerate() {
            let made = &report["made"][index];
            let bytes = studio.read(made["path"].as_str().expect("both layers"));
            let (init, media) = bytes.split_at(number(&made["init_len"]) as usize);
            assert_eq!(fragmented, &media[4..8] == b"moof");
            if joined.is_empty() {
                joined.extend(init);
            }
            assert!(joined.starts_with(init), "{part} has another init segment");
            joined.extend(media);
        }
    }
    studio.write("org", org);
    studio.write("mid", &layers[0]);
    studio.write("base", &layers[1]);
    studio
}

fn assert_plays_like_the_source(studio: &Studio) {
    for (layer, least) in [("mid", 32.0), ("base", 26.0)] {
        assert_eq!(studio.stream(layer, "v")["codec_name"], "h264");
        assert_eq!(studio.times(layer), studio.times("org"));
        let decoding: Vec<_> = studio.packets(layer, "v", "dts").iter().map(number).collect();
        assert!(decoding.len() == 75 && decoding.is_sorted_by(|a, b| a < b));
        for field in ["pts", "data_hash"] {
            assert_eq!(studio.packets(layer, "a", field), studio.packets("org", "a", field));
        }
        let likeness = studio.likeness("org", layer, (64, 48));
        assert!(likeness > least, "{layer}: {likeness} dB");
    }
}

fn with_sound() -> String {
    format!("{} {}", card("640x360", 3), tone(3))
}

fn assert_counters_run_on(stream: &[u8]) {
    let mut counters = HashMap::new();
    for packet in stream.chunks(188).filter(|packet| packet[3] & 0x10 != 0) {
        let (pid, counter) = ([packet[1] & 0x1f, packet[2]], packet[3] & 15);
        assert!(counters.insert(pid, counter).is_none_or(|last| (last + 1) % 16 == counter), "{pid:?}");
    }
}

#[test]
fn transport_streams_keep_their_times_and_sound_across_the_33_bit_wrap() {
    let studio = rendition(&with_sound(), &format!("{H264} -output_ts_offset 95441"));
    assert!(studio.times("org")[0] < 0.0, "ffmpeg shows times before a wrap as negative");
    assert!(!studio.packets("org", "a", "pts").is_empty());
    assert_plays_like_the_source(&studio);
    assert_counters_run_on(&studio.read("mid"));
    assert_counters_run_on(&studio.read("base"));
    let [org, mid, base] = ["org", "mid", "base"].map(|layer| studio.len(layer));
    assert!(base < mid && mid < org / 2, "{mid} and {base} of {org}");
}

#[test]
fn a_silent_transport_stream_without_b_frames_works() {
    assert_plays_like_the_source(&rendition(&card("320x180", 3), &format!("{H264} -bf 0")));
}

#[test]
fn hevc_becomes_h264_in_either_container() {
    let hevc = "-c:v libx265 -preset ultrafast -x265-params log-level=none:keyint=25:open-gop=0:crf=14";
    for container in ["", FMP4] {
        assert_plays_like_the_source(&rendition(&card("320x180", 3), &format!("{hevc} {container}")));
    }
}

#[test]
fn fragments_share_one_init_segment_and_keep_their_times_and_sound() {
    // The noise in the last second makes the rate control choose differently there.
    let studio = rendition(
        &with_sound(),
        &format!("-vf noise=c0s=8:c0f=t:enable=gte(t\\,2) {H264} {FMP4} -output_ts_offset 100"),
    );
    assert!(!studio.packets("org", "a", "pts").is_empty());
    assert_plays_like_the_source(&studio);
    assert_eq!(studio.packets("mid", "v", "dts"), studio.packets("org", "v", "dts"));
    assert!(
        studio.len("base") < studio.len("mid")
            && studio.len("mid") + studio.len("base") <= studio.len("org") / 2
    );
}

#[test]
fn frames_that_refer_to_the_segment_before_keep_their_slots() {
    let studio = rendition(
        &card("320x180", 3),
        &format!("{H264} -x264-params open-gop=1:repeat-headers=1:b-adapt=0:bframes=4:keyint=24"),
    );
    assert_eq!(studio.times("mid"), studio.times("org"));
    assert_eq!(studio.frames("mid", (16, 16)).len(), 75);
}

#[test]
fn a_segment_with_no_key_frame_is_decoded_from_those_before_it() {
    for (container, init) in [("", ""), (FMP4, "--init init.mp4")] {
        let studio = Studio::new();
        let hls = "-f hls -hls_time 1 -hls_flags split_by_time -hls_list_size 0 -hls_segment_filename part%d";
        studio.ffmpeg(&format!("{} {H264} -g 250 -bf 0 {container} {hls} list.m3u8", card("320x180", 3)));
        let report = studio.layers(&format!("part2 --segment {init} --after part1 --after part0"));
        studio.ffmpeg(&format!(
            "{} -vf trim=start_frame=50 -vsync passthrough -qp 0 wanted.mp4",
            card("320x180", 3)
        ));
        let worst =
            studio.worst_frame("wanted.mp4", report["made"][0]["path"].as_str().expect("mid"), (160, 90));
        assert!(worst > 32.0, "{container}: {worst} dB");
        assert!(studio.refusal(&format!("part2 --segment {init} --after part1")).contains("decode"));
    }
}

#[test]
fn a_segment_too_small_for_the_budget_still_gets_both_layers() {
    let studio = rendition(&format!("-f lavfi -i color=s=64x64:d=3 {}", tone(3)), H264);
    assert!(studio.len("mid") > studio.len("org") / 2);
    assert_eq!(studio.times("base"), studio.times("org"));
}

#[test]
fn a_last_segment_of_five_frames_is_as_good_as_the_others() {
    let studio = Studio::new();
    studio.ffmpeg(&format!("{} {} -t 0.2 -preset veryfast -crf 26 in.ts", card("640x360", 1), tone(1)));
    studio.layers("in.ts --segment");
    for layer in ["out/mid.ts", "out/base.ts"] {
        assert!(studio.worst_frame("in.ts", layer, (160, 90)) > 28.0);
    }
}

#[test]
fn unusable_segments_say_why() {
    let studio = Studio::new();
    let fragments = "-movflags frag_keyframe+empty_moov";
    studio.ffmpeg(&format!("{} -c:a aac sound.ts {fragments} sound.mp4", tone(1)));
    assert!(studio.refusal("sound.ts --segment").contains("no video stream"));
    assert!(studio.refusal("sound.mp4 --segment").contains("no video stream"));

    studio.ffmpeg(&format!("{} {H264} {fragments} whole.mp4", card("320x180", 1)));
    let whole = studio.read("whole.mp4");
    let (init, media) = whole.split_at(position(&whole, b"moof") - 4);
    studio.write("init", init);
    studio.write("media", media);
    studio.write("cut", &media[..media.len() / 2]);
    assert!(studio.refusal("media --segment").contains("no MP4 init segment"));
    assert!(studio.refusal("cut --segment --init init").contains("cut short"));
    assert_eq!(studio.layers("media --segment --init init")["frames"], 25);
}
