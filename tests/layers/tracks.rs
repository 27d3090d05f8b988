//! Which tracks a layer has, and how they sound.

use crate::tools::{LAYERS, RICH, Studio, card, items, number, tone};

fn hum(hertz: u32) -> String {
    format!("-f lavfi -i sine={hertz}:r=48000:d=2")
}

/// To the nearest 100 Hz.
fn pitch(sound: &[f32]) -> usize {
    let middle = &sound[2000..sound.len() - 2000];
    (middle.windows(2).filter(|pair| pair[0] < 0.0 && pair[1] >= 0.0).count() * 8000 / middle.len() + 50)
        / 100
        * 100
}

fn decibels(studio: &Studio, file: &str) -> f32 {
    let both = [0, 1].map(|channel| studio.sound(file, 0, channel)).concat();
    10.0 * (both.iter().map(|level| level * level).sum::<f32>() / both.len() as f32).log10()
}

#[test]
fn the_flagged_language_plays_and_the_other_is_kept() {
    let studio = Studio::new();
    let inputs = format!("{} {} {} -map 0 -map 1 -map 2 {RICH}", card("320x180", 2), hum(300), hum(1000));
    let languages = "-metadata:s:a:0 language=deu -metadata:s:a:1 language=fra";
    for (name, flags, expected) in [
        ("first.mp4", "-disposition:a:0 default -disposition:a:1 0", [(300, "deu"), (1000, "fra")]),
        ("second.mp4", "-disposition:a:0 0 -disposition:a:1 default", [(1000, "fra"), (300, "deu")]),
        ("second.mkv", "-disposition:a:0 0 -disposition:a:1 default", [(1000, "fra"), (300, "deu")]),
        ("order.ts", "", [(300, "deu"), (1000, "fra")]),
        ("described.ts", "-disposition:a:0 visual_impaired", [(1000, "fra"), (300, "deu")]),
        ("order.avi", "", [(300, "und"), (1000, "und")]),
    ] {
        studio.ffmpeg(&format!("{inputs} {languages} {flags} {name}"));
        studio.layers(name);
        for (layer, (track, (hertz, language))) in LAYERS
            .into_iter()
            .flat_map(|layer| expected.into_iter().enumerate().map(move |track| (layer, track)))
        {
            let stream = studio.stream(layer, &format!("a:{track}"));
            assert_eq!(pitch(&studio.sound(layer, track, 0)), hertz, "{name}");
            assert_eq!(stream["tags"]["language"], language, "{name}");
            assert_eq!(stream["disposition"]["default"], usize::from(track == 0), "{name}");
        }
    }
}

#[test]
fn cover_art_is_not_the_video_and_a_second_angle_forbids_layers() {
    let studio = Studio::new();
    let cover = "-f lavfi -i color=red:s=200x200:d=0.04";
    studio.ffmpeg(&format!("{cover} {} -map 0 -map 1 {RICH} -c:v:0 mjpeg in.mkv", card("320x180", 2)));
    assert_eq!(studio.layers("in.mkv")["frames"], 50);
    assert_eq!(studio.size(LAYERS[0]), (320, 180));

    studio.ffmpeg(&format!("{0} {0} -map 0 -map 1 {RICH} angles.mkv", card("320x180", 2)));
    let report = studio.layers("angles.mkv");
    assert!(
        items(&report["made"]).is_empty()
            && report["left_out"][0]["reason"].to_string().contains("second video")
    );
}

#[test]
fn text_subtitles_are_kept_with_their_times() {
    let studio = Studio::new();
    let cues =
        "1\n00:00:00,500 --> 00:00:01,000\nTom & Zoë\n\n2\n00:00:01,200 --> 00:00:01,800\nTwo\nlines\n\n";
    studio.write("in.srt", cues);
    for (name, codec) in
        [("srt.mkv", "srt"), ("ass.mkv", "ass"), ("vtt.mkv", "webvtt"), ("in.mp4", "mov_text")]
    {
        studio.ffmpeg(&format!(
            "{} -i in.srt {RICH} -c:s {codec} -metadata:s:s language=spa {name}",
            card("320x180", 12)
        ));
        studio.layers(name);
        for layer in LAYERS {
            let kept =
                String::from_utf8(studio.ffmpeg(&format!("-i {layer} -c:s text -f srt -"))).expect("text");
            assert_eq!(kept.replace('\r', ""), cues, "{name}");
            assert_eq!(studio.stream(layer, "s")["tags"]["language"], "spa");
        }
    }
}

