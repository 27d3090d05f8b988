//! An HTTP/1.1 client that sends exactly what it is told to.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

#[derive(Clone, Debug, Default)]
pub struct Headers(pub Vec<(String, String)>);

impl Headers {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| value.as_str())
    }

    pub fn set(&mut self, name: &str, value: impl ToString) {
        self.0.retain(|(found, _)| !found.eq_ignore_ascii_case(name));
        self.0.push((name.to_owned(), value.to_string()));
    }

    /// The first line of a message, and its headers. `None` at the end of the stream.
    pub fn read(stream: &mut impl BufRead) -> Option<(String, Headers)> {
        let mut lines = stream.lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let first = lines.next()?;
        let pair = |line: String| {
            line.split_once(':').map(|(name, value)| (name.to_owned(), value.trim().to_owned()))
        };
        Some((first, Headers(lines.filter_map(pair).collect())))
    }

    pub fn lines(&self) -> String {
        self.0.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect()
    }
}

#[derive(Clone)]
pub struct Ask {
    to: SocketAddr,
    method: String,
    target: String,
    headers: Headers,
    body: Vec<u8>,
}

pub struct Answer {
    pub status: u16,
    pub headers: Headers,
    pub body: Vec<u8>,
    /// Whether the body came to its proper end.
    pub whole: bool,
}

/// An answer whose body is still to be read.
pub struct Opened {
    pub answer: Answer,
    stream: BufReader<TcpStream>,
    has_body: bool,
}

impl Ask {
    pub fn get(to: SocketAddr, target: &str) -> Ask {
        let ask = Ask {
            to,
            method: "GET".into(),
            target: target.into(),
            headers: Headers::default(),
            body: Vec::new(),
        };
        ask.header("Host", to).header("Connection", "close")
    }

    pub fn method(mut self, method: &str, body: &[u8]) -> Ask {
        (self.method, self.body) = (method.into(), body.into());
        if body.is_empty() { self } else { self.header("Content-Length", body.len()) }
    }

    pub fn header(mut self, name: &str, value: impl ToString) -> Ask {
        self.headers.set(name, value);
        self
    }

    pub fn range(self, range: &str) -> Ask {
        self.header("Range", format!("bytes={range}"))
    }

    /// Each name is another viewer.
    pub fn by(self, viewer: impl ToString) -> Ask {
        self.header("User-Agent", viewer)
    }

    pub fn open(&self) -> Opened {
        self.try_open().expect("no answer came")
    }

    /// `None` if the connection ends before the answer's head.
    pub fn try_send(&self) -> Option<Answer> {
        self.try_open().map(Opened::finish)
    }

    fn try_open(&self) -> Option<Opened> {
        let mut stream = TcpStream::connect(self.to).ok()?;
        stream.set_read_timeout(Some(Duration::from_secs(90))).unwrap();
        let head = format!("{} {} HTTP/1.1\r\n{}\r\n", self.method, self.target, self.headers.lines());
        stream.write_all(&[head.as_bytes(), &self.body].concat()).ok()?;
        let mut stream = BufReader::new(stream);
        let (line, headers) = Headers::read(&mut stream)?;
        let status = line.split(' ').nth(1).unwrap().parse().unwrap();
        let answer = Answer { status, headers, body: Vec::new(), whole: false };
        Some(Opened { answer, stream, has_body: self.method != "HEAD" && ![204, 304].contains(&status) })
    }

    pub fn send(&self) -> Answer {
        self.open().finish()
    }

    /// Sends it, and follows redirects as a player would.
    pub fn play(&self) -> Answer {
        let answer = self.send();
        match answer.headers.get("location") {
            Some(location) => match location.strip_prefix("http://").and_then(|rest| rest.split_once('/')) {
                Some((host, path)) => {
                    Ask { to: host.parse().unwrap(), target: format!("/{path}"), ..self.clone() }
                        .header("Host", host)
                        .play()
                }
                None => Ask { target: location.into(), ..self.clone() }.play(),
            },
            None => answer,
        }
    }
}

impl Opened {
    /// Reads until the body has at least `len` bytes, or ends.
    pub fn read_to(&mut self, len: usize) -> &[u8] {
        let stated = self.answer.headers.get("content-length").map(|len| len.parse::<usize>().unwrap());
        let body = &mut self.answer.body;
        match stated {
            _ if !self.has_body => self.answer.whole = true,
            Some(stated) => {
                let more = len.min(stated).saturating_sub(body.len());
                let _ = (&mut self.stream).take(more as u64).read_to_end(body);
                self.answer.whole = body.len() == stated;
            }
            None => {
                while body.len() < len && !self.answer.whole {
                    let mut line = String::new();
                    let _ = self.stream.read_line(&mut line);
                    let Ok(size) = u64::from_str_radix(line.trim(), 16) else { break };
                    let _ = (&mut self.stream).take(size).read_to_end(body);
                    let _ = self.stream.read_line(&mut line);
                    self.answer.whole = size == 0;
                }
            }
        }
        &self.answer.body
    }

    pub fn finish(mut self) -> Answer {
        self.read_to(usize::MAX);
        self.answer
    }
}

impl Answer {
    /// Empty if there is none.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).unwrap_or_default()
    }

    pub fn source(&self) -> &str {
        self.header("vedge-source")
    }

    pub fn layer(&self) -> &str {
        self.header("vedge-layer")
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// Asserts without printing megabytes on failure.
    #[track_caller]
    pub fn is(&self, status: u16, body: &[u8]) -> &Answer {
        let start = String::from_utf8_lossy(&self.body[..self.body.len().min(120)]);
        assert_eq!(
            (self.status, self.body.len(), self.whole),
            (status, body.len(), true),
            "{:?} {start}",
            self.headers
        );
        assert!(self.body == body, "the right length, but other bytes");
        self
    }

    #[track_caller]
    pub fn from(&self, source: &str) -> &Answer {
        assert_eq!(self.source(), source, "{:?}", self.headers);
        self
    }
}
