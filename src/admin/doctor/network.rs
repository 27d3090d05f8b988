//! Checks of the origins and the peers.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use http::{Method, header};

use super::diagnosis::Diagnosis;
use crate::admin::status::Status;
use crate::config::{Origin, Route, Settings};
use crate::http::headers;
use crate::system::clock::Time;
use crate::upstream::{Connections, OriginError, OriginRequest, Upstream, is_failing};

const TIMEOUT: Duration = Duration::from_secs(15);

/// Also the dates that they gave.
pub async fn origins(settings: &Arc<Settings>) -> (Vec<Diagnosis>, Vec<Time>) {
    let mirrors: Vec<&Origin> = settings.routes.iter().flat_map(|route| &route.mirrors).collect();
    let upstream = match Connections::new(settings) {
        _ if mirrors.is_empty() => {
            return (
                vec![Diagnosis::warn("origin", "none is set", "vedge config set origin URL")],
                Vec::new(),
            );
        }
        Ok(connections) => Upstream::new(Box::new(connections)),
        Err(error) => {
            return (
                vec![Diagnosis::fail("origin", format!("{error:#}"), "correct `origin.ca`")],
                Vec::new(),
            );
        }
    };
    let (checks, dates): (_, Vec<_>) =
        join_all(mirrors.into_iter().map(|mirror| origin(&upstream, settings, mirror)))
            .await
            .into_iter()
            .unzip();
    (checks, dates.into_iter().flatten().collect())
}

async fn origin(upstream: &Upstream, settings: &Arc<Settings>, mirror: &Origin) -> (Diagnosis, Option<Time>) {
    let route = Route { host: String::new(), prefix: String::new(), mirrors: Vec::new() };
    let request = OriginRequest::to_mirror(&route, mirror, Method::HEAD);
    let (began, name) = (Instant::now(), mirror.base());
    match tokio::time::timeout(TIMEOUT, upstream.fetch(&request, settings))
        .await
        .unwrap_or(Err(OriginError::Timeout))
    {
        Ok(reply) => {
            // Many origins have nothing at their root, and any answer shows that they are there.
            let detail =
                format!("{name} answered {} in {} ms", reply.status.as_u16(), began.elapsed().as_millis());
            let check = if is_failing(reply.status) {
                Diagnosis::warn("origin", detail, "look at the origin's own log")
            } else {
                Diagnosis::ok("origin", detail)
            };
            (check, headers::date(&reply.headers, header::DATE))
        }
        Err(error) => {
            let detail = format!("{name}: {error}");
            let mend = if detail.contains("certificate") {
                "set `origin.ca` to its issuer, and see that the clock is right"
            } else {
                "check the URL, the uplink and DNS"
            };
            (Diagnosis::fail("origin", detail, mend), None)
        }
    }
}

pub async fn peers(settings: &Settings, status: Option<&Status>) -> Vec<Diagnosis> {
    const MEND: &str =
        "see that it runs, that its cluster port is open, and that it has the same `cluster.secret`";
    if settings.cluster_listen.is_none() {
        return vec![Diagnosis::ok("peers", "this node is in no cluster")];
    }
    if settings.cluster_secret.is_none() {
        return vec![Diagnosis::fail(
            "peers",
            "`cluster.secret` is not set",
            "vedge config set cluster.secret SECRET",
        )];
    }
    let known = status.map_or(&[][..], |status| &status.peers);
    let mut checks =
        Vec::from_iter(known.iter().map(|peer| match peer.latency_seconds.filter(|_| peer.up) {
            Some(seconds) => {
                Diagnosis::ok("peers", format!("{} is up, {:.1} ms away", peer.address, seconds * 1000.0))
            }
            None => Diagnosis::fail("peers", format!("{} is down", peer.address), MEND),
        }));
    let knock = async |name: &str| {
        let outcome = tokio::time::timeout(TIMEOUT, tokio::net::TcpStream::connect(name))
            .await
            .unwrap_or_else(|late| Err(late.into()));
        match outcome {
            Err(error) => Some(Diagnosis::fail("peers", format!("cannot reach {name}: {error}"), MEND)),
            Ok(_) if status.is_none() => Some(Diagnosis::ok("peers", format!("{name} takes connections"))),
            Ok(_) if known.is_empty() => {
                Some(Diagnosis::fail("peers", format!("{name} takes connections, but has not joined"), MEND))
            }
            Ok(_) => None,
        }
    };
    let named = settings
        .cluster_peers
        .iter()
        .filter(|name| known.iter().all(|peer| peer.address.to_string() != name.0));
    checks.extend(join_all(named.map(|name| knock(&name.0))).await.into_iter().flatten());
    if checks.is_empty() {
        checks.push(Diagnosis::warn(
            "peers",
            "none is known",
            "give this node or another `--peer ADDR`, or set `cluster.mdns`",
        ));
    }
    checks
}
