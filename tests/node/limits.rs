//! Each limit gives a quick, clear refusal.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use socket2::{Domain, Socket, Type};

use crate::support::*;

fn connect_from(address: &str, node: &Node) -> TcpStream {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&format!("{address}:0").parse::<SocketAddr>().unwrap().into()).unwrap();
    socket.connect(&node.process.address("listen").into()).unwrap();
    socket.into()
}

fn converse(mut stream: TcpStream, request: &str) -> String {
    let mut answer = String::new();
    // The node may close the connection part way.
    let _ = (stream.write_all(request.as_bytes()), stream.read_to_string(&mut answer));
    answer
}

#[test]
fn long_urls_heads_and_bodies_are_refused_before_they_reach_the_origin() {
    let origin = Origin::with("/a", File::text("0123456789"));
    let node = Node::before(&origin, &["http.max_body=1k"]);
    assert_eq!(node.get(&format!("/a?{}", "x".repeat(17_000))).send().status, 414);
    assert_eq!((0..120).fold(node.get("/a"), |ask, n| ask.header(&format!("X-{n}"), n)).send().status, 431);
    let upload = node.get("/a").method("POST", b"").header("Content-Length", 1001).send();
    assert!(upload.status == 413 && upload.text().contains("http.max_body"));
    assert!(origin.seen().is_empty());
    node.get(&format!("/a?{}", "x".repeat(9_000)))
        .range(&vec!["0-0"; 17].join(","))
        .send()
        .is(200, b"0123456789");
}

#[test]
fn an_upload_that_stalls_is_given_up() {
    let origin = Origin::with("/a", File::text("a"));
    let node = Node::before(&origin, &["origin.timeout=300ms"]);
    let half = "POST /a HTTP/1.1\r\nHost: x\r\nConnection: close\r\nContent-Length: 10\r\n\r\n12345";
    assert!(converse(connect_from("127.0.0.1", &node), half).starts_with("HTTP/1.1 504"));
}

#[test]
fn one_address_cannot_take_all_connections() {
    let origin = Origin::with("/a", File::text("a"));
    let node = Node::before(&origin, &["http.client_connections=2", "http.max_connections=3"]);
    let ask_from = |address| {
        converse(connect_from(address, &node), "GET /a HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n")
    };
    let mut idle = vec![connect_from("127.0.0.2", &node), connect_from("127.0.0.2", &node)];
    assert!(ask_from("127.0.0.2").contains("this address has too many connections"));
    idle.push(connect_from("127.0.0.3", &node));
    assert!(ask_from("127.0.0.4").contains("this node has too many connections"));
    node.get("/a").send().is(200, b"a");
    idle.clear();
    eventually("there is room again", || ask_from("127.0.0.2").starts_with("HTTP/1.1 200"));
}

#[test]
fn one_address_cannot_have_everything_encoded_at_once() {
    let origin = Origin::with("/a.mp4", File::new(&noise(1, MIB)).stall_at(10));
    let node = Node::with_layers(&origin, &[]);
    let (tell, told) = std::sync::mpsc::channel();
    for n in 0..17 {
        let (ask, tell) = (node.get(&format!("/a.mp4?{n}&vedge=base")), tell.clone());
        std::thread::spawn(move || ask.try_send().map(|answer| tell.send(answer)));
    }
    let refusal = told.recv().unwrap();
    assert!(refusal.status == 429 && refusal.text().contains("too many videos"));
}

#[test]
fn viewers_do_not_reach_the_admin_side() {
    let origin = Origin::start();
    let node = Node::before(&origin, &[]);
    let admin = node.process.address("admin");
    origin.put("/lure", File::status(302).header("Location", format!("http://{admin}/metrics")));
    for ask in [
        node.get("/metrics"),
        node.get("/metrics").header("Host", admin),
        node.get(&format!("http://{admin}/metrics")),
        node.get("/lure"),
    ] {
        let answer = ask.send();
        assert!(answer.status != 200 && !answer.text().contains("vedge_bins"));
    }
}
