//! WebSocket upgrades pass through to an origin.

use std::io::{BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use crate::support::client::Headers;
use crate::support::*;

const UPGRADE: &str = "Connection: keep-alive, Upgrade\r\nUpgrade: WebSocket\r\n";

#[test]
fn bytes_pass_both_ways_after_an_upgrade_and_are_counted() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let node = Node::start(&[&format!("origin=http://{}", listener.local_addr().unwrap())]);
    let mut viewer = BufReader::new(TcpStream::connect(node.process.address("listen")).unwrap());
    write!(
        viewer.get_mut(),
        "GET /chat?room=1 HTTP/1.1\r\nHost: edge\r\n{UPGRADE}Sec-WebSocket-Key: k\r\n\r\n"
    )
    .unwrap();

    let mut origin = BufReader::new(listener.accept().unwrap().0);
    let (line, fields) = Headers::read(&mut origin).unwrap();
    assert_eq!(line, "GET /chat?room=1 HTTP/1.1");
    assert_eq!(["upgrade", "sec-websocket-key"].map(|name| fields.get(name)), [Some("websocket"), Some("k")]);
    write!(
        origin.get_mut(),
        "HTTP/1.1 101 Switching Protocols\r\n{UPGRADE}Sec-WebSocket-Accept: a\r\n\r\nhello"
    )
    .unwrap();
    let (line, fields) = Headers::read(&mut viewer).unwrap();
    assert_eq!((&line[9..12], fields.get("sec-websocket-accept")), ("101", Some("a")));

    let (message, mut heard, mut answered) = (noise(1, 50_000), Vec::new(), String::new());
    viewer.get_mut().write_all(&message).unwrap();
    viewer.get_mut().shutdown(std::net::Shutdown::Write).unwrap();
    origin.read_to_end(&mut heard).unwrap();
    origin.get_mut().write_all(b" and goodbye").unwrap();
    drop(origin);
    viewer.read_to_string(&mut answered).unwrap();
    assert!(heard == message && answered == "hello and goodbye");
    assert!((50_000..51_000).contains(&node.json(&["status"])["uplink"]["bytes"].as_u64().unwrap()));
}

#[test]
fn an_origin_that_refuses_an_upgrade_is_heard() {
    let origin = Origin::with("/chat", File::status(403));
    let node = Node::before(&origin, &[]);
    node.get("/chat").header("Connection", "Upgrade").header("Upgrade", "websocket").send().is(403, b"no");
    assert_eq!(origin.seen()[0].headers.get("upgrade"), Some("websocket"));
}
