//! Shots, key frames and faces.

use std::path::Path;

use serde_json::Value;

use crate::tools::{LAYERS, RICH, Studio, items, number, range};

/// Makes `in.mp4` at 25 frames a second from a filter graph, in which `SIZE` stands for each source's.
fn film(graph: &str) -> Studio {
    let studio = Studio::new();
    studio.ffmpeg(&format!(
        "-filter_complex {},format=yuv420p {RICH} in.mp4",
        graph.replace("SIZE", "s=320x180:r=25")
    ));
    studio
}

fn column(list: &Value, field: &str) -> Vec<f64> {
    items(list).iter().map(|item| number(&item[field])).collect()
}

#[test]
fn cuts_are_exact_and_each_fade_or_dissolve_is_one_boundary() {
    let studio = film(concat!(
        "testsrc2=SIZE:d=2,fade=in:d=0.6[a];smptebars=SIZE:d=0.4[b];testsrc=SIZE:d=2.6[c];[a][b][c]concat=3,settb=1/25[abc];",
        "rgbtestsrc=SIZE:d=4,fade=out:st=3.2:d=0.6[d];[abc][d]xfade=duration=1:offset=4[abcd];",
        "testsrc2=SIZE:d=3,vflip,fade=in:d=0.6,fade=out:st=2.2:d=0.6[e];[abcd][e]concat",
    ));
    let summary = studio.analyze("in.mp4");
    let (shots, keys) = (&summary["shots"], column(&summary["key_frames"], "frame"));
    let [0.0, 50.0, 60.0, dissolve, fade] = column(shots, "first_frame")[..] else { panic!("{shots}") };
    assert!((108.0..118.0).contains(&dissolve) && (190.0..205.0).contains(&fade), "{shots}");
    assert_eq!(column(shots, "last_frame"), [49.0, 59.0, dissolve - 1.0, fade - 1.0, 274.0]);
    let begins: Vec<_> = items(shots).iter().map(|shot| &shot["begins"]).collect();
    assert_eq!(begins, ["cut", "cut", "cut", "gradual", "gradual"]);
    // None is dark, or a mixture of two shots.
    let clear = [9.0..35.0, 50.0..51.0, 60.0..61.0, 120.0..160.0, 209.0..250.0];
    assert!(keys.len() == 5 && keys.iter().zip(clear).all(|(key, clear)| clear.contains(key)), "{keys:?}");
    assert_eq!(column(&summary["segments"], "end"), [2.0, dissolve / 25.0, fade / 25.0, 11.0]);
}

#[test]
fn flashes_and_a_fast_pan_are_no_cuts_but_the_new_view_gets_a_key_frame() {
    let studio = film(concat!(
        "testsrc2=SIZE:d=6[a];testsrc=SIZE:d=6[b];[a][b]hstack,crop=320:180:'clip(24*(n-70),0,320)':0,",
        r"eq=brightness=0.8:enable='eq(n\,20)+between(n\,40\,42)'",
    ));
    let summary = studio.analyze("in.mp4");
    assert_eq!(column(&summary["shots"], "last_frame"), [149.0]);
    let (keys, frames) = (items(&summary["key_frames"]), column(&summary["key_frames"], "frame"));
    assert!(!frames.iter().any(|frame| [20.0, 40.0, 41.0, 42.0].contains(frame)), "{frames:?}");
    assert!(keys.iter().any(|key| key["reason"] == "change" && number(&key["frame"]) > 77.0), "{frames:?}");
}

