//! `vedge doctor` on a sound box and on a broken one.

use std::net::TcpListener;
use std::process::Command;

use serde_json::Value;

use crate::hardware::on_board;
use crate::tools::Studio;

const DOCTOR: &str = "doctor --data data --json";

struct Findings {
    code: Option<i32>,
    report: Value,
}

impl Findings {
    fn of(mut doctor: Command) -> Findings {
        let output = doctor.output().expect("vedge runs");
        let report = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
        Findings { code: output.status.code(), report }
    }

    /// Each word must be in the check's verdict, detail or mend.
    #[track_caller]
    fn says(&self, name: &str, words: &[&str]) {
        let checks = self.report["checks"].as_array().expect("checks");
        let check = checks.iter().find(|check| check["name"] == name).expect(name);
        assert!(words.iter().all(|word| check.to_string().contains(word)), "{check}");
        assert_eq!(check["verdict"] == "ok", check["mend"].is_null(), "{check}");
    }
}

#[test]
fn a_running_node_is_found_sound_and_its_broken_hardware_is_named() {
    let studio = Studio::new();
    let origin = studio.daemon(studio.program("origin . --listen 127.0.0.1:0"));
    let flags = "--listen 127.0.0.1:0 --admin 127.0.0.1:0 --capacity 1M --set layers.mid_height=64";
    let _node = studio.daemon(studio.program(&format!("serve --data data --origin {} {flags}", origin.url)));
    let found = Findings::of(on_board(&studio, studio.program(DOCTOR), "mpph264enc=works"));
    assert_eq!(found.code, Some(0), "{}", found.report);
    found.says("settings", &["running daemon"]);
    found.says("encoder", &["warn", "mpph264enc, in hardware", "v4l2h264enc failed", "no device", "driver"]);
    found.says("speed", &["fps", "30"]);
    found.says("origin", &["\"ok\"", &origin.url]);
    for name in ["plugins", "kernels", "disk", "clock", "peers"] {
        found.says(name, &["\"ok\""]);
    }
}

#[test]
fn each_fault_of_a_broken_box_comes_with_its_mend() {
    let studio = Studio::new();
    // It hangs up on everyone.
    let origin = TcpListener::bind("127.0.0.1:0").expect("a port");
    let address = origin.local_addr().expect("its address");
    std::thread::spawn(move || origin.incoming().for_each(drop));
    let settings = format!("origin http://{address} store.min_free 1000T cluster.listen 127.0.0.1:0");
    studio.run(studio.program(&format!("config --data data set {settings}")));
    let mut doctor = studio.program(DOCTOR);
    doctor.env("GST_PLUGIN_SYSTEM_PATH", "").env("GST_REGISTRY", studio.path("registry"));
    let found = Findings::of(doctor);
    assert_eq!(found.code, Some(1));
    found.says("plugins", &["fail", "qtdemux", "apt install", "gstreamer1.0-plugins-good"]);
    found.says("encoder", &["fail", "x264enc is not installed"]);
    found.says("disk", &["fail", "store.min_free"]);
    found.says("origin", &["fail", "check the URL"]);
    found.says("peers", &["fail", "cluster.secret"]);
}

#[test]
fn a_clock_at_1970_and_a_worker_that_cannot_start_are_told_in_plain_text() {
    let studio = Studio::new();
    let mut doctor = studio.command("faketime", "1970-01-02");
    doctor.args([env!("CARGO_BIN_EXE_vedge"), "doctor", "--data", "data"]);
    doctor.env("VEDGE_WORKER", "./absent").env("DONT_FAKE_MONOTONIC", "1");
    let output = doctor.output().expect("faketime runs");
    let said = String::from_utf8_lossy(&output.stdout);
    for words in ["FAIL  clock", "To mend: set it with `date`", "cannot start the media worker ./absent"] {
        assert!(said.contains(words), "{output:?}");
    }
    assert_eq!(studio.list(""), [""; 0]);
}
