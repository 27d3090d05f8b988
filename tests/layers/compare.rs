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
        ("-an", "only one has sound"),
        ("-map 0 -map 0:a", "further tracks"),
    ] {
        studio.ffmpeg(&format!("-y -i a.mp4 {edit} {FAST} b.mp4"));
        let verdict = compare(&studio, "a.mp4 b.mp4");
        let said = verdict["reason"].as_str().and_then(|all| all.split(';').next()).unwrap_or_default();
        assert!(verdict["same"] == false && said.contains(reason), "{edit}: {verdict}");
    }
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
