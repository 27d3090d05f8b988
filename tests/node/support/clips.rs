//! Real video, made and played with ffmpeg.

use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;

pub const FRAMES: usize = 100;

/// A no-break space stands for a space within one word.
fn words(args: &str) -> impl Iterator<Item = String> {
    args.split_ascii_whitespace().map(|word| word.replace('\u{a0}', " "))
}

fn run(program: &str, folder: &Path, args: &str) -> (String, String) {
    let output = Command::new(program).current_dir(folder).args(["-v", "error"]).args(words(args)).output();
    let output = output.unwrap_or_else(|error| panic!("cannot run {program}: {error}"));
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    assert!(output.status.success(), "{program} {args}: {}", text(&output.stderr));
    (text(&output.stdout), text(&output.stderr))
}

/// Four seconds of 360p with sound, a key frame each second, and the index at the end.
pub static CLIP: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let folder = tempfile::tempdir().unwrap();
    let sources = "-f lavfi -i testsrc2=s=640x360:r=25:d=4,noise=alls=12:allf=t -f lavfi -i sine=d=4";
    run(
        "ffmpeg",
        folder.path(),
        &format!(
            "{sources} -c:v libx264 -preset veryfast -b:v 2500k -g 25 -sc_threshold 0 -c:a aac -b:a 64k clip.mp4"
        ),
    );
    std::fs::read(folder.path().join("clip.mp4")).unwrap()
});

/// Four shots of three seconds, each about 2.4 MB and each beginning on a key frame. The index is
/// at the end.
pub static SCENES: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let folder = tempfile::tempdir().unwrap();
    let patterns = ["testsrc2", "smptebars", "rgbtestsrc", "yuvtestsrc"];
    let shots =
        patterns.map(|pattern| format!("-f lavfi -i {pattern}=s=320x180:r=25:d=3,format=yuv420p")).join(" ");
    let coding = "-c:v libx264 -preset ultrafast -b:v 6400k -maxrate 6400k -bufsize 400k -x264-params nal-hrd=cbr:filler=1 -g 75";
    run(
        "ffmpeg",
        folder.path(),
        &format!("{shots} -filter_complex concat=n=4,noise=alls=4:allf=t {coding} scenes.mp4"),
    );
    std::fs::read(folder.path().join("scenes.mp4")).unwrap()
});

/// A folder with what ffmpeg makes of [`CLIP`], given `args`.
pub fn package(args: &str) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("in.mp4"), &*CLIP).unwrap();
    run("ffmpeg", folder.path(), &format!("-i in.mp4 {args}"));
    std::fs::remove_file(folder.path().join("in.mp4")).unwrap();
    folder
}

#[derive(Debug, PartialEq)]
pub struct Played {
    pub height: u64,
    /// Of each picture, in milliseconds.
    pub times: Vec<i64>,
    pub sound_frames: usize,
}

/// Decodes all of `url` as `viewer`, and fails on any complaint.
#[track_caller]
pub fn play(url: &str, viewer: &str) -> Played {
    let args = format!("-user_agent {viewer} -of json -show_entries frame=media_type,pts_time,height {url}");
    let (report, complaints) = run("ffprobe", Path::new("."), &args);
    assert_eq!(complaints, "", "{url}");
    let report: serde_json::Value = serde_json::from_str(&report).unwrap();
    let (pictures, sound): (Vec<_>, Vec<_>) =
        report["frames"].as_array().unwrap().iter().partition(|frame| frame["media_type"] == "video");
    let time = |frame: &&serde_json::Value| {
        (frame["pts_time"].as_str().unwrap().parse::<f64>().unwrap() * 1000.0).round() as i64
    };
    Played {
        height: pictures[0]["height"].as_u64().unwrap(),
        times: pictures.iter().map(time).collect(),
        sound_frames: sound.len(),
    }
}
