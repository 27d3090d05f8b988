//! An origin that does as a test says, and remembers what it was asked.

use std::collections::HashMap;
use std::io::{BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex};

use super::client::Headers;

#[derive(Clone, Debug)]
pub struct Seen {
    pub method: String,
    pub target: String,
    pub headers: Headers,
    pub body: Vec<u8>,
}

#[derive(Clone)]
pub struct File {
    status: u16,
    headers: Headers,
    /// The body is these bytes, over and over up to `len`.
    bytes: Arc<Vec<u8>>,
    len: u64,
    ranges: bool,
    chunked: bool,
    /// Answers stop at this offset until the origin is released,
    stall_at: Option<u64>,
    /// and those that cross this one break off.
    break_at: Option<u64>,
}

impl File {
    pub fn new(bytes: &[u8]) -> File {
        let (headers, len) = (Headers::default(), bytes.len() as u64);
        let file = File {
            status: 200,
            headers,
            bytes: bytes.to_vec().into(),
            len,
            ranges: true,
            chunked: false,
            stall_at: None,
            break_at: None,
        };
        file.header("ETag", format!("\"{}\"", &blake3::hash(bytes).to_hex()[..16]))
    }

    pub fn text(text: &str) -> File {
        File::new(text.as_bytes()).header("Content-Type", "text/plain")
    }

    pub fn status(status: u16) -> File {
        File { status, ranges: false, ..File::text("no").without("ETag") }
    }

    pub fn header(mut self, name: &str, value: impl ToString) -> File {
        self.headers.set(name, value);
        self
    }

    pub fn cache_control(self, value: &str) -> File {
        self.header("Cache-Control", value)
    }

    pub fn without(mut self, name: &str) -> File {
        self.headers.0.retain(|(found, _)| found != name);
        self
    }

    pub fn repeated_to(self, len: u64) -> File {
        File { len, ..self }
    }

    pub fn no_ranges(self) -> File {
        File { ranges: false, ..self }
    }

    pub fn chunked(self) -> File {
        File { chunked: true, ranges: false, ..self }
    }

    pub fn stall_at(self, offset: usize) -> File {
        File { stall_at: Some(offset as u64), ..self }
    }

    pub fn break_at(self, offset: usize) -> File {
        File { break_at: Some(offset as u64), ..self }
    }
}

type Script = Arc<dyn Fn(&Seen) -> File + Send + Sync>;

#[derive(Default)]
struct State {
    scripts: HashMap<String, Script>,
    seen: Vec<Seen>,
    sent: u64,
    released: bool,
    down: bool,
    silent: bool,
    requests_a_connection: Option<usize>,
}

#[derive(Clone)]
pub struct Origin {
    address: SocketAddr,
    state: Arc<(Mutex<State>, Condvar)>,
}

