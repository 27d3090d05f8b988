//! TLS and HTTP/2 toward viewers, and HTTPS origins.

use std::path::Path;
use std::process::{Command, Output};

use crate::support::*;

/// Writes `NAME.ca`, and `cert` and `key` for 127.0.0.1 signed by it.
fn certify(folder: &Path, name: &str) {
    let new_key = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
    let leaf = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE -keyout key -out cert";
    for args in [
        format!("{new_key} -subj /CN={name} -keyout ca.key -out {name}.ca"),
        format!("{new_key} -subj /CN=node -CA {name}.ca -CAkey ca.key {leaf}"),
    ] {
        let output = Command::new("openssl").current_dir(folder).args(args.split(' ')).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }
}

fn secure_node(origin: &Origin, folder: &Path) -> Node {
    certify(folder, "first");
    let folder = folder.display();
    Node::before(
        origin,
        &["tls.listen=127.0.0.1:0", &format!("tls.cert={folder}/cert"), &format!("tls.key={folder}/key")],
    )
}

fn curl(node: &Node, ca: &Path, args: &[&str]) -> Output {
    let url = format!("https://{}/a.mp4", node.process.address("tls"));
    Command::new("curl")
        .args(["-sf", "--noproxy", "*", "-w", "%{stderr}%{http_version}", &url, "--cacert"])
        .arg(ca)
        .args(args)
        .output()
        .unwrap()
}

#[test]
fn viewers_get_http2_or_http1_over_tls_and_a_renewed_certificate() {
    let (bytes, folder) = (noise(1, 3 * MIB), tempfile::tempdir().unwrap());
    let origin = Origin::with("/a.mp4", File::new(&bytes));
    let node = secure_node(&origin, folder.path());
    let (first, second) = (folder.path().join("first.ca"), folder.path().join("second.ca"));
    for (flag, version) in [("--http2", "2"), ("--http2", "2"), ("--http1.1", "1.1")] {
        let output = curl(&node, &first, &[flag, "-r", "7-"]);
        assert!(output.stdout == bytes[7..] && output.stderr == version.as_bytes(), "{flag}");
    }
    std::fs::write(folder.path().join("cert"), "half written").unwrap();
    eventually("the bad certificate is noticed", || node.process.log().contains("keeping the certificate"));
    assert!(curl(&node, &first, &[]).status.success());
    certify(folder.path(), "second");
    eventually("the new certificate is served", || curl(&node, &second, &[]).status.success());
}

#[test]
fn a_head_in_http2_gets_no_body_with_an_error() {
    let (origin, folder) = (Origin::start(), tempfile::tempdir().unwrap());
    let node = secure_node(&origin, folder.path());
    origin.set_down(true);
    // A body would break the stream, which curl reports whatever the status.
    let output = curl(&node, &folder.path().join("first.ca"), &["--http2", "--head", "--no-fail"]);
    assert!(output.status.success() && output.stdout.starts_with(b"HTTP/2 502"), "{output:?}");
}

#[test]
fn an_https_origin_is_verified() {
    let folder = tempfile::tempdir().unwrap();
    let origin = Origin::with("/a.mp4", File::text("film"));
    let secure = secure_node(&origin, folder.path());
    let node = Node::start(&[&format!("origin=https://{}", secure.process.address("tls"))]);
    let refused = node.get("/a.mp4").send();
    assert!(refused.status == 502 && refused.text().contains("certificate"), "{}", refused.text());
    assert!(node.fail(1, &["config", "set", "origin.ca", "/no/such.pem"]).contains("/no/such.pem"));
    node.run(&["config", "set", "origin.ca", folder.path().join("first.ca").to_str().unwrap()]);
    node.get("/a.mp4").send().is(200, b"film");
}
