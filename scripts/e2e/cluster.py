#!/usr/bin/env python3
"""Six real nodes in a ring of network namespaces: what collaboration saves, and what faults cost.

Usage: cluster.py VEDGE [compare] [faults] [reach]
"""

import functools
import http.client
import itertools
import operator
import random
import signal
import statistics
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from rig import Rig, wait_until
from rig.netns import Host, Link, carrying

NODES, TITLES, TITLE_BYTES, PLAYS, ZIPF = 6, 48, 1_000_000, 200, 0.8
# In kbit/s, and milliseconds there and back. Two slow radio hops part the ring into halves.
FAST, SLOW, UPLINK = (100_000, 4), (8_000, 300), (20_000, 80)
RING = [FAST, FAST, SLOW, FAST, FAST, SLOW]
CLUSTER_PORT = 7946


class Play(NamedTuple):
    source: str
    first_byte: float
    longest_wait: float


class Ring:
    def __init__(self, rig, binary):
        self.rig, self.binary, self.nodes = rig, binary, []
        self.hosts = [Host(f"10.77.0.{n + 1}", forwards=True) for n in range(NODES)]
        far = Host("10.77.1.1")
        self.links = [Link(f"ring{n}", [self.hosts[n], self.hosts[(n + 1) % NODES]], *RING[n]) for n in range(NODES)]
        uplinks = [Link(f"up{n}", [host, far], *UPLINK) for n, host in enumerate(self.hosts)]
        for n in range(NODES):
            for m in set(range(NODES)) - {n}:
                onward = self.is_shorter_onward(n, m)
                (self.links[n].ends[0] if onward else self.links[n - 1].ends[1]).lead_to(self.hosts[m])
        rig.enter_context(carrying(self.links + uplinks))

        noise = random.Random(0)
        self.files = {f"/{n}.mp4": noise.randbytes(TITLE_BYTES) for n in range(TITLES)}
        self.files["/long.mp4"] = noise.randbytes(8 * TITLE_BYTES)
        (rig.folder / "www").mkdir()
        for path, content in self.files.items():
            (rig.folder / f"www{path}").write_bytes(content)
        with far.entered():
            self.origin = rig.nginx(f"root {rig.folder}/www;", address=far.address)

    @staticmethod
    def is_shorter_onward(n, m):
        onward = sum(RING[(n + step) % NODES][1] for step in range((m - n) % NODES))
        back = sum(delay for _, delay in RING) - onward
        return onward < back or (onward == back and n < m)

    def start(self, *settings):
        for node in self.nodes:
            node.stop()
        # A quarter of the titles, and room for each blob's tail.
        capacity = TITLES // 4 * (TITLE_BYTES + 8192)
        always = [f"capacity={capacity}", "layers.enabled=false", "log.level=error", "cluster.secret=only for this rig's ring"]
        self.nodes = []
        for host in self.hosts:
            joins = [f"cluster.listen={host.address}:{CLUSTER_PORT}", f"cluster.peers=10.77.0.1:{CLUSTER_PORT}"]
            with host.entered():
                self.nodes.append(self.rig.vedge(self.binary, self.origin, *always, *joins, *settings))
        self.await_peers(NODES - 1)

    def peers_up(self, n):
        return [peer for peer in self.nodes[n].json("status")["peers"] if peer["up"]]

    def await_peers(self, count):
        for n in range(NODES):
            wait_until(f"node {n} has {count} peers", lambda: time.sleep(0.3) or len(self.peers_up(n)) == count)

    def start_again(self, n):
        with self.hosts[n].entered():
            self.nodes[n].start_again()

    def play(self, n, path, midway=lambda: None):
        """Reads a title at node `n`, and fails unless every byte is right."""
        with self.hosts[n].entered():
            client = http.client.HTTPConnection("127.0.0.1", self.nodes[n].port, timeout=60)
            client.connect()
        moments, body = [time.monotonic()], bytearray()
        client.request("GET", path, headers={"User-Agent": f"viewer {random.random()}"})
        answer = client.getresponse()
        while part := answer.read1(1 << 16):
            moments.append(time.monotonic())
            body += part
            if len(body) - len(part) < TITLE_BYTES <= len(body):
                midway()
        client.close()
        assert (answer.status, body) == (200, self.files[path.split("?")[0]]), f"a wrong play of {path} at node {n}"
        waits = [later - earlier for earlier, later in itertools.pairwise(moments)]
        return Play(answer.getheader("Vedge-Source"), waits[0], max(waits))

    def total(self, name):
        return sum(node.json("status")[name] for node in self.nodes)


def titles(seed):
    chance, weights = random.Random(seed), [(n + 1) ** -ZIPF for n in range(TITLES)]
    while True:
        yield f"/{chance.choices(range(TITLES), weights)[0]}.mp4"


