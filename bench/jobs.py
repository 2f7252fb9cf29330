"""The job grid: its rate beside GNU parallel, and how busy it keeps a worker that is far from its queue."""

import os
import time

import daemons
from far import FarHosts, address_of
from processes import BUILD, output_of, wait_for

SLOTS = os.cpu_count() or 1
CHORDCTL = BUILD / "bin/chordctl"


def jobs_a_second(count: int, *command: object) -> list[float]:
    """The command must print each line of its input, in order."""
    lines = "".join(f"{number}\n" for number in range(count))
    start = time.monotonic()
    output = output_of(*command, stdin=lines)
    seconds = time.monotonic() - start
    assert output == lines
    return [count / seconds]


def start_worker(network: daemons.Network, number: int, slots: int, *command: str) -> None:
    network.spawn(CHORDCTL, "--socket", network.sockets[number], "queue", "work", "q", "-j", slots, "--", *command)
    wait_for(lambda: [queue for queue in network.ask(0, "queue", "ls") if queue["workers"] > 0])


def trivial_here(count: int) -> list[float]:
    """Through three super peers, which keep each job and result on their disks."""
    with daemons.Network() as own:
        own.grow(3, 2)
        start_worker(own, 3, SLOTS, "/bin/cat")
        return jobs_a_second(count, CHORDCTL, "--socket", own.sockets[4], "map", "q")


def trivial_in_parallel(count: int) -> list[float]:
    return jobs_a_second(count, "parallel", "--will-cite", "--keep-order", "-j", SLOTS, "/bin/echo")


def busy_share(count: int, round_trip: float) -> list[float]:
    """The share of a whole map's time, from its start to its last output, that one slot spends in jobs of 20 ms."""
    with FarHosts([[0, round_trip], [round_trip, 0]]) as hosts, daemons.Network() as own:
        own.add("super", address=address_of(0))
        own.add("edge", address=address_of(1), prefix=hosts.enter(1))
        own.statuses()
        assert own.ask(1, "ping", "p0")[0]["rtt_ms"] >= 1000 * round_trip
        start_worker(own, 1, 1, "sleep", "0.02")
        start = time.monotonic()
        output_of(CHORDCTL, "--socket", own.sockets[0], "map", "q", stdin="\n" * count)
        return [100 * count * 0.02 / (time.monotonic() - start)]
