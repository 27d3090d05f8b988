//! The layers of whole files.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::tools::{LAYERS, RICH, Studio, card, items, number, position, tone};

const THUMBNAIL: (usize, usize) = (64, 48);

#[test]
fn a_720p_clip_gets_two_seekable_h264_layers_in_half_its_bytes() {
    let studio = Studio::new();
    studio.ffmpeg(&format!("{} {} -preset ultrafast -crf 28 in.mp4", card("1280x720", 8), tone(8)));
    assert_eq!(studio.layers("in.mp4")["frames"], 200);

    assert_eq!(studio.list("out"), ["base.mp4", "mid.mp4"]);
    assert_eq!(LAYERS.map(|layer| studio.size(layer)), [(854, 480), (320, 180)]);
    studio.assert_within_budget("in.mp4");
    for layer in LAYERS {
        let (video, audio, bytes) =
            (studio.stream(layer, "v"), studio.stream(layer, "a"), studio.read(layer));
        assert_eq!(
            [&video["codec_name"], &video["pix_fmt"], &audio["codec_name"]],
            ["h264", "yuv420p", "aac"]
        );
        assert!(position(&bytes, b"moov") < position(&bytes, b"mdat"));
        assert_eq!(studio.times(layer), studio.times("in.mp4"));
        assert!((number(&audio["duration"]) - 8.0).abs() < 0.03);
        let after_seek =
            studio.probe(&format!("-select_streams v -read_intervals 7%+#1 -show_frames {layer}"));
        assert!((2.0..=7.0).contains(&number(&after_seek["frames"][0]["pts_time"])));
    }
    let [mid, base] = LAYERS.map(|layer| studio.likeness("in.mp4", layer, (640, 360)));
    assert!(mid > base + 3.0 && base > 25.0, "{mid} and {base} dB");
}

#[test]
fn a_remade_layer_has_the_same_bytes() {
    let studio = Studio::new();
    studio.ffmpeg(&format!("{} {} -preset veryfast in.ts", card("322x182", 9), tone(9)));
    let make = || (studio.layers("in.ts"), LAYERS.map(|layer| studio.read(layer)));
    assert!(make() == make());
}

#[test]
fn a_starved_source_gets_good_layers_or_none() {
    let studio = Studio::new();
    studio.ffmpeg(&format!("{} {} -preset veryfast -b:v 90k -b:a 32k in.mp4", card("426x240", 12), tone(12)));
    let report = studio.layers("in.mp4");
    assert_eq!(items(&report["made"]).len() + items(&report["left_out"]).len(), 2);
    for made in items(&report["made"]) {
        let layer = made["path"].as_str().expect("a path");
        assert!(studio.len(layer) <= studio.len("in.mp4") * 4 / 5);
        assert!(studio.worst_frame("in.mp4", layer, (212, 120)) > 27.0);
    }
    assert!(
        items(&report["left_out"]).iter().all(|out| out["reason"].to_string().contains("saves too little"))
    );
}

#[test]
fn a_jump_in_time_costs_the_picture_nothing() {
    let studio = Studio::new();
    let part = |start| {
        studio.ffmpeg(&format!(
            "{} -preset veryfast -b:v 900k -output_ts_offset {start} -f mpegts -",
            card("320x180", 2)
        ))
    };
    studio.write("in.ts", [part(0), part(600)].concat());
    studio.layers("in.ts");
    for layer in LAYERS {
        assert!(studio.worst_frame("in.ts", layer, (160, 90)) > 28.0);
    }
}

#[test]
fn a_layer_that_fails_its_check_is_left_out() {
    let studio = Studio::new();
    // All of its sound lies above what `base` keeps.
    let whistle = "-f lavfi -i sine=8300:r=48000:d=2 -af volume=7";
    studio.ffmpeg(&format!("{} {whistle} -c:v libx264 -preset ultrafast -qp 0 in.mp4", card("640x360", 2)));
    let report = studio.layers("in.mp4");
    assert_eq!(studio.list("out"), ["mid.mp4"]);
    assert!(report["left_out"][0]["reason"].to_string().contains("failed its check: its sound"), "{report}");
}