#[test]
fn captions_inside_the_video_stay_with_their_frames() {
    let studio = Studio::new();
    let plain = studio.ffmpeg(&format!("{} {RICH} -x264-params aud=1 -f h264 -", card("320x180", 2)));
    // Each frame gets a pair of letters of its own, in front of its slice.
    let (mut captioned, mut letters) = (Vec::new(), Vec::new());
    for (at, byte) in plain.iter().enumerate() {
        if matches!(plain[at..], [0, 0, 1, 0x41 | 0x65, 0x80..=0xff, ..]) {
            letters.push([b"GA94\x03\x41\xff\xfc", &[0x20 + letters.len() as u8, 0x41][..]].concat());
            captioned.extend(
                [&b"\0\0\x01\x06\x04\x0e\xb5\0\x31"[..], &letters[letters.len() - 1], b"\xff\x80"].concat(),
            );
        }
        captioned.push(*byte);
    }
    studio.write("in.h264", captioned);
    studio.ffmpeg("-r 25 -i in.h264 -c copy in.mp4");
    studio.ffmpeg("-i in.mp4 -c copy in.ts");
    for (args, layer) in [("in.mp4", "out/base.mp4"), ("in.ts --segment", "out/mid.ts")] {
        studio.layers(args);
        let shown = studio.ffmpeg(&format!("-i {layer} -c:v libx264 -preset ultrafast -a53cc 1 -f h264 -"));
        let kept: Vec<_> =
            shown.windows(10).filter(|bytes| bytes.starts_with(b"GA94")).map(|bytes| bytes[8]).collect();
        assert_eq!(kept, letters.iter().map(|bytes| bytes[8]).collect::<Vec<_>>());
        assert_eq!(kept.len(), 50);
    }
    studio.ffmpeg("-i in.mp4 -c copy -bsf:v filter_units=remove_types=6 uncaptioned.mp4");
    assert_eq!(
        studio.program("compare in.mp4 uncaptioned.mp4").output().expect("vedge").status.code(),
        Some(1)
    );
}

#[test]
fn sound_that_begins_late_is_kept_in_its_place() {
    let studio = Studio::new();
    for (name, codec) in [
        ("aac.flv", "aac"),
        ("mp3.flv", "mp3 -ar 44100"),
        ("in.mp4", "aac"),
        ("in.mkv", "aac"),
        ("in.ts", "aac"),
    ] {
        studio.ffmpeg(&format!(
            "{} {} -af atrim=start=14 {RICH} -c:a {codec} {name}",
            card("160x90", 16),
            tone(16)
        ));
        studio.layers(name);
        let audio = studio.stream(LAYERS[0], "a");
        assert!((number(&audio["start_time"]) - 14.0).abs() < 0.1, "{name}: {audio}");
        assert!(studio.sound(LAYERS[0], 0, 0).len() > 15_000, "{name}");
    }
    studio.ffmpeg("-copyts -i in.mkv -q:v 2 in.mpg");
    assert!(studio.layers("in.mpg")["left_out"][1]["reason"].to_string().contains("begins too late"));
}

#[test]
fn one_picture_over_a_long_sound_gets_layers() {
    let studio = Studio::new();
    studio.ffmpeg(&format!(
        "-f lavfi -i testsrc2=s=320x180:d=0.04 -f lavfi -i anoisesrc=d=6:a=0.2:c=pink {RICH} -b:a 192k in.mp4"
    ));
    assert_eq!(studio.layers("in.mp4")["frames"], 1);
    assert!((number(&studio.stream(LAYERS[1], "a")["duration"]) - 6.0).abs() < 0.05);
}

#[test]
fn a_downmix_is_as_loud_as_its_source() {
    let studio = Studio::new();
    for mix in [
        "5.1|FC=c0",
        "5.1|FL=c0|BR=c1|FC=0.5*c1",
        "7.1|SL=c0|FC=c1",
        "stereo|c0=c0|c1=-1*c0",
        "stereo|c0=c0|c1=c1",
        "stereo|c1=c0",
    ] {
        let mix = format!("-filter_complex [1][2]amerge,pan={mix}");
        studio.ffmpeg(&format!(
            "{} {} {} {mix} {RICH} -c:a flac in.mkv",
            card("320x180", 2),
            hum(300),
            hum(700)
        ));
        studio.layers("in.mkv");
        for layer in LAYERS {
            let gain = decibels(&studio, layer) - decibels(&studio, "in.mkv");
            assert!(gain.abs() < 1.5, "{mix} {layer}: {gain} dB");
        }
    }
}
