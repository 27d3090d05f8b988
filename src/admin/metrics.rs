//! `/metrics`, in the OpenMetrics text format. The names are part of the public interface.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::MetricType::{Counter, Gauge};
use prometheus_client::registry::Registry;

use crate::cache::ServedFrom;
use crate::cluster::{Cluster, PeerStatus};
use crate::edge::Edge;
use crate::policy::Layer;

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type MetricLabels = Vec<(&'static str, &'static str)>;

struct Metrics(Arc<Edge>);

impl fmt::Debug for Metrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Metrics")
    }
}

pub fn render(edge: &Arc<Edge>) -> Result<String, fmt::Error> {
    let (mut registry, mut text) = (Registry::with_prefix("vedge"), String::new());
    registry.register_collector(Box::new(Metrics(edge.clone())));
    prometheus_client::encoding::text::encode(&mut text, &registry)?;
    Ok(text)
}

fn family(
    encoder: &mut DescriptorEncoder,
    kind: MetricType,
    name: &str,
    help: &str,
    samples: Vec<(MetricLabels, u64)>,
) -> fmt::Result {
    let mut family = encoder.encode_descriptor(name, help, None, kind)?;
    for (labels, value) in samples {
        let sample = |encoder: &mut prometheus_client::encoding::MetricEncoder| match kind {
            Counter => encoder.encode_counter::<MetricLabels, _, u64>(&value, None),
            _ => encoder.encode_gauge(&(value as i64)),
        };
        if labels.is_empty() { sample(&mut family) } else { sample(&mut family.encode_family(&labels)?) }?;
    }
    Ok(())
}

impl Collector for Metrics {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let edge = &self.0;
        let (usage, jobs, live) =
            (edge.store.bins.usage(), edge.queue.layer_counts(), edge.handler.fitter.capacity.live_counts());
        let one = |value: u64| vec![(MetricLabels::new(), value)];
        let by_layer = |counts: &BTreeMap<Layer, u64>| {
            counts.iter().map(|(layer, &count)| (vec![("layer", layer.name())], count)).collect()
        };
        let (mut answers, mut sent) = (Vec::new(), Vec::new());
        for source in ServedFrom::ALL {
            for layer in Layer::BEST_FIRST {
                let (labels, served) = (
                    vec![("source", source.name()), ("layer", layer.name())],
                    edge.stats.served(source, layer),
                );
                answers.push((labels.clone(), served.answers.get()));
                sent.push((labels, served.bytes.get()));
            }
        }
        let outcomes =
            vec![(vec![("outcome", "done")], jobs.done), (vec![("outcome", "failed")], jobs.failed)];
        let families = [
            (Counter, "requests", "Requests answered", answers),
            (Counter, "sent_bytes", "Body bytes sent to viewers", sent),
            (
                Counter,
                "refused_requests",
                "Requests refused as malformed or foreign",
                one(edge.stats.refusals.get()),
            ),
            (
                Counter,
                "origin_requests",
                "Requests sent to origins",
                one(edge.upstream.counters.requests.get()),
            ),
            (
                Counter,
                "origin_failures",
                "Requests to origins that got no answer",
                one(edge.upstream.counters.failures.get()),
            ),
            (
                Counter,
                "origin_bytes",
                "Body bytes received from origins",
                one(edge.upstream.counters.bytes.get()),
            ),
            (Counter, "plans", "Programmes planned", one(edge.handler.programmes.planning.planned.get())),
            (
                Counter,
                "plan_solves",
                "Knapsacks solved for them",
                one(edge.handler.programmes.planning.batcher.solves.get()),
            ),
            (
                Gauge,
                "planned_files",
                "Files planned and not yet delivered",
                one(edge.handler.programmes.claims.claimed_files() as u64),
            ),
            (Gauge, "bins", "Resident bins", one(usage.bins as u64)),
            (Gauge, "capacity_bytes", "The most that the cache may hold", one(usage.capacity_bytes)),
            (Gauge, "used_bytes", "Bytes held, or reserved for work in progress", one(usage.used_bytes)),
            (Gauge, "stored_bytes", "Bytes held", by_layer(&usage.layer_bytes)),
            (Gauge, "outline_bytes", "Bytes held of prefixes and summaries", one(usage.outline_bytes)),
            (Gauge, "merged_urls", "URLs that stand on another's files", one(usage.merged_urls as u64)),
            (Gauge, "merged_bytes", "The lengths of those URLs' originals", one(usage.merged_bytes)),
            (
                Counter,
                "repairs",
                "Damage found and put right",
                edge.store.repairs.counts().map(|(kind, count)| (vec![("kind", kind)], count)).into(),
            ),
            (Counter, "shed_layers", "Layers evicted", by_layer(&usage.layers_shed)),
            (
                Counter,
                "unstored_slices",
                "Slices passed on for want of room or a disk",
                one(edge.cache.fetcher.unstored.get()),
            ),
            (Gauge, "layer_queue", "Layer jobs waiting or running", one(jobs.queued as u64)),
            (Counter, "layer_jobs", "Layer jobs ended", outcomes),
            (Counter, "layer_frames", "Frames made into layers", one(jobs.frames)),
            (
                Gauge,
                "layers_held_back",
                "Whether heat, load or memory holds layer work back",
                one(jobs.held_back_by.is_some().into()),
            ),
            (
                Gauge,
                "celsius",
                "The hottest sensor",
                edge.lanes.celsius.lock().map(|celsius| one(celsius as u64)).unwrap_or_default(),
            ),
            (Gauge, "live_encodes", "Streams being encoded live", one(live.running as u64)),
            (Counter, "live_refusals", "Live encodes refused for want of room", one(live.refused)),
            (
                Gauge,
                "connections",
                "Viewers' open connections",
                one(edge.handler.limiter.connections() as u64),
            ),
        ];
        families
            .into_iter()
            .try_for_each(|(kind, name, help, samples)| family(&mut encoder, kind, name, help, samples))?;
        encode_uplink(&mut encoder, edge)?;
        encode_losses(&mut encoder, edge)?;
        edge.cluster.as_deref().map_or(Ok(()), |cluster| encode_cluster(&mut encoder, cluster))
    }
}

