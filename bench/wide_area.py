"""Real daemons with default settings, on the delays of a wide-area network."""

import math
import random
import statistics
import time
from pathlib import Path

import daemons
from far import FarHosts, Matrix, address_of
from processes import client
from report import Report, Target
from rounds import Effort

HOSTS = 60


def choose_round_trips(matrix: Path | None) -> Matrix:
    """Of random hosts in a file of milliseconds, or else of random points that are 150 ms apart on average."""
    choice = random.Random(1)
    if matrix is None:
        points = [(choice.uniform(0, 0.28), choice.uniform(0, 0.28)) for _ in range(HOSTS)]
        return [[0.004 + math.dist(one, other) for other in points] for one in points]
    rows = [list(map(float, line.split())) for line in matrix.read_text().splitlines()]
    hosts = choice.sample(range(len(rows)), HOSTS)
    return [[(rows[one][other] + rows[other][one]) / 2000 for other in hosts] for one in hosts]


def wan(report: Report, effort: Effort) -> None:
    round_trips = choose_round_trips(effort.rtt_matrix)
    with FarHosts(round_trips) as hosts, daemons.Network() as own:
        for host in range(HOSTS):
            own.add("auto", address=address_of(host), prefix=hosts.enter(host))
            time.sleep(0.2)
        own.statuses()
        own.ask(0, "kv", "put", "first", "")
        time.sleep(5 * effort.settling)
        figures = client("converse", *own.sockets)
        lone_puts = client("lone-puts", *own.sockets)
    senders, recipients, first, warm, puts, gets = (figures[column::6] for column in range(6))
    round_trip = statistics.mean(round_trips[int(one)][int(other)] for one, other in zip(senders, recipients)) * 1000
    title = "Measured delays" if effort.rtt_matrix else "Made-up delays"
    rows: list[tuple[str, list[float], float, Target]] = [
        ("a first message, mean ms (the direct delay)", first, round_trip / 2, ("<=", 2.5)),
        ("a fourth message, mean ms (the direct delay)", warm, round_trip / 2, ("<=", 1.3)),
        ("a put, mean ms (a round trip)", puts, round_trip, ("<=", 2.2)),
        ("a put to an idle store, mean ms (a round trip)", lone_puts, round_trip, None)]
    for name, times, base, target in rows:
        report.add(f"{title}, {name}", [statistics.mean(times)], [base], target)
        report.add("The same, 99th percentile ms", [statistics.quantiles(times, n=100)[-1]])
    report.add(f"{title}, a stale get, mean ms (a round trip)", [statistics.mean(gets)], [round_trip])
    for name, times in [("first", first), ("fourth", warm)]:
        stretches = [took / (round_trips[int(one)][int(other)] * 500)
                     for took, one, other in zip(times, senders, recipients)]
        report.add(f"Stretch of a {name} message, median of pairs", [statistics.median(stretches)])
        report.add("The same, 99th percentile", [statistics.quantiles(stretches, n=100)[-1]])
