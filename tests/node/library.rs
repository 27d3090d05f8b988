//! `train`, `ingest` and `similarity`, and a library's way to a real player.

use std::collections::HashSet;
use std::process::Stdio;

use serde_json::Value;

use crate::support::library::{Desk, file_of, list, total};
use crate::support::node::Process;
use crate::support::{Node, eventually};

const QUICK: &str = "-preset ultrafast -pix_fmt yuv420p";
const INTO: &str = "--library lib --height 72";

fn spans(segments: &[Value]) -> Vec<(f64, f64, &str)> {
    let time = |segment: &Value, name| segment[name].as_f64().unwrap();
    segments
        .iter()
        .map(|segment| (time(segment, "start"), time(segment, "end"), segment["term"].as_str().unwrap()))
        .collect()
}

/// A video of two kinds of picture in turn, with these lengths.
fn programme(desk: &Desk, name: &str, lengths: [u32; 3]) {
    let sources = ["smptebars=s=160x90", "testsrc2=s=160x90", "smptebars=s=160x90"].into_iter().zip(lengths);
    let inputs: String =
        sources.map(|(source, seconds)| format!("-f lavfi -i {source}:d={seconds} ")).collect();
    desk.ffmpeg(&format!("{inputs} -filter_complex concat=n=3 {QUICK} {name}"));
}

#[test]
fn a_trained_model_labels_another_video() {
    let desk = Desk::new();
    programme(&desk, "monday.mp4", [2, 2, 1]);
    programme(&desk, "tuesday.mp4", [1, 3, 2]);
    desk.write("monday.vtt", "WEBVTT\n\n00:00.000 --> 00:02.000\nAnchor\n\n00:02.000 --> 00:04.000\nNews\n");
    assert!(desk.fail(1, "train monday.mp4 --out tuesday.mp4").contains("exists and is no model"));
    desk.json("train monday.mp4 --program news --out model.json");
    desk.json(&format!("ingest tuesday.mp4 --model model.json {INTO}"));

    let segments = desk.segments();
    let found = spans(&segments);
    assert_eq!(found.len(), 3, "{found:?}");
    for ((start, _, term), truth) in found.into_iter().zip([(0.0, "anchor"), (1.0, "news"), (4.0, "anchor")])
    {
        assert!((start - truth.0).abs() < 0.1 && term == truth.1, "{segments:?}");
    }
    assert!(desk.fail(1, &format!("ingest tuesday.mp4 --model monday.vtt {INTO}")).contains("is no model"));
}

#[test]
fn a_pan_is_summarised_as_a_panorama() {
    let desk = Desk::new();
    let landscape = "color=s=400x90:d=3,geq=128+50*sin(X/9+sin(Y/13))+40*cos(Y/7+X*X/9000):128:128";
    desk.ffmpeg(&format!("-f lavfi -i {landscape} -vf crop=160:90:2*n:0 {QUICK} pan.mp4"));
    desk.json(&format!("ingest pan.mp4 --term scenery {INTO}"));

    let versions = &desk.segments()[0]["versions"];
    let lengths: Vec<f64> =
        list(versions).iter().map(|version| total(&version["pieces"], "millis")).collect();
    assert_eq!((lengths, &versions[1]["panoramas"]), (vec![2880.0, 960.0, 320.0], &1.into()));
    // Nearly twice as wide as a frame, it fills the middle half of the picture's height.
    let still = desk.ffmpeg(&format!("-i {} -frames:v 1 -pix_fmt gray -f rawvideo -", file_of(&versions[1])));
    let lit = still.chunks(128).filter(|row| row[8..120].iter().all(|&pixel| pixel > 12)).count();
    assert!((34..=42).contains(&lit), "{lit}");
}

