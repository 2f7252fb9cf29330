"""What the middleware promises while processes are killed."""

import hashlib
import os
import signal
import subprocess
import threading

from harness import SANITIZED, Daemon, in_parallel, is_one_ring, wait_for, wait_until_sound

MIB = 1 << 20


def transfer(sender, receiver, mebibytes, halfway):
    """Streams so much, calls `halfway` in the midst of it, and compares the checksums."""
    listener = receiver.listen("listen", command="pipe")
    caller = sender.spawn("pipe", "connect", receiver.name, stdin=subprocess.PIPE)
    sent, got = hashlib.sha256(), hashlib.sha256()

    def write():
        block = os.urandom(MIB - 8)
        for i in range(mebibytes):
            sent.update(numbered := i.to_bytes(8) + block)
            caller.stdin.write(numbered)
        caller.stdin.close()

    threading.Thread(target=write, daemon=True).start()
    for i in range(mebibytes):
        got.update(listener.stdout.read(MIB))
        if i == mebibytes // 2:
            halfway()
    assert listener.stdout.read() == b""
    assert (caller.wait(60), listener.wait(60)) == (0, 0)
    assert got.digest() == sent.digest()


def test_a_gibibyte_arrives_although_a_super_peer_on_its_path_is_killed(network):
    supers, (alice, bob) = network.grow(3, 2)
    survivors = [supers[0], supers[2], alice, bob]
    before = [each.peak_memory() for each in survivors]

    def kill():
        assert supers[1].counter("bytes_sent") > 500 * MIB
        supers[1].stop(signal.SIGKILL)

    transfer(alice, bob, 1024, kill)
    growth = [(each.peak_memory() - old) / MIB for each, old in zip(survivors, before)]
    print("growth in MiB:", growth)
    assert SANITIZED or max(growth) <= 32


def test_a_transfer_outlasts_a_change_of_address(lab):
    hub = lab.start(lab.host("198.18.0.1"), "hub", "super")
    mover, other = [lab.start(lab.host(f"198.18.0.{20 + i}"), f"e{i}", "edge", "198.18.0.1") for i in range(2)]
    in_parallel(Daemon.ready, [hub, mover, other])
    wait_for(lambda: mover.json("ping", "e1")[0]["path"] == "direct")

    def move():
        assert hub.counter("bytes_sent") < 10 * MIB, "bulk takes the direct link"
        mover.site.ip("address del 198.18.0.20/24 dev out", "address add 198.18.0.30/24 dev out")

    transfer(mover, other, 100, move)


def test_every_result_arrives_while_workers_and_super_peers_are_killed(network):
    supers, (boss, *desktops) = network.grow(6, 9)

    def work(desktop):
        return desktop.listen("work", "jobs", "--results", "done", "--", "cat", command="queue")

    boss.output("queue", "push", "jobs", "--lines", stdin=b"".join(b"%d\n" % i for i in range(10_000)))
    workers = [work(each) for each in desktops]
    results = set()

    def collect(count):
        results.update(boss.ctl("queue", "pop", "done", "--all", "--timeout", "30s").stdout.split())
        return len(results) >= count

    for turn in range(6):
        wait_for(lambda: collect(1400 * (turn + 1)), 120)
        workers[turn].kill()
        workers[turn] = work(desktops[turn])
        supers[turn].stop(signal.SIGKILL)
        wait_for(lambda: collect(1400 * (turn + 1) + 700), 120)
        supers[turn].start("--role", "super").ready()
    wait_for(lambda: collect(10_000), 120)
    assert results == {b"%d" % i for i in range(10_000)}


def test_keys_and_jobs_survive_losses_a_rolling_restart_and_a_power_cut(network):
    supers, (client,) = network.grow(6, 1)
    keys = [f"key{i}" for i in range(60)]
    queues = [f"queue{i}" for i in range(12)]
    in_parallel(lambda key: client.output("kv", "put", key, key), keys)
    in_parallel(lambda key: client.output("kv", "del", key), keys[50:])
    in_parallel(lambda queue: client.output("queue", "push", queue, "--lines", stdin=b"a\nb\n"), queues)

    def check():
        wait_for(lambda: is_one_ring(supers), 60)
        values = in_parallel(lambda key: client.ctl("kv", "get", key, "--timeout", "60s"), keys)
        assert [(each.stdout or each.stderr).decode() for each in values[:50]] == keys[:50]
        assert all(b"no such key" in each.stderr for each in values[50:])
        assert in_parallel(lambda queue: client.json("queue", "stat", queue)[0]["ready"], queues) == [2] * 12

    for _ in range(2):
        supers.pop(0).stop(signal.SIGKILL)
        check()
        # A second loss before the first is made good would take a range's majority.
        wait_until_sound(client)
    for each in supers:
        assert each.stop() == 0
        each.start("--role", "super").ready()
    check()
    for each in [*supers, client]:
        each.stop(signal.SIGKILL)
    for each in supers:
        each.start("--role", "super")
    client.start("--role", "edge").ready()
    check()
    assert in_parallel(lambda queue: client.output("queue", "pop", queue, "--all"), queues) == [b"a\nb\n"] * 12