#[test]
fn a_file_that_does_not_state_its_length_gets_no_larger_layers() {
    let studio = Studio::new();
    studio.write(
        "in.mkv",
        studio.ffmpeg(&format!("{} -preset veryfast -crf 18 -live 1 -f matroska -", card("320x180", 6))),
    );
    studio.ffmpeg("-i in.mkv -c copy stated.mkv");
    let [unstated, stated] = ["in.mkv", "stated.mkv"].map(|name| {
        studio.layers(name);
        LAYERS.map(|layer| studio.len(layer))
    });
    assert!(unstated[0] <= stated[0] && unstated[1] <= stated[1], "{unstated:?} against {stated:?}");
}

#[test]
fn odd_formats_come_out_as_plain_h264_of_the_same_picture() {
    let studio = Studio::new();
    for (name, options, size) in [
        ("odd.mkv", "-vf format=yuv444p,scale=321:241 -crf 12 -preset ultrafast", (320, 240)),
        ("deep.mp4", "-pix_fmt yuv420p10le -crf 12 -preset ultrafast", (320, 240)),
        ("full-range.avi", "-c:v mjpeg -q:v 2 -c:a pcm_s16le", (320, 240)),
        ("wide-pixels.mp4", "-vf setsar=4/3 -crf 12 -preset ultrafast", (320, 180)),
        ("surround.webm", "-c:v libvpx -deadline realtime -b:v 2M -ac 6", (320, 240)),
        ("eight-channels.mov", "-crf 12 -preset ultrafast -c:a pcm_s24le -ar 96000 -ac 8", (320, 240)),
        ("pictures.mov", "-c:v png -c:a pcm_s16le", (320, 240)),
        ("program.mpg", "-c:v mpeg2video -q:v 2", (320, 240)),
    ] {
        studio.ffmpeg(&format!("{} {} {options} {name}", card("320x240", 1), tone(1)));
        studio.layers(name);
        studio.assert_within_budget(name);
        let mid = LAYERS[0];
        assert_eq!(studio.size(mid), size, "{name}");
        assert_eq!(studio.stream(mid, "v")["pix_fmt"], "yuv420p", "{name}");
        assert!(number(&studio.stream(mid, "a")["channels"]) <= 2.0, "{name}");
        assert!(studio.likeness(name, mid, THUMBNAIL) > 33.0, "{name}");
    }
}

#[test]
fn rotation_is_applied_once() {
    let studio = Studio::new();
    studio.ffmpeg(&format!("{} {RICH} flat.mp4", card("320x180", 1)));
    for (degrees, size) in [(90, (180, 320)), (180, (320, 180)), (270, (180, 320))] {
        studio.ffmpeg(&format!("-i flat.mp4 -c copy -metadata:s:v rotate={degrees} in.mp4"));
        studio.layers("in.mp4");
        assert_eq!(studio.size(LAYERS[0]), size);
        for layer in LAYERS {
            assert!(studio.stream(layer, "v")["side_data_list"].is_null());
            assert!(studio.likeness("in.mp4", layer, THUMBNAIL) > 28.0, "{degrees}");
        }
    }
}

#[test]
fn interlaced_video_does_not_comb() {
    let studio = Studio::new();
    let fields = "-f lavfi -i color=s=320x240:d=1,geq=lum=60+120*mod(Y\\,2)+20*random(0):cb=128:cr=128";
    studio.ffmpeg(&format!("{fields} -flags +ilme+ildct -top 1 -c:v mpeg2video -q:v 2 in.ts"));
    studio.layers("in.ts");
    let frame = &studio.frames(LAYERS[0], (320, 240))[5];
    assert!(frame.iter().all(|&pixel| pixel < 100), "the second field shows");
}

