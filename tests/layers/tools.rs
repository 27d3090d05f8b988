//! A folder to work in, and ways to look into media files.

use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};
use std::time::Duration;
use std::{fs, thread};

use serde_json::Value;

pub const LAYERS: [&str; 2] = ["out/mid.mp4", "out/base.mp4"];
/// Quick to encode, and large enough to leave the layers room.
pub const RICH: &str = "-c:v libx264 -preset ultrafast -crf 12";

/// Commands run inside it, and their arguments are split at spaces.
pub struct Studio(tempfile::TempDir);

pub struct Daemon {
    child: Child,
    pub url: String,
}

impl Drop for Daemon {
    fn drop(&mut self) {
        // It may have ended already.
        let _ = (self.child.kill(), self.child.wait());
    }
}

impl Studio {
    pub fn new() -> Self {
        Studio(tempfile::tempdir().expect("a temporary folder"))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).expect(name);
    }

    pub fn len(&self, name: &str) -> usize {
        self.read(name).len()
    }

    pub fn list(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).expect(folder).flatten();
        let mut names: Vec<_> = entries.map(|entry| entry.file_name().display().to_string()).collect();
        names.sort();
        names
    }

    pub fn command(&self, program: &str, args: &str) -> Command {
        let mut command = Command::new(program);
        command.args(args.split_whitespace()).current_dir(self.0.path());
        command
    }

    /// Insists on success and silence.
    pub fn run(&self, mut command: Command) -> Vec<u8> {
        let Output { status, stdout, stderr } =
            command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        assert!(status.success() && stderr.is_empty(), "{command:?}: {}", String::from_utf8_lossy(&stderr));
        stdout
    }

    pub fn ffmpeg(&self, args: &str) -> Vec<u8> {
        self.run(self.command("ffmpeg", &format!("-nostdin -v error -y {args}")))
    }

    pub fn probe(&self, args: &str) -> Value {
        let json = self.run(self.command("ffprobe", &format!("-v error -of json {args}")));
        serde_json::from_slice(&json).expect("ffprobe's JSON")
    }

    pub fn program(&self, args: &str) -> Command {
        let mut command = self.command(env!("CARGO_BIN_EXE_vedge"), args);
        command.env("G_DEBUG", "fatal-warnings");
        command
    }

    pub fn vedge(&self, args: &str) -> Command {
        self.program(&format!("layers --out out {args}"))
    }

    /// Starts a command that serves, and waits until it does.
    pub fn daemon(&self, mut command: Command) -> Daemon {
        let log = tempfile::NamedTempFile::new_in(self.path("")).expect("a log");
        command.stdout(Stdio::null()).stderr(log.reopen().expect("the log"));
        let mut daemon = Daemon { child: command.spawn().expect("vedge starts"), url: String::new() };
        daemon.url = eventually("it serve", || {
            let log = fs::read_to_string(log.path()).ok()?;
            let (address, _) =
                log.split_once(" serving ")?.1.split_once("listen=")?.1.split_once([' ', '\n'])?;
            Some(format!("http://{address}"))
        });
        daemon
    }

    /// Makes layers in `out`, and returns the report.
    pub fn layers(&self, args: &str) -> Value {
        serde_json::from_slice(&self.run(self.vedge(&format!("--json {args}")))).expect("a JSON report")
    }

    /// The summary of a file, as `vedge analyze` prints it.
    pub fn analyze(&self, args: &str) -> Value {
        serde_json::from_slice(&self.run(self.program(&format!("analyze --json {args}"))))
            .expect("a JSON summary")
    }

    /// The JSON and the JPEGs of a summary's file.
    pub fn summary(&self, name: &str) -> (Value, Vec<u8>) {
        let file = self.read(name);
        let (len, rest) = file.split_first_chunk().expect("a length");
        let (json, jpegs) = rest.split_at(u64::from_le_bytes(*len) as usize);
        (serde_json::from_slice(json).expect("JSON"), jpegs.to_vec())
    }

    /// What vedge says when it fails, as it must.
    pub fn refusal(&self, args: &str) -> String {
        let output = self.vedge(args).output().expect("vedge runs");
        assert_eq!(output.status.code(), Some(1), "{args}");
        String::from_utf8_lossy(&output.stderr).into_owned()
    }

    /// `kind` is `v` or `a`.
    pub fn stream(&self, file: &str, kind: &str) -> Value {
        self.probe(&format!("-select_streams {kind} -show_streams {file}"))["streams"][0].clone()
    }

    pub fn size(&self, file: &str) -> (usize, usize) {
        let video = self.stream(file, "v");
        (number(&video["width"]) as usize, number(&video["height"]) as usize)
    }

    /// One field of each packet, in file order.
    pub fn packets(&self, file: &str, kind: &str, field: &str) -> Vec<Value> {
        let args = format!("-select_streams {kind} -show_data_hash md5 -show_entries packet={field} {file}");
        self.probe(&args)["packets"]
            .as_array()
            .expect("packets")
            .iter()
            .map(|packet| packet[field].clone())
            .collect()
    }

    /// When each frame is shown, in seconds.
    pub fn times(&self, file: &str) -> Vec<f64> {
        let mut times: Vec<_> = self.packets(file, "v", "pts_time").iter().map(number).collect();
        times.sort_by(f64::total_cmp);
        times
    }

    /// Every frame as a player shows it, in grey, at this size.
    pub fn frames(&self, file: &str, (width, height): (usize, usize)) -> Vec<Vec<u8>> {
        let raw = self.ffmpeg(&format!(
            "-i {file} -vf scale={width}:{height},format=gray -vsync passthrough -f rawvideo -"
        ));
        raw.chunks(width * height).map(<[u8]>::to_vec).collect()
    }

    /// PSNR in dB between two videos, which must have as many frames.
    pub fn likeness(&self, a: &str, b: &str, size: (usize, usize)) -> f64 {
        let (a, b) = (self.frames(a, size).concat(), self.frames(b, size).concat());
        assert_eq!(a.len(), b.len(), "frames were lost or added");
        psnr(&a, &b)
    }

    /// The same for the pair of frames that differ most.
    pub fn worst_frame(&self, a: &str, b: &str, size: (usize, usize)) -> f64 {
        let (a, b) = (self.frames(a, size), self.frames(b, size));
        assert_eq!(a.len(), b.len(), "frames were lost or added");
        a.iter().zip(&b).map(|(a, b)| psnr(a, b)).fold(f64::INFINITY, f64::min)
    }

    /// One channel of one audio track at 8 kHz, as ffmpeg brings it to stereo.
    pub fn sound(&self, file: &str, track: usize, channel: usize) -> Vec<f32> {
        let mix = format!("-af aformat=sample_fmts=flt:channel_layouts=stereo,pan=mono|c0=c{channel}");
        let raw = self.ffmpeg(&format!("-i {file} -map 0:a:{track} {mix} -ar 8000 -f f32le -"));
        raw.as_chunks().0.iter().map(|bytes| f32::from_le_bytes(*bytes)).collect()
    }

    /// Both layers are there, in order of size, within half the source's bytes.
    pub fn assert_within_budget(&self, source: &str) {
        let ([mid, base], source) = (LAYERS.map(|layer| self.len(layer)), self.len(source));
        assert!(base < mid && mid + base <= source / 2, "{mid} + {base} of {source}");
    }
}

