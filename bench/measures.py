"""The parts of the benchmark."""

import re
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import daemons
import jobs
import ports as forwarding
import serf
from processes import ROOT, client, cpu_seconds, output_of, private_kib, wait_for
from report import Report, Target
from rounds import Effort, alternate
from traffic import WRITES

# For ten times the work. Beyond ten, it leaves room for an index and for noise.
GROWTH = ("<=", 14)


def floor(report: Report, effort: Effort) -> None:
    (figures,) = alternate(effort, lambda: client("floor", effort.seconds / 4))
    for name, values in zip(["TCP round trip, µs", "TCP, MB/s", "AES-128-GCM at 16 KiB, MB/s"], figures):
        report.add(f"Floor: {name}", values)


def store(report: Report, effort: Effort) -> None:
    if shutil.which("dhtnode") is None:
        print("The part store is skipped, since OpenDHT is not installed.", file=sys.stderr)
        return
    import dht

    with daemons.Network() as own, dht.Network() as other:
        own.grow(32, 0)
        other.grow(32)
        ours, theirs = alternate(effort, lambda: client("get", effort.seconds, *own.sockets[-2:]),
                                 lambda: other.measure(effort.seconds))
        report.add("Get among 32 peers, median µs (OpenDHT)", ours[0], theirs[0], ("<=", 1 / 5))
        report.add("Gets a second, 32 in flight (OpenDHT)", ours[1], theirs[1], (">=", 20))
        report.add("Gets a second, from 32 threads that wait (OpenDHT as above)", ours[2], theirs[1])


def grid(report: Report, effort: Effort) -> None:
    count = int(2000 * effort.seconds)
    ours, theirs = alternate(effort, lambda: jobs.trivial_here(count), lambda: jobs.trivial_in_parallel(count))
    report.add(f"Trivial jobs a second on {jobs.SLOTS} slots (GNU parallel)", ours[0], theirs[0], (">=", 3))
    for round_trip in (150, 300):
        (shares,) = alternate(effort, lambda: jobs.busy_share(1000, round_trip / 1000))
        report.add(f"Jobs of 20 ms, a round trip of {round_trip} ms from their queue: % busy", shares[0],
                   target=(">=", 80))


def ports(report: Report, effort: Effort) -> None:
    with forwarding.Hosts() as hosts:
        hosts.set_up()
        ours, theirs = alternate(effort, *(partial(forwarding.measure, way, effort.seconds) for way in hosts.ways))
        report.add("iperf3 through a forwarded port, MB/s (Nebula)", ours[0], theirs[0], (">=", 3))
        report.add("The same in reverse, MB/s (Nebula)", ours[1], theirs[1], (">=", 3))
        report.add("To connect and have a first echo, median µs (Nebula)", ours[2], theirs[2])
        report.add("An echo, median µs (Nebula)", ours[3], theirs[3])
        for buffer in ("50ms", "1s"):
            hosts.limit("20mbit", buffer)
            ours, theirs = alternate(
                effort, *(partial(forwarding.type_beside_bulk, hosts, way, effort.seconds) for way in hosts.ways))
            report.add(f"An echo beside a copy at 20 Mbit/s, with a buffer of {buffer}, median ms (Nebula)",
                       ours[0], theirs[0])


def release(report: Report, effort: Effort) -> None:
    """The store and the queues may be a fifth slower than those of release 0.1, which vouched for less."""
    earlier = Path(output_of(ROOT / "scripts/build-release", "0.1").strip())
    # The machine's speed drifts by more than a fifth within seconds, so the two take many short turns.
    turns = replace(effort, rounds=10 * effort.rounds, seconds=effort.seconds / 8)

    def compare(names: Sequence[str], supers: int, measure: Callable[[daemons.Network], list[float]]) -> None:
        with daemons.Network() as own, daemons.Network(earlier) as other:
            own.grow(supers, 0)
            other.grow(supers, 0)
            ours, theirs = alternate(turns, lambda: measure(own), lambda: measure(other))
        for name, mine, its in zip(names, ours, theirs):
            target: Target = ("<=", 1.2) if "µs" in name else (">=", 1 / 1.2)
            if name.startswith("Pushes"):
                target = (">=", 1 / 1.2, 1 / 1.35)
            report.add(f"{name} (chordd 0.1)", mine, its, target)

    compare(WRITES, 3, lambda network: client("persist", turns.seconds, network.sockets[0]))
    compare(["Get among 32 peers, median µs", "Gets a second, 32 in flight"], 32,
            lambda network: client("get", turns.seconds, *network.sockets[-2:]))


def measure_idleness(seconds: float, own: daemons.Network, other: serf.Cluster) -> list[list[float]]:
    """For each: bytes sent a second with their IP headers, and CPU milliseconds a second, of the mean peer."""
    rules = "".join(f"ip {end} 127.{net}.0.0/16 counter accept; " for net in (1, 2) for end in ("saddr", "daddr"))
    output_of("nft", f"table ip idle {{ chain out {{ type filter hook output priority 0; {rules}}}; }}")
    before = [cpu_seconds(each.processes) for each in (own, other)]
    time.sleep(seconds)
    sent = list(map(int, re.findall(r"bytes (\d+)", output_of("nft", "list", "table", "ip", "idle"))))
    output_of("nft", "delete", "table", "ip", "idle")
    return [[sum(sent[2 * i:2 * i + 2]) / seconds / 32, (cpu_seconds(each.processes) - before[i]) * 1000 / seconds / 32]
            for i, each in enumerate((own, other))]


