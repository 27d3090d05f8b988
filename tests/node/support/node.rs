//! A vedge process on a data folder of its own.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::{Arc, Mutex, mpsc};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use super::{Ask, Origin, eventually};

pub fn vedge() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_vedge"));
    command.env_remove("VEDGE_DATA").env("G_DEBUG", "fatal-warnings");
    command
}

/// A command that logs `serving`, and runs until it is dropped.
pub struct Process {
    pub child: Child,
    serving: String,
    log: Arc<Mutex<String>>,
}

impl Process {
    pub fn start(command: &mut Command) -> Process {
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let (lines, log) =
            (BufReader::new(child.stderr.take().unwrap()).lines(), Arc::<Mutex<String>>::default());
        let ((tell, told), written) = (mpsc::channel(), log.clone());
        std::thread::spawn(move || {
            for line in lines.map_while(Result::ok) {
                *written.lock().unwrap() += &format!("{line}\n");
                if line.contains(" serving ") {
                    tell.send(line).unwrap();
                }
            }
        });
        let mut process = Process { child, serving: String::new(), log };
        process.serving = told.recv().unwrap_or_else(|_| panic!("it did not start:\n{}", process.log()));
        process
    }

    pub fn address(&self, name: &str) -> SocketAddr {
        self.serving
            .split(' ')
            .find_map(|word| word.strip_prefix(name)?.strip_prefix('='))
            .unwrap()
            .parse()
            .unwrap()
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    /// Threads take a moment to stop.
    pub fn freeze(&self) {
        self.signal(Signal::SIGSTOP);
        let is_stopped = |thread: std::fs::DirEntry| {
            std::fs::read_to_string(thread.path().join("status"))
                .is_ok_and(|status| status.contains("(stopped)"))
        };
        let threads = || std::fs::read_dir(format!("/proc/{}/task", self.child.id())).unwrap().flatten();
        eventually("all threads have stopped", || threads().all(is_stopped));
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // It may have ended already.
        let _ = (self.child.kill(), self.child.wait());
        if std::thread::panicking() {
            eprintln!("vedge's log:\n{}", self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}

pub struct Node {
    pub process: Process,
    args: Vec<String>,
    data: tempfile::TempDir,
}

impl Node {
    /// With layers off, since most tests' bytes are no video.
    pub fn before(origin: &Origin, settings: &[&str]) -> Node {
        Node::with_layers(origin, &[&["layers.enabled=false"], settings].concat())
    }

    pub fn with_layers(origin: &Origin, settings: &[&str]) -> Node {
        Node::start(&[&[format!("origin={}", origin.url()).as_str()], settings].concat())
    }

    pub fn start(settings: &[&str]) -> Node {
        let always =
            ["listen=127.0.0.1:0", "admin=127.0.0.1:0", "layers.max_load=100000", "layers.max_heat=150"];
        let args: Vec<String> =
            always.iter().chain(settings).map(|setting| format!("--set={setting}")).collect();
        let data = tempfile::tempdir().unwrap();
        Node { process: Node::launch(data.path(), &args), args, data }
    }

    fn launch(data: &Path, args: &[String]) -> Process {
        Process::start(vedge().arg("serve").arg("--data").arg(data).args(args))
    }

    pub fn stop(&mut self, signal: Signal) {
        self.process.signal(signal);
        assert_eq!(self.process.child.wait().unwrap().success(), signal == Signal::SIGTERM);
    }

    pub fn set_at_next_start(&mut self, setting: &str) {
        self.args.push(format!("--set={setting}"));
    }

    pub fn start_again(&mut self) {
        self.process = Node::launch(self.data(), &self.args);
    }

    /// `command` is given vedge's path and its arguments.
    pub fn start_again_through(&mut self, command: &mut Command) {
        command.arg(vedge().get_program()).arg("serve").arg("--data").arg(self.data()).args(&self.args);
        self.process = Process::start(command);
    }

    pub fn restart(&mut self, signal: Signal) {
        self.stop(signal);
        self.start_again();
    }

    pub fn data(&self) -> &Path {
        self.data.path()
    }

    pub fn url(&self, target: &str) -> String {
        format!("http://{}{target}", self.process.address("listen"))
    }

    pub fn get(&self, target: &str) -> Ask {
        Ask::get(self.process.address("listen"), target)
    }

    pub fn admin(&self, target: &str) -> Ask {
        Ask::get(self.process.address("admin"), target)
    }

    pub fn command(&self, args: &[&str]) -> Output {
        vedge().args(args).arg("--data").arg(self.data()).output().unwrap()
    }

    /// Runs a command that must succeed, and returns what it printed.
    #[track_caller]
    pub fn run(&self, args: &[&str]) -> String {
        let output = self.command(args);
        assert!(output.status.success(), "{args:?}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    }

    /// Runs a command that must end with `code`, and returns its complaint.
    #[track_caller]
    pub fn fail(&self, code: i32, args: &[&str]) -> String {
        let output = self.command(args);
        assert_eq!(output.status.code(), Some(code), "{args:?}: {output:?}");
        String::from_utf8(output.stderr).unwrap()
    }

    pub fn json(&self, args: &[&str]) -> Value {
        serde_json::from_str(&self.run(&[args, &["--json"]].concat())).unwrap()
    }

    pub fn token(&self, tier: &str) -> String {
        self.run(&["token", "issue", "--tier", tier])
    }

    pub fn bins(&self) -> Vec<Value> {
        serde_json::from_value(self.json(&["ls"])).unwrap()
    }

    /// `Null` if it is not listed.
    pub fn bin(&self, url: &str) -> Value {
        self.bins().into_iter().find(|bin| bin["url"] == url).unwrap_or_default()
    }

    /// The resident layers, best first.
    pub fn layers(&self, url: &str) -> Vec<&'static str> {
        let bin = self.bin(url);
        ["org", "mid", "base"].into_iter().filter(|layer| bin["layers"][layer].is_u64()).collect()
    }

    #[track_caller]
    pub fn await_whole(&self, url: &str) {
        eventually("it is stored whole", || self.bin(url)["complete"] == true);
    }

    #[track_caller]
    pub fn await_layers(&self, url: &str) {
        eventually("it has its layers", || {
            self.layers(url) == ["org", "mid", "base"] && self.json(&["status"])["layer_jobs"]["queued"] == 0
        });
    }

    /// Lowers the capacity a little at a time until `enough`, and leaves it there.
    pub fn squeeze(&self, enough: impl Fn() -> bool) {
        while !enough() {
            let used = self.json(&["status"])["used_bytes"].as_u64().unwrap();
            self.run(&["config", "set", "capacity", &(used - 1).to_string()]);
            assert!(
                self.json(&["status"])["used_bytes"].as_u64().unwrap() < used,
                "nothing more can be shed"
            );
        }
    }

    pub fn blob_files(&self) -> Vec<PathBuf> {
        let list =
            |folder: PathBuf| folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
        list(self.data().join("blobs")).flat_map(list).collect()
    }

    /// What the blobs really take of the disk.
    pub fn disk_bytes(&self) -> usize {
        self.blob_files()
            .iter()
            .filter_map(|path| path.metadata().ok())
            .map(|file| file.blocks() as usize * 512)
            .sum()
    }
}