#[test]
fn a_variable_frame_rate_keeps_its_times() {
    let studio = Studio::new();
    let thin = "-vf select=lt(n\\,20)+not(mod(n\\,7)) -vsync vfr";
    studio.ffmpeg(&format!("{} {thin} {RICH} in.mp4", card("320x180", 4)));
    studio.layers("in.mp4");
    let duration = |file| number(&studio.probe(&format!("-show_format {file}"))["format"]["duration"]);
    for layer in LAYERS {
        assert_eq!(studio.times(layer), studio.times("in.mp4"));
        assert!((duration(layer) - duration("in.mp4")).abs() < 0.05);
        assert!(studio.stream(layer, "a").is_null());
    }
}

#[test]
fn an_edit_that_begins_mid_frame_shows_the_frames_that_ffmpeg_shows() {
    let studio = Studio::new();
    studio.ffmpeg(&format!("{} {RICH} whole.mp4", card("320x180", 2)));
    studio.ffmpeg("-ss 0.5 -i whole.mp4 -c copy in.mp4");
    assert_eq!(studio.layers("in.mp4")["frames"], 37);
    assert!(studio.likeness("in.mp4", LAYERS[0], THUMBNAIL) > 33.0);
}

#[test]
fn a_change_of_resolution_keeps_every_frame_and_the_larger_size() {
    let studio = Studio::new();
    let part = |size, start| {
        studio.ffmpeg(&format!("{} {RICH} -output_ts_offset {start} -f mpegts -", card(size, 1)))
    };
    studio.write("in.ts", [part("320x180", 10), part("640x360", 11)].concat());
    studio.layers("in.ts");
    assert_eq!(studio.size(LAYERS[0]), (640, 360));
    assert!(studio.likeness("in.ts", LAYERS[0], THUMBNAIL) > 33.0);
}

#[test]
fn a_few_damaged_packets_do_not_stop_it() {
    let studio = Studio::new();
    studio.ffmpeg(&format!("{} {} {RICH} -g 25 in.mp4", card("320x180", 4), tone(4)));
    let mut bytes = studio.read("in.mp4");
    for part in 1..4 {
        let at = bytes.len() * part / 5;
        bytes[at..at + 3000].fill(0xa5);
    }
    studio.write("in.mp4", bytes);
    studio.layers("in.mp4");
    assert!(studio.frames(LAYERS[0], THUMBNAIL).len() >= 90);
    assert_eq!(studio.times(LAYERS[0]).last(), Some(&3.96));
}

/// Seconds from the flash to the beep, as ffmpeg plays the file.
fn beep_lag(studio: &Studio, file: &str) -> f64 {
    let flash = studio.frames(file, (2, 2)).iter().position(|frame| frame[0] > 200).expect("a flash");
    let timeline = "-af aresample=48000:async=1:min_hard_comp=0.01:first_pts=0";
    let sound = studio.ffmpeg(&format!("-copyts -i {file} {timeline} -ac 1 -f s8 -"));
    let beep = sound.iter().position(|sample| sample.cast_signed().unsigned_abs() > 25).expect("a beep");
    beep as f64 / 48_000.0 - studio.times(file)[flash]
}

/// A studio with `pcm.mov`, which flashes and beeps two seconds in.
fn flash_and_beep() -> Studio {
    let studio = Studio::new();
    let flash = format!("{},drawbox=c=white:t=fill:enable=gte(t\\,2)*lt(t\\,2.2)", card("320x180", 3));
    let beep = "-f lavfi -i aevalsrc=0.8*sin(6283*t)*between(t\\,2\\,2.2):s=48000:d=3";
    studio.ffmpeg(&format!("{flash} {beep} {RICH} -bf 2 -c:a pcm_s16le pcm.mov"));
    studio
}

