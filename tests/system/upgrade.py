"""Networks of release 0.1 are upgraded one host at a time, and rolled back. scripts/upgrade-test runs this."""

import itertools
import json
import os
import signal
import threading
import time
from pathlib import Path

import pytest
from harness import BIN, Daemon, assert_one_line, in_parallel, run, stop_together, super_peers_among, wait_for

OLD_BIN = Path(os.environ["CHORD_OLD_BIN"])


class Traffic:
    """Writes, reads and pushes without a pause through hosts that stay up, and keeps whatever goes wrong."""

    def __init__(self, clients):
        self.clients = clients
        self.values = {}
        self.jobs = []
        self.faults = []
        self.done = threading.Event()
        self.thread = threading.Thread(target=self.work)

    def __enter__(self):
        self.thread.start()
        return self

    def __exit__(self, *_):
        self.done.set()
        self.thread.join()

    def ask(self, client, *words):
        result = run(client.bin / "chordctl", "--socket", client.socket, *words)
        if result.returncode != 0 or b"provisional" in result.stderr:
            self.faults.append((client.name, words, result.stderr))
        return result.stdout.decode()

    def work(self):
        for number, (writer, reader) in zip(range(1_000_000), itertools.cycle(itertools.permutations(self.clients))):
            if self.done.is_set() or self.faults:
                return
            key = f"key{number % 50}" if number % 2 else f"once{number}"
            self.ask(writer, "kv", "put", key, number)
            self.values[key] = str(number)
            self.ask(writer, "queue", "push", "jobs", number)
            self.jobs.append(str(number))
            for each in (key, list(self.values)[number * 7919 % len(self.values)]):
                if (found := self.ask(reader, "kv", "get", each)) != self.values[each]:
                    self.faults.append((reader.name, each, found, self.values[each]))

    def go_on(self):
        target = len(self.jobs) + 40
        wait_for(lambda: self.faults or len(self.jobs) >= target, 60)
        assert not self.faults

    def assert_all_kept(self, host):
        assert not self.faults
        found = in_parallel(lambda key: host.output("kv", "get", key).decode(), self.values)
        assert found == list(self.values.values())
        assert host.json("queue", "stat", "jobs")[0]["ready"] == len(self.jobs)


def start(network, name, folder, role="auto"):
    daemon = network.prepare(name)
    daemon.bin = folder
    network.launch(daemon, role, network.daemons[0] if daemon is not network.daemons[0] else None).ready()
    return daemon


def change(host, folder, *arguments):
    assert host.stop() == 0
    host.bin = folder
    host.start(*arguments).ready()


def conditions(host):
    result = host.ctl("--json", "store", "status")
    return {each["condition"] for each in json.loads(result.stdout)["ranges"]} if result.stdout else set()


def old_network(network, count, role="auto"):
    hosts = [start(network, f"h{i}", OLD_BIN, role) for i in range(count)]
    return hosts, [start(network, "old-client", OLD_BIN, "edge"), start(network, "new-client", BIN, "edge")]


@pytest.mark.parametrize("count", [2, 3, 8])
def test_an_upgrade_a_rollback_and_another_upgrade_keep_everything(network, count):
    hosts, clients = old_network(network, count)
    with Traffic(clients) as traffic:
        traffic.go_on()
        assert conditions(clients[1]) == {"first_release"}
        assert b"release 0.1" in clients[1].output("store", "status")
        assert_one_line(clients[1].ctl("store", "export"), 1, "runs release 0.1")
        for folder in (BIN, OLD_BIN, BIN):
            for host in hosts:
                change(host, folder)
                traffic.go_on()
            final = {"first_release" if folder == OLD_BIN else "sound" if count > 2 else "few_copies"}
            wait_for(lambda: conditions(clients[1]) == final, 60)
    traffic.assert_all_kept(clients[0])
    assert clients[1].output("kv", "ls").decode().split() == sorted(traffic.values)
    assert clients[1].output("queue", "pop", "jobs", "--all").decode().split() == traffic.jobs


def test_a_mixed_ring_outlasts_crashes_of_either_kind(network):
    hosts, clients = old_network(network, 8, "super")
    # A restart forgets the role. Hosts would then step down, for which one that has just restarted waits up to 30 s.
    pinned = ("--role", "super")
    with Traffic(clients) as traffic:
        traffic.go_on()
        for host in hosts[::2]:
            change(host, BIN, *pinned)
        for host in hosts[:4]:
            traffic.go_on()
            host.stop(signal.SIGKILL)
            time.sleep(2)
            traffic.go_on()
            host.start(*pinned).ready()
    traffic.assert_all_kept(clients[1])
    assert {host.status()["role"] for host in hosts} == {"super"}


def test_an_upgraded_network_keeps_the_new_promises(network):
    hosts, clients = old_network(network, 6)
    with Traffic(clients) as traffic:
        traffic.go_on()
    stop_together(hosts)
    for host in hosts:
        host.bin = BIN
        host.start()
    in_parallel(Daemon.ready, hosts)
    wait_for(lambda: conditions(clients[1]) == {"sound"}, 60)
    traffic.assert_all_kept(clients[1])
    stop_together(super_peers_among(hosts)[1:], signal.SIGKILL)
    for key, result in zip(traffic.values, in_parallel(lambda key: clients[1].ctl("kv", "get", key), traffic.values)):
        assert result.stdout.decode() == traffic.values[key] or b"no majority" in result.stderr


def test_an_upgraded_survivor_of_an_old_ring_lists_nothing_as_whole(network):
    hosts = [start(network, f"h{i}", OLD_BIN if i < 4 else BIN, "super") for i in range(5)]
    in_parallel(lambda i: hosts[4].output("kv", "put", i, i), range(20))
    stop_together(hosts[:4], signal.SIGKILL)
    for question in (["kv", "get", "4"], ["kv", "ls"], ["store", "export"], ["store", "status"]):
        assert hosts[4].ctl(*question, "--timeout", "2s").returncode == 1


@pytest.mark.parametrize("old_role", ["edge", "super"])
def test_topics_cross_between_the_releases_and_patterns_work_beside_them(network, old_role):
    supers = [start(network, f"s{i}", BIN, "super") for i in range(3)]
    early, late = start(network, "early", BIN, "edge"), start(network, "late", BIN, "edge")
    listeners = [early.listen("t", "--count", 3, command="sub")]
    late.output("pub", "other", "before the old peer came")
    old = start(network, "old", OLD_BIN, old_role)
    listeners += [each.listen("t", "--count", 3, command="sub") for each in (old, supers[1])]
    pattern = late.listen("--pattern", "*", "--count", 2, command="sub")
    for publisher in (old, late, supers[2]):
        assert publisher.json("pub", "t", publisher.name)[0]["reached"] == (3 if publisher is old else 4)
    assert [each.stdout.read() for each in listeners] == [b"old\nlate\ns2\n"] * 3
    assert pattern.stdout.read() == b"late\ns2\n"


def test_map_says_why_it_cannot_use_a_queue_of_the_first_release(network):
    start(network, "old", OLD_BIN, "super")
    new = start(network, "new", BIN, "edge")
    assert_one_line(new.ctl("queue", "push", "q", "x", "--delay", "1h"), 1, "release 0.1")
    assert b"release 0.1" in new.ctl("map", "q", "--batch", "b", stdin=b"x\n").stderr
    new.output("queue", "push", "q", "--lines", stdin=b"a\nb\n")
    assert new.output("queue", "work", "q", "--count", 2, "--", "cat") == b"ab"
