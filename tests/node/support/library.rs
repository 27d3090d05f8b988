//! Libraries: a folder to build real ones in, and catalogues of files that are no video.

use std::path::PathBuf;
use std::process::{Command, Output};

use serde_json::{Value, json};

use super::client::Answer;
use super::{Ask, File, Node, Origin, noise, vedge};

/// Commands run inside it, and their arguments are split at spaces.
pub struct Desk(tempfile::TempDir);

impl Desk {
    pub fn new() -> Desk {
        Desk(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, text: &str) {
        std::fs::write(self.path(name), text).unwrap();
    }

    /// Insists on silence, and returns what it wrote to its output.
    #[track_caller]
    pub fn ffmpeg(&self, args: &str) -> Vec<u8> {
        let mut command = Command::new("ffmpeg");
        command.current_dir(&self.0).args(["-nostdin", "-v", "warning", "-y"]).args(args.split_whitespace());
        let Output { status, stdout, stderr } = command.output().unwrap();
        assert!(status.success() && stderr.is_empty(), "ffmpeg {args}: {}", String::from_utf8_lossy(&stderr));
        stdout
    }

    pub fn command(&self, args: &str) -> Command {
        let mut command = vedge();
        command.current_dir(&self.0).args(args.split_whitespace());
        command
    }

    #[track_caller]
    pub fn json(&self, args: &str) -> Value {
        let output = self.command(args).arg("--json").output().unwrap();
        assert!(output.status.success(), "{args}: {}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice(&output.stdout).unwrap()
    }

    #[track_caller]
    pub fn fail(&self, code: i32, args: &str) -> String {
        let output = self.command(args).output().unwrap();
        assert_eq!(output.status.code(), Some(code), "{args}: {output:?}");
        String::from_utf8(output.stderr).unwrap()
    }

    /// The segments of the library `lib`, each of whose files must be whole.
    pub fn segments(&self) -> Vec<Value> {
        let catalogue: Value =
            serde_json::from_slice(&std::fs::read(self.path("lib/catalogue.json")).unwrap()).unwrap();
        let segments = list(&catalogue["segments"]).to_vec();
        for version in segments.iter().flat_map(|segment| list(&segment["versions"])) {
            assert_eq!(
                self.path(&file_of(version)).metadata().unwrap().len() as f64,
                total(&version["pieces"], "bytes")
            );
        }
        segments
    }
}

pub fn file_of(version: &Value) -> String {
    format!("lib/segments/{}", version["file"].as_str().unwrap())
}

#[track_caller]
pub fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap_or_else(|| panic!("{value} is no list"))
}

pub fn total(items: &Value, field: &str) -> f64 {
    list(items).iter().map(|item| item[field].as_f64().unwrap()).sum()
}

/// A segment for each term: 9 s in 90 kB, with summaries of 3 s and 1 s at half that rate.
pub fn stock(origin: &Origin, terms: &[&str]) {
    let segment = |(place, term): (usize, &&str)| {
        let versions = [(0, 9000, 90_000), (1, 3000, 15_000), (2, 1000, 5000)].map(|(level, millis, bytes)| {
            let file = format!("{}-{level}.ts", term.replace(' ', "-"));
            origin.put(&format!("/segments/{file}"), File::new(&noise(place as u8, bytes)));
            json!({ "file": file, "pieces": vec![json!({ "millis": millis / 2, "bytes": bytes / 2 }); 2] })
        });
        let source = json!({ "name": term, "video": "", "labelling": "" });
        json!({ "term": term, "source": source, "start": 0, "end": 9, "versions": versions })
    };
    let segments: Vec<Value> = terms.iter().enumerate().map(segment).collect();
    let catalogue =
        json!({ "vedge_library": 1, "look": { "height": 360, "kbps": 720 }, "segments": segments });
    origin.put("/catalogue.json", File::new(catalogue.to_string().as_bytes()));
}

impl Node {
    pub fn wish(&self, wish: impl ToString) -> Ask {
        self.get("/_vedge/plan").method("POST", wish.to_string().as_bytes())
    }

    #[track_caller]
    pub fn plan(&self, interests: &[&str], seconds: u32) -> Value {
        self.wish(json!({ "interests": interests, "seconds": seconds, "kbps": 800 })).send().json(200)
    }

    /// For a whole URL that the node gave.
    pub fn follow(&self, url: &Value) -> Ask {
        self.get(url.as_str().unwrap().strip_prefix(&self.url("")).unwrap())
    }
}

impl Answer {
    #[track_caller]
    pub fn json(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text());
        serde_json::from_slice(&self.body).unwrap()
    }
}