#[test]
fn without_x264_and_libav_the_other_encoders_stand_in() {
    let studio = flash_and_beep();
    studio.ffmpeg("-stream_loop 2 -i pcm.mov -preset veryfast -crf 10 -c:a pcm_s16le in.mov");
    let folder = Command::new("pkg-config")
        .args(["--variable=pluginsdir", "gstreamer-1.0"])
        .output()
        .expect("pkg-config");
    let folder = String::from_utf8_lossy(&folder.stdout);
    fs::create_dir(studio.path("plugins")).expect("a folder");
    let kept = "coreelements app playback typefindfunctions isomp4 videoparsersbad videoconvertscale audioconvert \
                audioresample openh264 voaacenc";
    for name in kept.split_whitespace().map(|plugin| format!("libgst{plugin}.so")) {
        fs::copy(Path::new(folder.trim()).join(&name), studio.path("plugins").join(&name)).expect(&name);
    }
    let mut vedge = studio.vedge("in.mov");
    vedge
        .env("GST_PLUGIN_SYSTEM_PATH_1_0", studio.path("plugins"))
        .env("GST_REGISTRY_1_0", studio.path("registry"));
    let output = vedge.output().expect("vedge runs");
    assert!(output.status.success(), "{output:?}");

    studio.assert_within_budget("in.mov");
    for layer in LAYERS {
        assert_eq!(studio.stream(layer, "v")["profile"], "Constrained Baseline");
        assert!(studio.likeness("in.mov", layer, THUMBNAIL) > 30.0);
        assert!(beep_lag(&studio, layer).abs() < 0.005);
    }
}

#[test]
fn the_beep_stays_on_the_flash() {
    let studio = flash_and_beep();
    for (name, options) in [
        ("pcm.mov", None),
        ("primed.mp4", Some("-i pcm.mov -c:v copy")),
        ("edited.mp4", Some("-ss 0.6 -i primed.mp4 -c copy")),
        ("late.mp4", Some("-i pcm.mov -c:v copy -output_ts_offset 7")),
        ("late.ts", Some("-i pcm.mov -c:v copy -c:a aac -output_ts_offset 5000")),
        ("late-sound.mkv", Some("-i pcm.mov -c:v copy -c:a flac -af atrim=start=1")),
        ("late-picture.mkv", Some("-i pcm.mov -crf 5 -vf trim=start=1 -vsync passthrough -c:a flac")),
        ("gap.mkv", Some("-i pcm.mov -c:v copy -c:a pcm_s16le -af aselect=not(between(t\\,0.5\\,1))")),
    ] {
        if let Some(options) = options {
            studio.ffmpeg(&format!("{options} {name}"));
        }
        studio.layers(name);
        for layer in LAYERS {
            let lag = beep_lag(&studio, layer);
            println!("{name} {layer}: {:+.1} ms", lag * 1000.0);
            assert!(lag.abs() < 0.005, "{name} {layer}: {lag} s");
            assert!(studio.times(layer).last().is_some_and(|&last| last < 3.1), "{name} starts late");
        }
    }
}

#[test]
fn the_other_base_profiles_blur_and_outline() {
    let studio = Studio::new();
    let square =
        "-f lavfi -i color=0x808080:s=640x360:d=1,drawbox=200:100:240:160:0xe0e0e0:fill,noise=c0s=4:c0f=t";
    studio.ffmpeg(&format!("{square} {RICH} in.mp4"));
    let middle_row = || {
        studio.frames(LAYERS[1], studio.size(LAYERS[1]))[10]
            .chunks(studio.size(LAYERS[1]).0)
            .nth(120)
            .map(<[u8]>::to_vec)
    };

    studio.layers("in.mp4 --mid-height 240 --base-profile gaussian --base-sigma 12");
    assert_eq!(LAYERS.map(|layer| studio.size(layer)), [(426, 240), (640, 360)]);
    let row = middle_row().expect("a row");
    assert!(row.windows(2).all(|pair| pair[0].abs_diff(pair[1]) < 10) && row[320] > row[20] + 70);

    studio.layers("in.mp4 --mid-height 240 --base-profile sketch");
    assert_eq!(studio.size(LAYERS[1]), (426, 240));
    let row = middle_row().expect("a row");
    assert!(row[128..138].iter().any(|&pixel| pixel < 50) && row[..120].iter().all(|&pixel| pixel > 110));
}
