//! `vedge compare`: copies match, edits do not, and the verdict says why.

use serde_json::{Value, json};

use crate::tools::*;

const FAST: &str = "-c:v libx264 -preset ultrafast -crf 24 -pix_fmt yuv420p";
/// A tune that never repeats.
const TUNE: &str = "aevalsrc=0.3*sin(2*PI*t*(300+90*t))*(1.2+sin(9*t))/2:d=3:s=32000";

/// A studio with `a.mp4`: three seconds with fine detail, motion and sound.
fn studio() -> Studio {
    let studio = Studio::new();
    studio.ffmpeg(&format!("-f lavfi -i testsrc2=s=480x270:r=20:d=3 -f lavfi -i {TUNE} {RICH} a.mp4"));
    studio
}

#[track_caller]
fn compare(studio: &Studio, files: &str) -> Value {
    let output = studio
        .command(env!("CARGO_BIN_EXE_vedge"), &format!("compare --json {files}"))
        .output()
        .expect("vedge");
    let verdict: Value = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    assert_eq!(output.status.code(), Some(i32::from(verdict["same"] != true)), "{verdict}");
    verdict
}

#[test]
fn other_encodings_match_and_an_upscale_is_not_better() {
    let studio = studio();
    studio.ffmpeg(&format!("-i a.mp4 -vf scale=320:180,fps=15 {FAST} -ar 22050 small.ts"));
    studio.ffmpeg("-i a.mp4 -c:v mpeg4 -q:v 6 -c:a libmp3lame other.avi");
    studio.ffmpeg(&format!("-i a.mp4 -vf scale=720:-2:flags=lanczos {RICH} -c:a copy big.mp4"));
    studio.ffmpeg(&format!("-i a.mp4 -vf transpose=clock {FAST} -c:a copy sideways.mp4"));
    studio.ffmpeg("-i sideways.mp4 -c copy -metadata:s:v rotate=90 turned.mp4");
    studio.ffmpeg("-i a.mp4 -c:v libx264 -preset ultrafast -crf 33 -c:a copy blocky.mp4");
    for copy in ["small.ts", "other.avi", "big.mp4", "turned.mp4", "blocky.mp4"] {
        let verdict = compare(&studio, &format!("{copy} a.mp4"));
        assert!(verdict["same"] == true && verdict["candidate"] == true, "{verdict}");
        if ["small.ts", "big.mp4", "blocky.mp4"].contains(&copy) {
            assert!(verdict["keep"] == "a.mp4" && verdict["plays_alike"] == true, "{verdict}");
        }
    }
}

#[test]
fn small_and_brief_edits_stay_apart_and_are_named() {
    let studio = studio();
    for (edit, reason) in [
        ("-vf drawbox=440:14:14:10:black:fill:enable='between(t,1,2)'", "from 1.0 s, most at the top right"),
        ("-vf hue=s=0", "only one is in colour"),
        ("-vf negate=enable='eq(n,30)'", "frames that the other lacks, from 1.5 s"),
        ("-t 2.5", "lengths differ: 3.0 s and 2.5 s"),
        ("-af volume=0:enable='between(t,2,2.4)'", "the sound differs from 1.9 s"),
        ("-af asetrate=36000,atempo=0.8889", "the sound differs"),
        ("-color_trc arib-std-b67 -color_primaries bt2020 -colorspace bt2020nc", "colour"),
        ("-an", "only one has sound"),
        ("-map 0 -map 0:a", "further tracks"),
    ] {
        studio.ffmpeg(&format!("-y -i a.mp4 {edit} {FAST} b.mp4"));
        let verdict = compare(&studio, "a.mp4 b.mp4");
        let said = verdict["reason"].as_str().and_then(|all| all.split(';').next()).unwrap_or_default();
        assert!(verdict["same"] == false && said.contains(reason), "{edit}: {verdict}");
    }
}

#[track_caller]
fn kinds(studio: &Studio, files: &str) -> Vec<String> {
    let verdict = compare(studio, files);
    let differences = verdict["differences"].as_array().expect("a list of differences");
    differences.iter().filter_map(|difference| Some(difference["kind"].as_str()?.to_owned())).collect()
}