impl Origin {
    pub fn start() -> Origin {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let origin = Origin { address: listener.local_addr().unwrap(), state: Arc::default() };
        let serving = origin.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let origin = serving.clone();
                std::thread::spawn(move || origin.converse(stream));
            }
        });
        origin
    }

    pub fn with(path: &str, file: File) -> Origin {
        let origin = Origin::start();
        origin.put(path, file);
        origin
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    fn state(&self) -> std::sync::MutexGuard<'_, State> {
        self.state.0.lock().unwrap()
    }

    pub fn put(&self, path: &str, file: File) {
        self.script(path, move |_| file.clone());
    }

    pub fn put_folder(&self, prefix: &str, folder: &Path) {
        for entry in folder.read_dir().unwrap().flatten() {
            self.put(
                &format!("{prefix}/{}", entry.file_name().display()),
                File::new(&std::fs::read(entry.path()).unwrap()),
            );
        }
    }

    pub fn script(&self, path: &str, script: impl Fn(&Seen) -> File + Send + Sync + 'static) {
        self.state().scripts.insert(path.to_owned(), Arc::new(script));
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.state().seen.clone()
    }

    pub fn count(&self, path: &str) -> usize {
        self.seen().iter().filter(|seen| seen.target.split('?').next() == Some(path)).count()
    }

    /// Body bytes written so far.
    pub fn sent(&self) -> usize {
        self.state().sent as usize
    }

    pub fn release(&self) {
        self.state().released = true;
        self.state.1.notify_all();
    }

    /// While down, it hangs up on every request.
    pub fn set_down(&self, down: bool) {
        self.state().down = down;
    }

    /// While silent, it takes requests and answers none.
    pub fn set_silent(&self, silent: bool) {
        self.state().silent = silent;
        self.state.1.notify_all();
    }

    /// It hangs up on any later request of a connection, as if its keep-alive timer had just ended.
    pub fn close_after(&self, requests: usize) {
        self.state().requests_a_connection = Some(requests);
    }

    fn converse(&self, stream: TcpStream) -> Option<()> {
        stream.set_nodelay(true).ok()?;
        let mut stream = BufReader::new(stream);
        for _ in 0..Some(self.state()).and_then(|state| state.requests_a_connection).unwrap_or(usize::MAX) {
            let (line, headers) = Headers::read(&mut stream).filter(|_| !self.state().down)?;
            drop(self.state.1.wait_while(self.state(), |state| state.silent));
            let mut body = vec![0; headers.get("content-length").map_or(0, |len| len.parse().unwrap())];
            stream.read_exact(&mut body).ok()?;
            let mut words = line.split(' ').map(str::to_owned);
            let seen = Seen { method: words.next()?, target: words.next()?, headers, body };
            let script = self.state().scripts.get(seen.target.split('?').next()?).cloned();
            let file = script.map_or(File::status(404), |script| script(&seen));
            self.answer(stream.get_mut(), seen, file)?;
        }
        Headers::read(&mut stream).map(drop)
    }

    fn answer(&self, stream: &mut TcpStream, seen: Seen, mut file: File) -> Option<()> {
        let matches = |name| seen.headers.get(name).map(|tag| Some(tag) == file.headers.get("etag"));
        let range = seen.headers.get("range").filter(|_| file.ranges && matches("if-range") != Some(false));
        let (mut at, mut end) = (0, file.len);
        if matches("if-none-match") == Some(true) {
            (file.status, end) = (304, 0);
        } else if let Some((first, last)) =
            range.and_then(|range| range.strip_prefix("bytes=")?.split_once('-'))
        {
            (at, end) = match (first.parse().ok(), last.parse::<u64>().ok()) {
                (None, count) => (file.len.saturating_sub(count?), file.len),
                (Some(first), last) => (first, last.map_or(file.len, |last| file.len.min(last + 1))),
            };
            let (status, span) =
                if at < end { (206, format!("{at}-{}", end - 1)) } else { (416, "*".to_owned()) };
            file.headers.set("Content-Range", format!("bytes {span}/{}", file.len));
            (file.status, at) = (status, at.min(end));
        }
        let chunked = file.chunked && file.status != 304;
        if chunked {
            file.headers.set("Transfer-Encoding", "chunked")
        } else {
            file.headers.set("Content-Length", end - at)
        }
        let (first, is_head) = (at, seen.method == "HEAD");
        self.state().seen.push(seen);
        stream
            .write_all(format!("HTTP/1.1 {} X\r\n{}\r\n", file.status, file.headers.lines()).as_bytes())
            .ok()?;
        while at < end && !is_head {
            if file.stall_at == Some(at) {
                drop(self.state.1.wait_while(self.state(), |state| !state.released));
            }
            if file.break_at == Some(at) && at > first {
                return None;
            }
            let within = at % file.bytes.len() as u64;
            let stops = [file.stall_at, file.break_at].into_iter().flatten().filter(|&stop| stop > at);
            let len =
                stops.fold(end.min(at + 65_536).min(at + file.bytes.len() as u64 - within), u64::min) - at;
            let bytes = &file.bytes[within as usize..][..len as usize];
            let frame = if chunked {
                [format!("{len:x}\r\n").as_bytes(), bytes, b"\r\n"].concat()
            } else {
                bytes.to_vec()
            };
            self.state().sent += len;
            stream.write_all(&frame).ok()?;
            at += len;
        }
        stream.write_all(if chunked && !is_head { b"0\r\n\r\n" } else { b"" }).ok()
    }
}
