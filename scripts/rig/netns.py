"""Hosts in network namespaces, joined by links with a rate and a delay. Needs root.

A namespace lives only while this script holds it open, and has no way out to a real network.
Rates come from `tc tbf`. Many kernels lack netem, so a link is two TUN devices with a delay line
between them.
"""

import contextlib
import ctypes
import fcntl
import heapq
import multiprocessing
import os
import select
import struct
import subprocess
import time
from pathlib import Path

LIBC = ctypes.CDLL(None, use_errno=True)
CLONE_NEWNET = 0x40000000
TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x0001, 0x1000


def checked(outcome):
    if outcome != 0:
        raise OSError(ctypes.get_errno(), "cannot use a network namespace; this rig needs root")


@contextlib.contextmanager
def coming_back():
    with open("/proc/thread-self/ns/net") as home:
        try:
            yield
        finally:
            checked(LIBC.setns(home.fileno(), CLONE_NEWNET))


class Host:
    def __init__(self, address, forwards=False):
        self.address = address
        with coming_back():
            checked(LIBC.unshare(CLONE_NEWNET))
            self.namespace = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
            for name, value in ("ip_forward", int(forwards)), ("conf/all/rp_filter", 0), ("conf/default/rp_filter", 0):
                Path("/proc/sys/net/ipv4", name).write_text(str(value))
        self.run("ip link set lo up")

    @contextlib.contextmanager
    def entered(self):
        """Sockets and processes that this thread starts meanwhile are the host's."""
        with coming_back():
            checked(LIBC.setns(self.namespace, CLONE_NEWNET))
            yield

    def run(self, command):
        with self.entered():
            return subprocess.run(command.split(), check=True, stdout=subprocess.PIPE, text=True).stdout

    def attach_to(self, router, congestion="cubic"):
        """Sends everything through `router`, over a wire with no limit and no delay.

        TCP holds back when the queue of its own host fills. Only a queue at a router grows and drops as a real bottleneck does.
        """
        self.run(f"ip link add wire type veth peer name wire netns /proc/{os.getpid()}/fd/{router.namespace}")
        for host, other in (self, router), (router, self):
            host.run(f"ip address add {host.address} peer {other.address} dev wire")
            host.run("ip link set wire gso_max_segs 1 up")
        self.run(f"ip route add default via {router.address} congctl {congestion}")


class End:
    """One end of a link, which shapes what its host sends."""

    def __init__(self, host, name):
        self.host, self.name = host, name
        with host.entered():
            self.device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
            fcntl.ioctl(self.device, TUNSETIFF, struct.pack("16sH22x", name.encode(), IFF_TUN | IFF_NO_PI))
        host.run(f"ip link set {name} addrgenmode none")
        host.run(f"ip link set {name} txqueuelen 4000 up")
        host.run(f"ip address add {host.address}/32 dev {name}")

    def shape(self, kbit, queue_ms=200):
        burst = max(3200, round(kbit / 2))
        self.host.run(f"tc qdisc replace dev {self.name} root tbf rate {kbit}kbit burst {burst} latency {queue_ms}ms")

    def cut(self):
        self.host.run(f"tc qdisc replace dev {self.name} root pfifo limit 0")

    def lead_to(self, host):
        self.host.run(f"ip route replace {host.address}/32 dev {self.name}")

    def bytes_sent(self):
        with self.host.entered():
            lines = Path("/proc/thread-self/net/dev").read_text().splitlines()
        return next(int(line.split(":")[1].split()[8]) for line in lines if line.strip().startswith(f"{self.name}:"))


class Link:
    def __init__(self, name, hosts, kbit, round_trip_ms):
        self.ends, self.kbit, self.round_trip_ms = [End(host, name) for host in hosts], kbit, round_trip_ms
        for end, other in zip(self.ends, reversed(hosts)):
            end.lead_to(other)
        self.mend()

    def cut(self):
        for end in self.ends:
            end.cut()

    def mend(self):
        for end in self.ends:
            end.shape(self.kbit)


def carry(links, parent):
    ways = {}
    for link in links:
        for source, target in (link.ends, reversed(link.ends)):
            ways[source.device] = (target.device, link.round_trip_ms / 2000)
    under_way = []
    while os.getppid() == parent:
        wait = max(0, under_way[0][0] - time.monotonic()) if under_way else 1
        for source in select.select(list(ways), [], [], wait)[0]:
            target, delay = ways[source]
            with contextlib.suppress(BlockingIOError):
                while True:
                    heapq.heappush(under_way, (time.monotonic() + delay, target, os.read(source, 2048)))
        while under_way and under_way[0][0] <= time.monotonic():
            os.write(*heapq.heappop(under_way)[1:])


@contextlib.contextmanager
def carrying(links):
    """Packets cross these links meanwhile."""
    line = multiprocessing.get_context("fork").Process(target=carry, args=(links, os.getpid()), daemon=True)
    line.start()
    try:
        yield line
    finally:
        line.terminate()
        line.join()