/// Writes a 720p slide with a moving pointer, and `label` as options of `drawtext`.
fn slide(studio: &Studio, name: &str, label: &str, then: &str) {
    let pointer = "drawtext=text=I:fontsize=90:x=100+200*t:y=500";
    let heading = "drawtext=text=Marks_for_the_autumn_term:fontsize=15:x=600:y=270";
    let label = format!("drawtext=fontsize=15:x=600:y=300:{label}");
    studio.ffmpeg(&format!(
        "-f lavfi -i color=white:1280x720:5:2 -vf {pointer},{heading},{label}{then} {FAST} {name}"
    ));
}

#[test]
fn one_changed_character_in_small_text_stays_apart() {
    let studio = Studio::new();
    for (old, new, colour) in [
        ("3-0", "3-8", "black"),
        ("a+b", "a-b", "black"),
        ("mc²", "mc³", "black"),
        ("56", "58", "0xc8c8c8"),
        ("13", "18", "orange"),
    ] {
        slide(&studio, "a.mp4", &format!("text={old}:fontcolor={colour}"), "");
        slide(&studio, "b.mp4", &format!("text={new}:fontcolor={colour}"), "");
        assert_eq!(kinds(&studio, "a.mp4 b.mp4"), ["region"], "{old} against {new} in {colour}");
    }
}

#[test]
fn a_digit_that_differs_only_briefly_stays_apart() {
    let studio = Studio::new();
    slide(&studio, "a.mp4", "text=3-0", "");
    for when in ["between(t,0.5,1.1)", "gte(t,1.3)"] {
        let then = format!(",drawtext=fontsize=15:x=600:y=300:text=3-8:enable='{when}'");
        slide(&studio, "b.mp4", &format!("text=3-0:enable='not({when})'"), &then);
        assert_eq!(kinds(&studio, "a.mp4 b.mp4"), ["region"], "{when}");
    }
}

#[test]
fn a_lesser_copy_matches_its_own_text_only_and_only_if_it_can_show_it() {
    let studio = Studio::new();
    slide(&studio, "a.mp4", "text=3-0", "");
    slide(&studio, "b.mp4", "text=3-8", "");
    for lesser in ["-vf scale=854:480:flags=bilinear -crf 23", "-crf 30"] {
        studio.ffmpeg(&format!("-i a.mp4 {lesser} -preset veryfast copy.mp4"));
        assert_eq!(compare(&studio, "a.mp4 copy.mp4")["same"], true, "{lesser}");
        assert_eq!(kinds(&studio, "b.mp4 copy.mp4"), ["region"], "{lesser}");
    }
    studio.ffmpeg(&format!("-i a.mp4 -vf scale=256:144 {RICH} tiny.mp4"));
    assert_eq!(kinds(&studio, "a.mp4 tiny.mp4"), ["region"]);
}

#[test]
fn a_small_blurred_or_pixelated_patch_stays_apart() {
    let studio = Studio::new();
    studio.ffmpeg(&format!("-f lavfi -i mandelbrot=s=480x270:r=10 -t 1.5 {RICH} -pix_fmt yuv420p a.mp4"));
    for hide in ["gblur=sigma=2", "scale=6:6,scale=24:24:flags=neighbor"] {
        let patch = format!("split[a][b];[b]crop=24:24:228:124,{hide}[b];[a][b]overlay=228:124");
        studio.ffmpeg(&format!("-i a.mp4 -vf {patch} {RICH} b.mp4"));
        assert_eq!(kinds(&studio, "a.mp4 b.mp4"), ["region"], "{hide}");
    }
}

/// Writes a clip whose channels `pan` mixes from a tune (`c0`), noise (`c1`) and speech (`c2`).
/// The noise and the speech are about equally loud.
fn mix(studio: &Studio, name: &str, pan: &str) {
    let sources = format!(
        "{TUNE}[a];anoisesrc=c=pink:a=0.5:r=32000:seed=1[b];flite=text=she_opens_the_door:voice=rms,adelay=700,apad,aresample=32000[c]"
    );
    let graph = format!("{sources};[a][b][c]join=3:3.0:0.0-FL|1.0-FR|2.0-FC,pan={pan}");
    studio.ffmpeg(&format!(
        "-f lavfi -i testsrc2=s=160x90:r=5 -filter_complex {graph} -t 2.5 {FAST} -aac_coder fast {name}"
    ));
}

