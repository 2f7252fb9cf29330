"""With default settings, the store and the queues give the right answer or say that they cannot."""

import itertools
import json
import signal
import time

from harness import (SLOWNESS, Daemon, assert_one_line, in_parallel, is_one_ring, stop_together, super_peers_among,
                     wait_for, wait_until_sound)

QUEUES = [f"queue{i}" for i in range(12)]


def fill(host, count):
    keys = [f"key{i}" for i in range(count)]
    in_parallel(lambda key: host.output("kv", "put", "--strict", key, key), keys)
    in_parallel(lambda queue: host.output("queue", "push", "--strict", queue, "--lines", stdin=b"a\nb\n"), QUEUES)
    return keys


def assert_all_there(host, keys, within):
    """Each answer is right and unmarked. The time limit is the daemon's own, so it counts from the question."""
    strictly = ["--strict", "--timeout", f"{within * SLOWNESS}s"]
    assert in_parallel(lambda key: host.output("kv", "get", key, *strictly).decode(), keys) == keys
    assert in_parallel(lambda queue: host.json("queue", "stat", queue, *strictly)[0]["ready"], QUEUES) == [2] * 12
    assert host.output("kv", "ls", *strictly).decode().split() == sorted(keys)


def count_refusals(host, keys):
    """Asserts that whatever is not refused is right, and that a refusal says what to do."""
    questions = [(["kv", "get", key], {"text": key}) for key in keys]
    questions += [(["queue", "stat", queue], {"ready": 2}) for queue in QUEUES]
    results = in_parallel(lambda question: host.ctl("--json", *question[0], "--timeout", "2s"), questions)
    for (_, expected), result in zip(questions, results):
        if result.returncode == 0:
            assert json.loads(result.stdout).items() >= {**expected, "provisional": False}.items()
        else:
            assert_one_line(result, 1, "no majority of replicas")
    return sum(result.returncode != 0 for result in results)


def test_after_a_power_cut_the_first_hosts_to_return_call_nothing_absent(network):
    hosts = network.grow_automatic(8)
    keys = fill(hosts[0], 40)
    wait_until_sound(hosts[0])
    late = super_peers_among(hosts)[1:]
    early = [each for each in hosts if each not in late]
    stop_together(hosts, signal.SIGKILL)
    in_parallel(Daemon.ready, [each.start() for each in early])
    assert count_refusals(early[0], keys) > 0
    status = early[0].ctl("--json", "store", "status")
    assert status.returncode == 1 and set(json.loads(status.stdout)["awaited"]) <= {each.name for each in late}
    for each in late:
        each.start()
    assert_all_there(early[0], keys, within=10)


def test_super_peers_that_stop_together_hand_over_to_hosts_that_stay(network):
    hosts = network.grow_automatic(8)
    keys = fill(hosts[0], 60)
    leavers = super_peers_among(hosts)
    assert stop_together(leavers) == [0] * len(leavers)
    assert_all_there(next(each for each in hosts if each not in leavers), keys, within=3)


def test_when_all_super_peers_but_one_are_killed_nothing_is_called_absent(network):
    hosts = network.grow_automatic(8)
    keys = fill(hosts[0], 60)
    wait_until_sound(hosts[0])
    survivor, *victims = super_peers_among(hosts)
    stop_together(victims, signal.SIGKILL)
    assert count_refusals(survivor, keys) > 0
    for each in victims:
        each.start()
    assert_all_there(survivor, keys, within=10)


def test_of_two_hosts_that_take_turns_neither_gives_the_old_value(network):
    first, second = network.grow_automatic(2)
    first.output("kv", "put", "key", "old")
    assert second.stop() == 0
    first.output("kv", "put", "--strict", "key", "new")
    first.output("kv", "put", "--strict", "other", "new")
    assert first.stop() == 0
    second.start().ready()
    for key in ("key", "other"):
        assert_one_line(second.ctl("kv", "get", key, "--default", "x", "--timeout", "2s"), 1, "waiting for 'h0'")
    first.start()
    assert [second.output("kv", "get", "--strict", key) for key in ("key", "other")] == [b"new", b"new"]


def test_a_join_on_slow_links_makes_nothing_unavailable(lab):
    sites = [lab.host(f"198.18.0.{i + 1}") for i in range(4)]
    hosts = [lab.start(site, f"h{i}", "auto", i and sites[0].host) for i, site in enumerate(sites[:3])]
    in_parallel(Daemon.ready, hosts)
    wait_for(lambda: is_one_ring(hosts))
    keys = fill(hosts[0], 20)
    large = [f"large{i}" for i in range(120)]
    for key in large:
        hosts[0].output("kv", "put", key, stdin=key.encode().ljust(1_000_000))
    wait_until_sound(hosts[0])
    for site in sites:
        lab.limit(site, "10mbit")
    hosts.append(lab.start(sites[3], "h3", "super", sites[0].host))
    hosts[3].ready()

    end = time.monotonic() + 12
    # How long a call takes here is up to TCP's losses. The tests of Ranges bound the wait in simulated time.
    strictly = ["--strict", "--timeout", f"{10 * SLOWNESS}s"]
    for host in itertools.takewhile(lambda _: time.monotonic() < end, itertools.cycle(hosts)):
        assert in_parallel(lambda key: host.output("kv", "get", key, *strictly).decode(), keys) == keys
        in_parallel(lambda key: host.output("kv", "put", key, key, *strictly), keys)
    assert 0 < hosts[3].status()["store"]["used"] < 30_000_000, "the data is still on the move"

    for site in sites:
        lab.limit(site, "10gbit")
    wait_for(lambda: all(it["owner"] in it["holders"] for it in hosts[0].json("store", "status")[0]["ranges"]), 60)
    for key in large:
        assert hosts[3].output("kv", "get", "--strict", key).rstrip() == key.encode()


def test_the_write_of_a_reinstalled_founder_outranks_older_ones(network):
    founder, *others = hosts = network.grow_automatic(3)
    keys = fill(founder, 10)
    founder.output("kv", "put", "key0", "old")
    stop_together(hosts, signal.SIGKILL)
    for path in founder.state.glob("*.db*"):
        path.unlink()
    network.launch(founder, "auto").ready()
    founder.output("kv", "put", "key0", "key0")
    in_parallel(Daemon.ready, [each.start() for each in others])
    wait_for(lambda: is_one_ring(hosts), 60)
    for each in hosts:
        assert_all_there(each, keys, within=10)


def test_one_crash_and_one_freeze_are_each_over_in_seconds(network):
    hosts = network.grow_automatic(8)
    keys = fill(hosts[0], 60)
    for how, within in [(signal.SIGKILL, 3), (signal.SIGSTOP, 15)]:
        wait_until_sound(hosts[-1])
        victim = super_peers_among(hosts)[0]
        hosts.remove(victim)
        victim.process.send_signal(how)
        assert_all_there(hosts[-1], keys, within)


def test_when_every_host_stops_none_lingers_and_all_comes_back(network):
    hosts = network.grow_automatic(6)
    keys = fill(hosts[0], 20)
    begun = time.monotonic()
    assert stop_together(hosts) == [0] * 6
    assert time.monotonic() - begun < 20 * SLOWNESS, "they waited out the time for which a hand-over may stand still"
    for each in hosts:
        each.start()
    hosts[-1].ready()
    assert_all_there(hosts[-1], keys, within=10)