fn encode_uplink(encoder: &mut DescriptorEncoder, edge: &Edge) -> fmt::Result {
    let report = edge.upstream.uplink.report();
    let mut bytes =
        encoder.encode_descriptor("uplink_bytes", "Bytes that have crossed the uplink", None, Counter)?;
    for (name, route) in &report.by_route {
        for (class, count) in &route.by_class {
            let labels = [("class", class.name()), ("route", name)];
            bytes.encode_family(&labels)?.encode_counter::<MetricLabels, _, u64>(count, None)?;
        }
    }
    let mut gauges = |name, help, label, samples: Vec<(&str, f64)>| {
        let mut family = encoder.encode_descriptor(name, help, None, Gauge)?;
        samples
            .into_iter()
            .try_for_each(|(of, value)| family.encode_family(&[(label, of)])?.encode_gauge(&value))
    };
    let routes = || report.by_route.iter().map(|(name, route)| (name.as_str(), route));
    let rates = routes().filter_map(|(name, route)| Some((name, route.bytes_per_second? as f64)));
    gauges("uplink_bytes_per_second", "The link's rate", "route", rates.collect())?;
    let round_trips = routes().filter_map(|(name, route)| Some((name, route.round_trip_seconds?)));
    gauges("uplink_round_trip_seconds", "The link's round trip", "route", round_trips.collect())?;
    let settings = edge.settings();
    let mirrors = settings.routes.iter().flat_map(|route| &route.mirrors);
    let offline_for = |mirror| edge.upstream.health.offline_for(mirror).unwrap_or_default().as_secs_f64();
    let offline: BTreeMap<_, _> = mirrors.map(|mirror| (mirror.base(), offline_for(mirror))).collect();
    gauges(
        "origin_offline_seconds",
        "For how long an origin has been offline",
        "origin",
        offline.into_iter().collect(),
    )?;
    let quota = report.quota.as_ref();
    let totals = [
        ("uplink_limit_bytes_per_second", "The limit of this hour", report.limit_bytes_per_second),
        ("uplink_quota_bytes", "The quota", quota.map(|quota| quota.bytes)),
        ("uplink_quota_used_bytes", "What has been used of the quota", quota.map(|quota| quota.used_bytes)),
    ];
    totals.into_iter().try_for_each(|(name, help, value)| {
        family(
            encoder,
            Gauge,
            name,
            help,
            value.map(|value| (MetricLabels::new(), value)).into_iter().collect(),
        )
    })
}

