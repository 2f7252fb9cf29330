"""The parts of the benchmark that set chordd beside NATS, and Python beside C++."""

import statistics
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import daemons
import nats
from processes import ROOT, client, output_of
from report import Report, Target
from rounds import Effort, alternate

WRITES = ["Put, median µs", "Puts a second, 32 in flight", "Push, median µs", "Pushes a second, 32 in flight"]
Measure = Callable[[Sequence[str]], list[float]]


@dataclass
class Contest:
    """A measure is given the places of one side, of which the first sends."""

    report: Report
    effort: Effort
    title: str
    places: Sequence[str]
    rivals: list[nats.Network]
    # The rivals' places begin after their hubs.
    hubs: int = 0

    def compare(self, measure: Measure, rows: dict[str, Target], own_measure: Measure | None = None) -> None:
        """Each of the measure's figures is set beside the version of NATS that does best in it."""
        ours, *theirs = alternate(self.effort, partial(own_measure or measure, self.places),
                                  *(partial(measure, each.places[self.hubs:]) for each in self.rivals))
        for figure, (name, target) in enumerate(rows.items()):
            medians = [statistics.median(each[figure]) for each in theirs]
            best = medians.index(min(medians) if "µs" in name else max(medians))
            self.report.add(f"{self.title}, {name} (NATS {self.rivals[best].version})", ours[figure],
                            theirs[best][figure], target)

    def flood(self, size: int, pattern: str, places: slice) -> Measure:
        return lambda side: flood(self.effort, size, pattern, side[places])

    def requests(self, target: Target) -> None:
        self.compare(lambda side: client("request", self.effort.seconds, *side[:2]),
                     {"a request's median µs": target, "its 99th percentile µs": None})


def flood(effort: Effort, size: int, pattern: str, places: Sequence[str]) -> list[float]:
    """Small messages are counted a second, and large ones in megabytes a second."""
    count, seconds = client("flood", effort.seconds, size, pattern, *places)
    return [count / seconds * (size / 1e6 if size > 1024 else 1)]


def across(places: Sequence[str]) -> list[str]:
    """Of places that are dealt out between two hubs: the first, and then those at the other hub."""
    return [places[0], *places[1::2]]


def chain(report: Report, effort: Effort) -> None:
    with daemons.Network() as own, nats.networks() as rivals:
        own.grow(2, 16)
        for each in rivals:
            each.grow(2, 16)
            each.places = across(each.places[2:])
        contest = Contest(report, effort, "Chain", across(own.sockets[2:]), rivals)
        two, nine = slice(2), slice(9)
        contest.compare(contest.flood(128, "recipients", two), {"128 B a second, to one recipient": (">=", 5)})
        contest.compare(contest.flood(128, "senders", slice(8, None, -1)), {"8 senders to one": (">=", 5, 4)})
        contest.compare(contest.flood(128, "recipients", nine), {"8 recipients in turn": (">=", 3)})
        contest.compare(contest.flood(128, "topics", two), {"1,000 topics in turn": (">=", 3)})
        large = contest.flood(16_384, "recipients", two)
        contest.compare(large, {"16 KiB, MB/s": (">=", 3, 1.6)})

        def stream(side: Sequence[str]) -> list[float]:
            size, seconds = client("stream", effort.seconds, *side[:2])
            return [size / seconds / 1e6]

        contest.compare(large, {"a stream against 16 KiB messages, MB/s": (">=", 2, 1.3)}, stream)
        contest.requests(("<=", 0.5, 0.85))


def server(report: Report, effort: Effort) -> None:
    with daemons.Network() as own, nats.networks() as rivals:
        for _ in range(14):
            own.add("auto")
        edges = [socket for socket, status in zip(own.sockets, own.statuses()) if status["role"] == "edge"]
        assert len(edges) >= 9
        for each in rivals:
            each.start_alone(9)
        # Steady traffic opens the direct links.
        client("flood", 4, 128, "recipients", *edges[:9])
        contest = Contest(report, effort, "One server", edges, rivals)
        contest.compare(contest.flood(128, "recipients", slice(9)), {"128 B a second, 8 recipients in turn": (">=", 2)})
        contest.compare(contest.flood(128, "topics", slice(2)), {"1,000 topics in turn": None})
        contest.compare(contest.flood(16_384, "recipients", slice(2)), {"16 KiB, MB/s": (">=", 2, 1.2)})
        contest.requests(("<=", 0.8, 1.1))


def port(report: Report, effort: Effort) -> None:
    with daemons.Network() as own, nats.networks() as rivals:
        ports = [f"127.0.0.1:{next(nats.PORTS)}" for _ in range(2)]
        own.grow(2, 2, [f"nats={each}" for each in ports])
        for each in rivals:
            each.grow(2, 2)
        contest = Contest(report, effort, "Chain with NATS clients", [f"nats://{each}" for each in ports], rivals, 2)
        contest.compare(contest.flood(128, "recipients", slice(2)), {"128 B a second, one subject": (">=", 1.5)})
        contest.compare(contest.flood(128, "topics", slice(2)), {"1,000 subjects in turn": (">=", 1.5)})
        # The same daemon gives 0.9 to 1.2, by how long the machine takes to wake an idle core.
        contest.requests(("<=", 0.8, 1.3))


def topics(report: Report, effort: Effort) -> None:
    with daemons.Network() as own, nats.networks() as rivals:
        own.grow(2, 25)
        for each in rivals:
            each.grow(2, 25)
        contest = Contest(report, effort, "Chain", own.sockets[2:], rivals, 2)
        contest.compare(contest.flood(128, "shared", slice(25)), {"publications a second to 24 subscribers": (">=", 1)})


def disk(report: Report, effort: Effort) -> None:
    for title in ("JetStream syncs always", "JetStream's default"):
        options = {"sync_interval": "always"} if "always" in title else {}
        with daemons.Network() as own, nats.networks() as versions:
            own.grow(3, 0)
            rivals = [each for each in versions if not (options and each.version.startswith("2.9."))]
            for each in rivals:
                each.grow(3, 0, options)
            rows: dict[str, Target] = {name.lower(): (">=", 2) if options and "second" in name else None
                                       for name in WRITES}
            Contest(report, effort, title, own.sockets, rivals).compare(
                lambda side: client("persist", effort.seconds / 2, side[0]), rows)


def python(report: Report, effort: Effort) -> None:
    with daemons.Network() as own:
        own.grow(2, 2)

        def measure(kind: str) -> list[float]:
            return [float(output_of("env", f"PYTHONPATH={ROOT}/python", sys.executable, "-B",
                                    ROOT / "bench/python_client.py", kind, effort.seconds, *own.sockets[2:]))]

        ours, theirs = alternate(effort, lambda: measure("flood"),
                                 lambda: flood(effort, 128, "recipients", own.sockets[2:]))
        report.add("Python, 128 B messages a second (the C++ library)", ours[0], theirs[0])
        ours, theirs = alternate(effort, lambda: measure("request"),
                                 lambda: client("request", effort.seconds, *own.sockets[2:]))
        report.add("Python, request and reply, median µs (the C++ library)", ours[0], theirs[0])