#[test]
fn key_frames_are_sharp_jpegs_and_idr_frames_in_both_layers() {
    let studio = film(
        "color=red:SIZE:d=1.2[a];testsrc2=SIZE:d=2,gblur=sigma=4:enable='lt(n,7)'[b];smptebars=SIZE:d=1[c];[a][b][c]concat=3",
    );
    assert_eq!(studio.layers("in.mp4 --summary made")["summary"], "made");
    let (mut summary, jpegs) = studio.summary("made");
    assert_eq!(column(&summary["key_frames"], "frame"), [0.0, 37.0, 80.0]);
    for key in summary["key_frames"].as_array_mut().expect("key frames") {
        for (layer, field) in LAYERS.into_iter().zip(["mid_bytes", "base_bytes"]) {
            let bytes = range(&key.as_object_mut().and_then(|key| key.remove(field)).expect(field));
            let at =
                studio.packets(layer, "v", "pos").iter().position(|pos| number(pos) as usize == bytes.start);
            assert_eq!(at, Some(number(&key["frame"]) as usize));
            // The type of the sample's first unit.
            assert_eq!(studio.read(layer)[bytes][4] & 0x1f, 5);
        }
    }
    studio.write("red.jpg", &jpegs[range(&summary["key_frames"][0]["jpeg"])]);
    assert_eq!(studio.size("red.jpg"), (240, 135));
    let red = studio.ffmpeg("-i red.jpg -pix_fmt rgb24 -f rawvideo -");
    assert!(red[0] > 248 && red[1] < 6 && red[2] < 6, "{:?}", &red[..3]);

    // Analysis alone finds the same.
    studio.analyze("in.mp4 --sidecar --key-frames stills");
    assert!(studio.summary("in.mp4.summary") == (summary, jpegs));
    assert_eq!(studio.list("stills"), ["in.mp4-000000.jpg", "in.mp4-000037.jpg", "in.mp4-000080.jpg"]);
}

#[test]
fn a_face_is_followed_from_when_it_appears_until_the_shot_ends() {
    let studio = Studio::new();
    // A group portrait that comes with the detector's model.
    let portrait = Path::new(env!("FACE_MODEL")).with_file_name("../test.png");
    studio.write("group.png", std::fs::read(portrait).expect("rustface's test picture"));
    studio.ffmpeg("-i group.png -vf crop=110:110:585:60,scale=120:120 face.png");
    studio.ffmpeg(&format!(
        "-i face.png -filter_complex smptebars=s=480x270:d=4[bars];[bars][0]overlay=20+2*n:60:enable='gte(n,30)'[a];\
         testsrc=s=480x270:d=1[b];[a][b]concat,format=yuv420p {RICH} in.mp4"
    ));
    let summary = studio.analyze("in.mp4");
    assert_eq!(column(&summary["shots"], "first_frame"), [0.0, 100.0]);
    let [face] = items(&summary["faces"]) else { panic!("{}", summary["faces"]) };
    assert!(face["first_frame"] == 30 && face["last_frame"] == 99, "{face}");
    let key = &summary["key_frames"][1];
    assert_eq!(key["reason"], "face");
    for (frame, found) in [(&face["frame"], &face["box"]), (&key["frame"], &key["faces"][0])] {
        let middle = number(&found["x"]) + number(&found["width"]) / 2.0;
        assert!((middle - (80.0 + 2.0 * number(frame))).abs() < 15.0, "{found} in frame {frame}");
    }
    let representative = number(&summary["clusters"][0][0]["representative"]) as usize;
    assert_eq!(items(&summary["key_frames"][representative]["faces"]).len(), 1);
}

#[test]
fn one_bad_file_is_named_and_the_rest_are_analyzed() {
    let studio = film("color=s=32x32:d=0.04");
    studio.write("notes.txt", "no video");
    let output = studio.program("analyze notes.txt in.mp4 --sidecar").output().expect("vedge runs");
    assert_eq!(output.status.code(), Some(1));
    assert!(
        String::from_utf8_lossy(&output.stderr).contains("cannot analyze notes.txt: this is no video"),
        "{output:?}"
    );
    assert!(
        String::from_utf8_lossy(&output.stdout).contains("in.mp4: 32x32, 0.04 s, 1 frames"),
        "{output:?}"
    );
    assert_eq!(studio.list(""), ["in.mp4", "in.mp4.summary", "notes.txt"]);
    // It is too small for any layer, and still has a summary.
    assert_eq!(items(&studio.layers("in.mp4 --summary made")["made"]).len(), 0);
    assert_eq!(studio.read("made"), studio.read("in.mp4.summary"));
}