def compare(ring):
    print("collaboration  origin MB  first byte: mean, p95 ms  local  peer  origin  false hits")
    results = {}
    for mode in "none", "full", "lbcc":
        ring.start(f"cluster.collaboration={mode}")
        with ThreadPoolExecutor(NODES) as viewers:
            watch = lambda n: [ring.play(n, path) for _, path in zip(range(PLAYS), titles(n))]
            plays = functools.reduce(operator.iadd, viewers.map(watch, range(NODES)), [])
        waits = [play.first_byte * 1000 for play in plays]
        results[mode] = fetched, mean = ring.total("origin_bytes") / 1e6, statistics.mean(waits)
        shares = (sum(play.source == source for play in plays) / len(plays) for source in ("local", "peer", "origin"))
        slow = statistics.quantiles(waits, n=20)[-1]
        print(f"{mode:13} {fetched:10.0f} {mean:17.1f} {slow:7.1f}", *(f"{share:6.0%}" for share in shares), end="")
        print(f"{ring.total('false_hits'):12}", flush=True)
    quickest = min(results, key=lambda mode: results[mode][1])
    print(f"LBCC takes {results['lbcc'][0] / results['none'][0]:.2f} of none's origin bytes; {quickest} is quickest")


def while_watching(ring, what, trouble):
    """Each node has a viewer throughout, except while it is `away`."""
    over, away, at = threading.Event(), set(), [threading.Lock() for _ in range(NODES)]

    def watch(n):
        plays, wanted = [], titles(f"{what} {n}")
        while not over.wait(0.3):
            with at[n]:
                if n not in away:
                    plays.append(ring.play(n, next(wanted)))
        return plays

    def send_away(n):
        with at[n]:
            away.add(n)

    with ThreadPoolExecutor(NODES) as viewers:
        watching = viewers.map(watch, range(NODES))
        try:
            trouble(send_away, away.discard)
        finally:
            over.set()
        plays = functools.reduce(operator.iadd, watching, [])
    print(f"{what}: {len(plays)} plays, all whole; longest wait {max(play.longest_wait for play in plays):.2f} s")


def faults(ring):
    ring.start()
    time.sleep(10)
    sent = lambda: sum(end.bytes_sent() for link in ring.links for end in link.ends)
    before = sent()
    time.sleep(30)
    print(f"idle: {(sent() - before) / 30 / NODES:.0f} bytes a second on each link of the ring, headers included")

    for name, fault in ("killed", signal.SIGKILL), ("frozen", signal.SIGSTOP):
        path = f"/long.mp4?{name}"
        ring.play(0, path)
        time.sleep(2)
        play = ring.play(1, path, midway=lambda: ring.nodes[0].process.send_signal(fault))
        assert play.source == "peer" and ring.nodes[1].json("status")["origin_bytes"] > 0
        print(f"a source {name} mid-transfer: the play is whole; longest wait {play.longest_wait:.2f} s")
        ring.nodes[0].process.kill()
        ring.start()

    def partition(*_):
        time.sleep(10)
        ring.play(3, "/0.mp4?purged")
        for link in ring.links[0], ring.links[2], ring.links[5]:
            link.cut()
        ring.nodes[0].run("purge", "/0.mp4?purged")
        wait_until("node 0 is alone", lambda: time.sleep(1) or not ring.peers_up(0))
        for link in ring.links:
            link.mend()
        ring.await_peers(NODES - 1)
        wait_until("the purge arrives", lambda: not ring.nodes[3].json("ls", "/0.mp4?purged"))

    def rolling_restart(send_away, welcome):
        for n in range(NODES):
            send_away(n)
            ring.nodes[n].stop()
            time.sleep(2)
            ring.start_again(n)
            welcome(n)
            ring.await_peers(NODES - 1)

    while_watching(ring, "a partition, and its healing", partition)
    while_watching(ring, "a rolling restart", rolling_restart)


def reach(ring):
    ring.start("cluster.hops=1")
    within = lambda: {peer["address"].split(":")[0] for peer in ring.peers_up(1) if peer["within_hops"]}
    wait_until("only neighbours are within one hop", lambda: time.sleep(0.3) or within() == {"10.77.0.1", "10.77.0.3"})
    ring.play(0, "/0.mp4")
    time.sleep(2)
    assert [ring.play(n, "/0.mp4").source for n in (2, 1)] == ["origin", "peer"]
    print("hops: a neighbour lends, and a node two links away does not")

    lan, nodes = [Host(f"10.77.2.{n}") for n in (1, 2)], []
    with lan[0].entered(), open(f"/proc/self/fd/{lan[1].namespace}") as other:
        ring.rig.spawn(f"ip link add lan type veth peer lan netns /proc/self/fd/{other.fileno()}".split(), pass_fds=[other.fileno()]).wait()
    for host in lan:
        host.run(f"ip address add {host.address}/24 dev lan")
        host.run("ip link set lan up")
    for host in lan:
        with host.entered():
            settings = f"cluster.listen=:{CLUSTER_PORT}", "cluster.secret=only for this rig's LAN", "cluster.mdns=true"
            nodes.append(ring.rig.vedge(ring.binary, ring.origin, *settings))
    for node in nodes:
        wait_until("mDNS finds the peer", lambda: time.sleep(0.3) or any(peer["up"] for peer in node.json("status")["peers"]))
    print("mDNS: two nodes on a LAN join with no address given")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (compare, faults, reach)}
    with Rig() as rig:
        ring = Ring(rig, sys.argv[1])
        for name in sys.argv[2:] or parts:
            parts[name](ring)