fn encode_losses(encoder: &mut DescriptorEncoder, edge: &Edge) -> fmt::Result {
    let (unshared, players) = (&edge.cache.fetcher.unshared, &edge.stats.players);
    let causes = unshared.causes().into_iter().map(|cause| (cause.reason, cause.bytes));
    let hosts = unshared.bypassing_hosts().into_iter().map(|named| (named.host, named.playlists));
    for (name, help, label, samples) in [
        (
            "unshared_bytes",
            "Bytes fetched that a shared copy could have saved",
            "reason",
            Vec::from_iter(causes),
        ),
        ("bypassing_playlists", "Playlists that sent viewers past the edge", "host", Vec::from_iter(hosts)),
    ] {
        let mut family = encoder.encode_descriptor(name, help, None, Counter)?;
        for (of, count) in samples {
            family.encode_family(&[(label, of)])?.encode_counter::<MetricLabels, _, u64>(&count, None)?;
        }
    }
    let totals = [
        ("player_reports", "Requests with CMCD", &players.reports),
        ("player_stalls", "Stalls that players have reported", &players.stalls),
        ("player_buffer_reports", "Reports with a buffer length", &players.buffer_reports),
        ("player_buffer_milliseconds", "The sum of those lengths", &players.buffer_millis),
    ];
    totals.into_iter().try_for_each(|(name, help, count)| {
        family(encoder, Counter, name, help, vec![(MetricLabels::new(), count.get())])
    })
}

fn encode_cluster(encoder: &mut DescriptorEncoder, cluster: &Cluster) -> fmt::Result {
    let peers = cluster.directory.peers();
    let totals = [
        (Gauge, "peers", "Peers that are up", peers.iter().filter(|peer| peer.up).count() as u64),
        (
            Counter,
            "false_hits",
            "Requests to peers for what their digest showed but they lacked",
            cluster.loans.false_hits.get(),
        ),
        (Counter, "borrowed_bytes", "Body bytes received from peers", cluster.loans.bytes_borrowed.get()),
        (Counter, "lent_bytes", "Body bytes sent to peers", cluster.loans.bytes_lent.get()),
    ];
    for (kind, name, help, value) in totals {
        family(encoder, kind, name, help, vec![(MetricLabels::new(), value)])?;
    }
    type Measure = fn(&PeerStatus) -> Option<f64>;
    let measures: [(&str, &str, Measure); 4] = [
        ("peer_up", "Whether a peer is up", |peer| Some(u8::from(peer.up).into())),
        ("peer_latency_seconds", "The round trip to a peer", |peer| peer.latency_seconds),
        ("peer_bytes_per_second", "The throughput from a peer", |peer| peer.bytes_per_second),
        ("peer_digest_age_seconds", "The time since a peer confirmed its digest", |peer| {
            peer.digest_age_seconds
        }),
    ];
    for (name, help, measure) in measures {
        let mut family = encoder.encode_descriptor(name, help, None, Gauge)?;
        for (peer, value) in peers.iter().filter_map(|peer| Some((peer, measure(peer)?))) {
            family.encode_family(&[("peer", peer.address.to_string())])?.encode_gauge(&value)?;
        }
    }
    Ok(())
}