#[test]
fn an_ingest_that_is_killed_changes_nothing_and_resumes() {
    let desk = Desk::new();
    programme(&desk, "a.mp4", [1, 1, 1]);
    desk.json(&format!("ingest a.mp4 --term news {INTO}"));
    let before = desk.segments();
    programme(&desk, "b.mp4", [1, 12, 1]);
    desk.write("b.csv", "0,1,anchor\n1,14,news");

    // Writing the second segment's record waits for a reader that never comes.
    let ingest = format!("ingest b.mp4 {INTO}");
    let video = blake3::hash(&std::fs::read(desk.path("b.mp4")).unwrap()).to_hex();
    let workshop = desk.path(&format!("lib/.ingest/{}-72-720", &video[..16]));
    std::fs::create_dir_all(&workshop).unwrap();
    let snag = workshop.join(".25-350.json.part");
    nix::unistd::mkfifo(&snag, nix::sys::stat::Mode::S_IRWXU).unwrap();
    let mut child = desk.command(&ingest).stderr(Stdio::null()).spawn().unwrap();
    eventually("the first segment is cut", || workshop.join("0-25.json").exists());
    assert!(desk.fail(1, &ingest).contains("another `vedge ingest`"));
    child.kill().unwrap();
    child.wait().unwrap();
    assert_eq!(desk.segments(), before);

    std::fs::remove_file(snag).unwrap();
    assert_eq!(desk.json(&ingest)["videos"][0]["ingested"]["reused"], 1);
    assert_eq!(spans(&desk.segments()), [(0.0, 3.0, "news"), (0.0, 1.0, "anchor"), (1.0, 14.0, "news")]);
    assert_eq!(desk.json(&ingest)["segments"], 3);
    assert!(!desk.path("lib/.ingest").exists());

    desk.write("b.csv", "0,1,header");
    desk.json(&ingest);
    assert_eq!(spans(&desk.segments()), [(0.0, 3.0, "news"), (0.0, 1.0, "header")]);
    let segments = desk.segments();
    let named: HashSet<String> =
        segments.iter().flat_map(|segment| list(&segment["versions"])).map(file_of).collect();
    assert_eq!(desk.path("lib/segments").read_dir().unwrap().count(), named.len());
}

#[test]
fn bad_input_is_named_and_the_rest_is_still_added() {
    let desk = Desk::new();
    programme(&desk, "a.mp4", [1, 1, 1]);
    desk.write("late.csv", "start,end,term\n0,1,anchor\n1,60,news");
    desk.write("notes.mp4", "not a video at all");
    assert!(
        desk.fail(1, &format!("ingest a.mp4 --labels late.csv {INTO}"))
            .contains("late.csv: line 3: it ends at 60 s")
    );
    assert!(desk.fail(1, &format!("ingest a.mp4 {INTO}")).contains("a.mp4 has no labels"));
    assert!(!desk.path("lib/catalogue.json").exists());
    assert!(
        desk.fail(1, &format!("ingest notes.mp4 a.mp4 --term news {INTO}"))
            .contains("notes.mp4: this is no video")
    );
    assert_eq!(desk.segments().len(), 1);
    assert!(desk.fail(1, "ingest a.mp4 --term news --library lib --height 90").contains("has --height 72"));
    desk.fail(2, "ingest a.mp4 --term news --labels late.csv --library lib");
}

#[test]
fn labels_in_a_code_page_keep_their_spelling() {
    let desk = Desk::new();
    programme(&desk, "a.mp4", [1, 1, 1]);
    std::fs::write(desk.path("a.csv"), b"0;2;\xf1\xef\xee\xf0\xf2\r\n").unwrap();
    assert!(desk.fail(1, &format!("ingest a.mp4 {INTO}")).contains("--encoding"));
    desk.json(&format!("ingest a.mp4 --encoding windows-1251 {INTO}"));
    assert_eq!(spans(&desk.segments()), [(0.0, 2.0, "спорт")]);
}

/// The seconds at which a signal, sampled at `rate`, comes on after being off for a while.
fn onsets(on: impl Iterator<Item = bool>, rate: f64) -> Vec<f64> {
    let times: Vec<f64> = on.enumerate().filter(|(_, on)| *on).map(|(at, _)| at as f64 / rate).collect();
    times.chunk_by(|a, b| b - a < 0.2).map(|run| run[0]).collect()
}