fn psnr(a: &[u8], b: &[u8]) -> f64 {
    let error: f64 = a.iter().zip(b).map(|(a, b)| f64::from(a.abs_diff(*b)).powi(2)).sum();
    10.0 * (255.0 * 255.0 * a.len() as f64 / error).log10()
}

pub fn eventually<T>(what: &str, look: impl Fn() -> Option<T>) -> T {
    let found = (0..6000).find_map(|_| {
        look().or_else(|| {
            thread::sleep(Duration::from_millis(10));
            None
        })
    });
    found.unwrap_or_else(|| panic!("never saw {what}"))
}

/// ffmpeg's input arguments for a moving test card.
pub fn card(size: &str, seconds: u32) -> String {
    format!("-f lavfi -i testsrc2=s={size}:r=25:d={seconds}")
}

pub fn tone(seconds: u32) -> String {
    format!("-f lavfi -i sine=440:r=48000:d={seconds}")
}

/// ffprobe gives some numbers as strings.
pub fn number(value: &Value) -> f64 {
    value.as_f64().or_else(|| value.as_str()?.parse().ok()).unwrap_or_else(|| panic!("{value} is no number"))
}

pub fn items(list: &Value) -> &[Value] {
    list.as_array().unwrap_or_else(|| panic!("{list} is no list"))
}

pub fn range(value: &Value) -> std::ops::Range<usize> {
    number(&value["start"]) as usize..number(&value["end"]) as usize
}

pub fn position(bytes: &[u8], word: &[u8]) -> usize {
    bytes.windows(word.len()).position(|window| window == word).expect("the word is there")
}
