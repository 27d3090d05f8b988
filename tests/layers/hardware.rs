//! Choosing elements and falling back, with the stand-ins of `stand_ins.c` for hardware.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use serde_json::{Value, json};

use crate::tools::{LAYERS, RICH, Studio, card};

/// The folder of the compiled plugin.
static PLUGIN: LazyLock<PathBuf> = LazyLock::new(|| {
    let folder = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("stand-ins");
    fs::create_dir_all(&folder).expect("a folder for the plugin");
    let mut cc = Command::new("sh");
    cc.args(["-c", r#"cc -shared -fPIC "$0" -o "$1" $(pkg-config --cflags --libs gstreamer-1.0)"#]);
    cc.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/layers/stand_ins.c"))
        .arg(folder.join("libgststandins.so"));
    assert!(cc.status().expect("sh runs").success());
    folder
});

/// Gives `command` a board whose hardware behaves so.
pub fn on_board(studio: &Studio, mut command: Command, behaviour: &str) -> Command {
    command.env("GST_PLUGIN_PATH", &*PLUGIN).env("GST_REGISTRY", PLUGIN.join("registry.bin"));
    studio.write("stand-ins", behaviour);
    command
}

/// How often `element` has been run.
fn runs(studio: &Studio, element: &str) -> usize {
    fs::read_to_string(studio.path("runs")).unwrap_or_default().matches(element).count()
}

/// Its layers have two GOPs each, and a height that is no multiple of 16.
fn clip() -> Studio {
    let studio = Studio::new();
    studio.ffmpeg(&format!("{} -r 10 {RICH} in.mp4", card("320x180", 8)));
    studio
}

/// Makes layers, sees that they are good, and returns the report.
fn layers(studio: &Studio, args: &str, behaviour: &str) -> Value {
    let command = on_board(studio, studio.vedge(&format!("--json in.mp4 {args}")), behaviour);
    let report = serde_json::from_slice(&studio.run(command)).expect("a JSON report");
    studio.assert_within_budget("in.mp4");
    let likeness = studio.likeness("in.mp4", LAYERS[0], (80, 46));
    assert!(likeness > 30.0, "{likeness} dB with {report}");
    report
}

fn why(report: &Value, element: &str) -> String {
    report["rejected"][element].as_str().unwrap_or_else(|| panic!("{report}")).to_owned()
}

#[test]
fn both_software_encoders_make_layers() {
    let studio = clip();
    for (encoder, profile) in [("x264enc", "High"), ("openh264enc", "Constrained Baseline")] {
        let report = layers(&studio, &format!("--encoder {encoder}"), "v4l2h264enc=works v4l2h264dec=works");
        assert_eq!(report["elements"], json!({ "encoder": encoder, "decoder": null, "scaler": null }));
        assert_eq!(studio.stream(LAYERS[1], "v")["profile"], profile);
    }
    assert_eq!(runs(&studio, "v4l2"), 0);
}

#[test]
fn hardware_that_works_comes_first() {
    let studio = clip();
    let report = layers(&studio, "--mid-height 144", "v4l2h264enc=works v4l2h264dec=works v4l2convert=works");
    assert_eq!(
        report["elements"],
        json!({ "encoder": "v4l2h264enc", "decoder": "v4l2h264dec", "scaler": "v4l2convert" })
    );
    assert_eq!(studio.size(LAYERS[0]), (256, 144));
    // Once in each of two trials, and once for each layer, whatever its key frames.
    assert_eq!(runs(&studio, "v4l2h264enc"), 4);
    // Once in its trial, and once in the job.
    assert_eq!(runs(&studio, "v4l2convert"), 2);
}

#[test]
fn hardware_that_fails_its_trial_is_passed_over() {
    let studio = clip();
    let report = layers(&studio, "", "v4l2h264enc=smears mpph264enc=works v4l2h264dec=works");
    assert_eq!(
        report["elements"],
        json!({ "encoder": "mpph264enc", "decoder": "v4l2h264dec", "scaler": null })
    );
    assert!(why(&report, "v4l2h264enc").contains("damaged"));

    let report = layers(&studio, "", "v4l2h264enc=crashes@0");
    assert_eq!(report["elements"], json!({ "encoder": "x264enc", "decoder": null, "scaler": null }));
    assert!(
        why(&report, "v4l2h264enc").contains("SIGABRT") && why(&report, "mpph264enc").contains("no device")
    );
}

#[test]
fn a_job_that_hardware_fails_is_done_in_software() {
    let studio = clip();
    // The trials take three runs of the encoder and one of the decoder, so each fails in the job.
    for (behaviour, element, cause) in [
        ("v4l2h264enc=crashes@4", "v4l2h264enc", "SIGABRT"),
        ("v4l2h264dec=fails@1", "v4l2h264dec", "fell off the bus"),
    ] {
        let report = layers(&studio, "", behaviour);
        assert_eq!(report["elements"], json!({ "encoder": "x264enc", "decoder": null, "scaler": null }));
        assert!(why(&report, element).contains(cause), "{report}");
    }
}

#[test]
fn a_named_encoder_must_be_known_and_work() {
    let studio = clip();
    for (encoder, code, cause) in [
        ("x264", 2, "did you mean `x264enc`"),
        ("vpuenc_h264", 1, "vpuenc_h264 is not installed"),
        ("mpph264enc", 1, "no device"),
    ] {
        let command = studio.vedge(&format!("in.mp4 --encoder {encoder}"));
        let output = on_board(&studio, command, "").output().expect("vedge runs");
        assert!(
            output.status.code() == Some(code) && String::from_utf8_lossy(&output.stderr).contains(cause),
            "{output:?}"
        );
    }
}

#[test]
fn a_node_holds_a_trial_once_and_benches_only_hardware_that_was_at_fault() {
    let studio = Studio::new();
    fs::create_dir(studio.path("site")).expect("a folder");
    for (name, size) in [("first", "160x90"), ("second", "160x92"), ("third", "160x94"), ("fourth", "160x96")]
    {
        studio.ffmpeg(&format!("{} {RICH} site/{name}.mp4", card(size, 2)));
    }
    studio.write("site/cut.mp4", &studio.read("site/first.mp4")[..5000]);
    let demo = studio.program("demo site --listen 127.0.0.1:0 --admin 127.0.0.1:0");
    let node = studio.daemon(on_board(&studio, demo, "v4l2h264enc=works"));
    // The layer that comes back, and how often the encoder has run by then.
    let ask = |name: &str| {
        let curl = format!("-sSL -o got -w %header{{vedge-layer}} {}/{name}.mp4?vedge=mid", node.url);
        (
            String::from_utf8(studio.run(studio.command("curl", &curl))).expect("text"),
            runs(&studio, "v4l2h264enc"),
        )
    };
    // The trials of encoder, scaler and decoder take one run each, and a job one for each layer.
    assert_eq!(ask("first"), ("mid".into(), 5));
    assert_ne!(ask("cut").0, "mid");
    assert_eq!(ask("second"), ("mid".into(), 7));
    studio.write("stand-ins", "v4l2h264enc=crashes@0");
    assert_eq!(ask("third"), ("mid".into(), 8));
    studio.write("stand-ins", "v4l2h264enc=works");
    assert_eq!(ask("fourth"), ("mid".into(), 8));
}

#[test]
fn another_program_can_be_the_worker() {
    let studio = clip();
    studio.write(
        "wrapper",
        format!("#!/bin/sh\ntouch wrapped\nexec '{}' \"$@\"\n", env!("CARGO_BIN_EXE_vedge")),
    );
    fs::set_permissions(studio.path("wrapper"), fs::Permissions::from_mode(0o755)).expect("chmod");
    let mut command = studio.vedge("in.mp4");
    command.env("VEDGE_WORKER", studio.path("wrapper"));
    studio.run(command);
    assert!(studio.path("wrapped").exists());
    studio.assert_within_budget("in.mp4");
}