#[test]
fn each_channel_is_compared_apart() {
    const STEREO: &str = "stereo|c0=c0+0.2*c1|c1=0.2*c0+c1";
    const CENTRED: &str = "stereo|c0=c0+c2|c1=c0+c2";
    const SURROUND: &str = "5.1|c0=c0|c1=0.5*c0|c2=c2|c4=0.2*c1|c5=0.1*c1";
    let studio = Studio::new();
    for (a, b, same) in [
        (STEREO, "stereo|c0=0.2*c0+c1|c1=c0+0.2*c1", false),
        (CENTRED, "stereo|c0=c0+c2|c1=0*c0", false),
        (CENTRED, "stereo|c0=c0+c2|c1=-1*c0-1*c2", false),
        ("mono|c0=c0+c2", "stereo|c0=c0+c2|c1=0*c0", false),
        ("mono|c0=c0+c2", CENTRED, true),
        (SURROUND, "5.1|c0=c0|c1=0.5*c0|c2=0.3*c1|c4=0.2*c1|c5=0.1*c1", false),
        // The speech moves from the centre to the sides, which leaves the downmix as it was.
        (SURROUND, "5.1|c0=c0+0.707*c2|c1=0.5*c0+0.707*c2|c4=0.2*c1|c5=0.1*c1", false),
        (SURROUND, "stereo|c0=0.5*c0+0.354*c2+0.071*c1|c1=0.25*c0+0.354*c2+0.035*c1", true),
    ] {
        mix(&studio, "a.mp4", a);
        mix(&studio, "b.mp4", b);
        assert_eq!(compare(&studio, "a.mp4 b.mp4")["same"], same, "{a} against {b}");
    }
}

#[test]
fn speech_far_under_the_programme_stays_apart() {
    let studio = Studio::new();
    mix(&studio, "a.mp4", "mono|c0=c0+c1");
    studio.ffmpeg("-i a.mp4 -c:v copy -c:a libmp3lame -b:a 64k copy.mkv");
    assert_eq!(compare(&studio, "a.mp4 copy.mkv")["same"], true);
    mix(&studio, "b.mp4", "mono|c0=c0+c1+0.1*c2");
    for rival in ["a.mp4", "copy.mkv"] {
        assert_eq!(kinds(&studio, &format!("b.mp4 {rival}")), ["sound"], "{rival}");
    }
}

#[test]
fn clean_speech_matches_its_copy_in_default_aac() {
    let studio = Studio::new();
    let speech = "flite=text=Here_are_the_marks_for_this_term_please_check_yours";
    studio.ffmpeg(&format!(
        "-f lavfi -i testsrc2=s=160x90:r=5 -f lavfi -i {speech} -ar 44100 -t 3 {FAST} a.mp4"
    ));
    studio.ffmpeg("-i a.mp4 -c:v copy -c:a aac b.mp4");
    assert_eq!(compare(&studio, "a.mp4 b.mp4")["same"], true);
}

#[test]
fn quiet_speech_in_one_channel_only_stays_apart() {
    let studio = Studio::new();
    mix(&studio, "a.mp4", "stereo|c0=c0+c1|c1=c0+c1");
    mix(&studio, "b.mp4", "stereo|c0=c0+c1+0.1*c2|c1=c0+c1");
    assert_eq!(kinds(&studio, "a.mp4 b.mp4"), ["sound"]);
}

#[test]
fn black_or_still_videos_match_only_their_own_bytes() {
    let studio = Studio::new();
    for picture in ["color=black:", "smptebars="] {
        studio.ffmpeg(&format!(
            "-y -f lavfi -i {picture}s=160x90:r=10:d=2 -f lavfi -i sine=d=2 {FAST} a.mp4 {FAST} b.mkv"
        ));
        assert_eq!(compare(&studio, "a.mp4 b.mkv")["differences"], json!([{"kind": "featureless"}]));
    }
    assert_eq!(compare(&studio, "a.mp4 a.mp4")["reason"], "the files have the same bytes");
}

#[test]
fn trouble_exits_with_2_and_names_the_file() {
    let studio = Studio::new();
    studio.ffmpeg(&format!("-f lavfi -i testsrc2=s=160x90:r=10:d=1 {FAST} a.mp4"));
    studio.write("junk.mp4", "no video ".repeat(999));
    studio.write("empty.mp4", "");
    for bad in ["junk.mp4", "empty.mp4", "missing.mp4"] {
        let output = studio
            .command(env!("CARGO_BIN_EXE_vedge"), &format!("compare a.mp4 {bad}"))
            .output()
            .expect("vedge");
        assert!(
            output.status.code() == Some(2) && String::from_utf8_lossy(&output.stderr).contains(bad),
            "{output:?}"
        );
    }
}