#[test]
fn a_programme_plays_across_its_joins_with_its_sound_in_step() {
    let desk = Desk::new();
    // Each flashes and beeps half a second into every second. They differ in all else.
    for (name, size, rate, hertz, seconds) in [
        ("a.mp4", "160x90", 30, 44_100, 5.3),
        ("b.mkv", "90x120", 24, 48_000, 2.1),
        ("c.ts", "128x96", 50, 32_000, 3.0),
    ] {
        let picture = format!(
            "color=s={size}:r={rate}:d={seconds},geq=16+219*between(mod(T\\,1)\\,0.499\\,0.65):128:128"
        );
        let sound = format!(
            "aevalsrc=0.8*sin(4000*t)*between(mod(t\\,1)\\,0.5\\,0.65):s={hertz}:d={seconds}:c=stereo"
        );
        desk.ffmpeg(&format!(
            "-f lavfi -i {picture} -f lavfi -i {sound} -c:v libx264 {QUICK} -c:a aac {name}"
        ));
    }
    programme(&desk, "silent.mp4", [1, 1, 1]);
    desk.ffmpeg(&format!("-i silent.mp4 -vf lutyuv=y=val/4 {QUICK} dark.mp4"));
    desk.json(&format!("ingest a.mp4 dark.mp4 b.mkv c.ts --term soccer {INTO}"));
    let origin = Process::start(&mut desk.command("origin lib --listen 127.0.0.1:0"));
    let node = Node::start(&[&format!("origin=http://{}", origin.address("listen"))]);

    let watch = |plan: &Value| {
        let outputs = "-fps_mode passthrough -vf crop=8:8 -pix_fmt gray -f rawvideo pictures -f s8 sound";
        desk.ffmpeg(&format!("-i {} {outputs}", plan["playlist"].as_str().unwrap()));
        let [pictures, sound] = ["pictures", "sound"].map(|name| std::fs::read(desk.path(name)).unwrap());
        let seconds = total(&plan["items"], "seconds");
        assert_eq!(
            [pictures.len() / 64, sound.len()],
            [25.0, 32_000.0].map(|rate| (seconds * rate).round() as usize)
        );
        let flashes = onsets(pictures.iter().step_by(64).map(|&pixel| pixel > 200), 25.0);
        (flashes, onsets(sound.iter().map(|&sample| (sample as i8).unsigned_abs() > 40), 32_000.0))
    };
    let (flashes, beeps) = watch(&node.plan(&["sport"], 60));
    assert_eq!((flashes.len(), beeps.len()), (10, 10), "{flashes:?} {beeps:?}");
    assert!(
        flashes.iter().zip(&beeps).all(|(flash, beep)| (flash - beep).abs() < 0.05),
        "{flashes:?} {beeps:?}"
    );

    let brief = node.plan(&["sport"], 4);
    assert!(
        list(&brief["items"]).len() == 4 && list(&brief["items"]).iter().any(|item| item["level"] != 0),
        "{brief}"
    );
    watch(&brief);
}

#[test]
fn similarity_is_lch_over_wordnet_or_exact_without_it() {
    let desk = Desk::new();
    let score =
        |words: &str| desk.json(&format!("similarity {words} --data node"))["similarity"].as_f64().unwrap();
    assert!((score("Dogs cat") - (38f64 / 5.0).ln() / 38f64.ln()).abs() < 1e-9);
    assert!(score("weather weather-forecast") > score("weather news"));
    assert!(desk.fail(1, "similarity sport wheather --data node").contains("`weather`"));
    assert!(!desk.path("node").exists());

    let mut set = desk.command("config set plan.wordnet=nowhere plan.synonyms=footy=soccer --data node");
    assert!(set.output().unwrap().status.success());
    assert_eq!([score("Sports sport"), score("footy soccer")], [1.0; 2]);
    assert!(desk.fail(1, "similarity dog cat --data node").contains("wordnet-base"));
    let report: Value =
        serde_json::from_slice(&desk.command("doctor --json --data node").output().unwrap().stdout).unwrap();
    let check = list(&report["checks"]).iter().find(|check| check["name"] == "wordnet").unwrap();
    assert!(
        check["verdict"] == "warn" && check["mend"].as_str().unwrap().contains("wordnet-base"),
        "{check}"
    );
}