def membership(report: Report, effort: Effort) -> None:
    with daemons.Network() as own, serf.Cluster() as other:
        for _ in range(32):
            own.add("auto")
        other.grow(32)
        time.sleep(effort.settling)
        ours, theirs = measure_idleness(effort.idling, own, other)
        edges = [process for process, status in zip(own.processes, own.statuses()) if status["role"] == "edge"]
        report.add("Idle peer of 32, bytes sent a second (Serf)", ours[:1], theirs[:1], ("<", 1))
        report.add("Idle peer of 32, CPU ms a second (Serf)", ours[1:], theirs[1:], ("<=", 1 / 5))
        report.add("Idle edge peer, private MiB", [private_kib(each) / 1024 for each in edges], target=("<", 4))
        mine, its = alternate(effort, lambda: client("broadcast", *reversed(own.sockets)), lambda: [other.broadcast()])
        report.add("A broadcast reaches 32 peers, ms (Serf)", mine[0], its[0], ("<=", 1 / 20))
        with daemons.Network() as ring:
            ring.grow(32, 0)

            def drop(how: int) -> list[float]:
                ring.sockets.pop()
                last = len(ring.sockets)
                return client("drop", how, ring.processes[last].pid, f"p{last}", *ring.sockets)

            mine, its = alternate(effort, lambda: drop(signal.SIGKILL.value), lambda: [other.drop(signal.SIGKILL)])
            report.add("All super peers drop a killed one, ms (Serf)", mine[0], its[0], ("<=", 1 / 10))
            if effort.rounds > 1:
                mine, its = alternate(effort, lambda: drop(signal.SIGSTOP.value), lambda: [other.drop(signal.SIGSTOP)])
                report.add("All super peers drop a frozen one, ms (Serf)", mine[0], its[0])


def gather(count: int) -> list[float]:
    """One super peer's CPU seconds and growth in KiB for so many edge peers, and the seconds of a multicast to them."""
    with daemons.Network() as own:
        own.grow(1, 1)
        before = private_kib(own.processes[0])
        for part in range(4):
            own.begin_client("crowd", count // 4, f"c{part}.", own.addresses[0], own.key)
        assert own.ask(0, "status")[0]["edge_peers"] == count + 1
        figures = [cpu_seconds(own.processes[:1]), private_kib(own.processes[0]) - before]
        names = ",".join(f"c{part}.{number}" for part in range(4) for number in range(count // 4))
        before = private_kib(own.processes[1])
        start = time.monotonic()
        assert own.ask(1, "send", names, "x", "--timeout", "1m")[0]["reached"] == count
        return [*figures, time.monotonic() - start, private_kib(own.processes[1]) - before]


def crowd(report: Report, effort: Effort) -> None:
    large, small = alternate(effort, lambda: gather(effort.crowd), lambda: gather(effort.crowd // 10))
    report.add(f"A super peer's KiB for each of {effort.crowd:,} edge peers",
               [kib / effort.crowd for kib in large[1]], target=("<", 64))
    if effort.rounds > 1:
        names = ["names, CPU s to attach", "names, KiB", "recipients, s to multicast", "recipients, sender's KiB"]
        for name, tenfold, usual in zip(names, large, small):
            report.add(f"2,000 against 200 {name}", tenfold, usual, GROWTH)


def fill(kind: str, count: int) -> list[float]:
    with daemons.Network() as own:
        own.grow(3, 1)
        peers = list(own.processes)
        before = sum(map(private_kib, peers))
        filler = own.begin_client("fill", kind, count, own.sockets[3])
        growth = sum(map(private_kib, peers)) - before
        return [float(filler.communicate()[0]), growth]


def growth(report: Report, effort: Effort) -> None:
    for kind, usual in [("keys", 5_000), ("jobs", 20_000), ("subscriptions", 2_000)]:
        large, small = alternate(effort, lambda: fill(kind, 10 * usual), lambda: fill(kind, usual))
        for name, tenfold, once in zip(["s", "KiB"], large, small):
            report.add(f"{10 * usual:,} against {usual:,} {kind}, {name}", tenfold, once, GROWTH)


def fleet(report: Report, effort: Effort) -> None:
    with daemons.Network() as own:
        start = time.monotonic()
        for _ in range(200):
            own.add("auto")
        own.statuses()
        report.add("200 daemons: all have joined, s", [time.monotonic() - start])
        time.sleep(effort.settling / 2)
        report.add("200 daemons: a broadcast reaches all, ms",
                   [client("broadcast", *reversed(own.sockets))[0] for _ in range(effort.rounds)])
        roles = [status["role"] for status in own.statuses()]
        victims = [number for number, role in enumerate(roles) if role == "super"][::2]
        for number in victims:
            own.processes[number].kill()

        def whole() -> bool:
            try:
                return len(own.ask(roles.index("edge"), "survey", "--timeout", "2s")) == 200 - len(victims)
            except subprocess.CalledProcessError:
                return False

        report.add("200 daemons: all answer again after half the super peers are killed, s", [wait_for(whole)])
        report.add("200 daemons: super peers before that", [roles.count("super")])
