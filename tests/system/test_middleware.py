"""Reliable channels, streams, topics, the store and queues, as chordctl offers them."""

import os
import pty
import signal
import subprocess
import threading

from harness import SANITIZED, assert_one_line, wait_for

PIPE = subprocess.PIPE


def test_the_store_keeps_exact_bytes_until_they_expire_or_are_deleted(network):
    _, (alice, bob) = network.grow(3, 2)
    value = os.urandom(1 << 20)
    assert alice.json("kv", "put", "'; key --", "x") == [{"copies": 3, "provisional": False}]
    alice.output("kv", "put", "'; key --", stdin=value)
    assert bob.output("kv", "get", "'; key --") == value
    bob.output("kv", "del", "'; key --")
    assert_one_line(alice.ctl("kv", "get", "'; key --"), 1, "no such key")
    alice.output("kv", "put", "brief", "x", "--ttl", "300ms")
    wait_for(lambda: bob.ctl("kv", "get", "brief").returncode == 1)
    assert_one_line(alice.ctl("kv", "put", "key", "x", "--ttl", "soon"), 2, "soon")


def test_a_lone_peer_says_that_it_has_one_copy(network):
    (lone,), _ = network.grow(1)
    assert_one_line(lone.ctl("kv", "put", "key", "x"), 0, "1 cop")


def test_a_disk_that_cannot_be_written_refuses_clearly_and_loses_nothing(network):
    lone = network.launch(network.prepare("lone", prefix=["prlimit", "--fsize=2000000"]), "super")
    lone.ready()
    results = [lone.ctl("kv", "put", f"key{i}", stdin=bytes([i]) * 500_000) for i in range(12)]
    assert results[0].returncode == 0
    assert_one_line(results[-1], 1, "disk")
    lone.stop(signal.SIGKILL)
    lone.start().ready()
    for i, result in enumerate(results):
        assert result.returncode or lone.output("kv", "get", f"key{i}") == bytes([i]) * 500_000


def test_a_queue_is_first_in_first_out(network):
    _, (alice, bob) = network.grow(3, 2)
    lines = b"".join(b"%d\n" % i for i in range(2500))
    alice.output("queue", "push", "q", "first")
    alice.output("queue", "push", "q", "--lines", stdin=lines)
    assert bob.json("queue", "stat", "q")[0]["ready"] == 2501
    assert bob.output("queue", "pop", "q") == b"first\n"
    assert bob.output("queue", "pop", "q", "--all") == lines
    assert_one_line(bob.ctl("queue", "pop", "q"), 1, "empty")


def test_a_job_is_only_input_and_one_that_keeps_failing_becomes_a_dead_letter(network):
    _, (alice, bob) = network.grow(1, 2)
    trap = f"$(touch {network.directory}/trap)"
    bob.listen("work", "q", "--results", "done", "--", "grep", "-v", "bad", command="queue")
    alice.output("queue", "push", "q", "--lines", "--tries", 2, stdin=f"bad\n{trap}\n".encode())
    assert alice.output("queue", "pop", "done", "--wait", "--timeout", "30s").strip() == trap.encode()
    assert alice.output("queue", "pop", "q.dead", "--wait", "--timeout", "30s") == b"bad\n"
    assert not (network.directory / "trap").exists()
    assert_one_line(bob.ctl("queue", "work", "q", "--", "/no/such/program"), 2, "/no/such/program")


def test_a_long_job_keeps_its_lease(network):
    lone = network.start("lone", "super", None, "--set", "queue.lease=1s")
    lone.ready()
    for _ in range(2):
        lone.listen("work", "q", "--results", "done", "--", "sh", "-c", "sleep 3; echo $CHORD_TRY", command="queue")
    lone.output("queue", "push", "q", "job")
    assert lone.output("queue", "pop", "done", "--wait", "--timeout", "30s").strip() == b"1"
    wait_for(lambda: lone.json("queue", "stat", "q")[0]["leased"] == 0)
    assert lone.ctl("queue", "pop", "done").returncode == 1


def test_what_a_job_has_started_ends_with_its_worker(network):
    (lone,), _ = network.grow(1)
    worker = lone.listen("work", "q", "--", "sh", "-c", "sleep 200 & echo started; wait", command="queue")
    lone.output("queue", "push", "q", "job")
    assert worker.stdout.readline() == b"started\n"
    worker.terminate()
    assert worker.communicate(timeout=30)[0] == b""


def test_a_closed_output_is_a_failure_and_loses_no_job(network):
    (lone,), _ = network.grow(1)
    lone.output("queue", "push", "q", "job")
    assert lone.spawn("queue", "pop", "q", preexec_fn=lambda: os.close(1)).wait(30) == 1
    assert lone.output("queue", "pop", "q", "--wait", "--timeout", "30s") == b"job\n"


def test_a_request_gets_its_reply(network):
    _, (alice, bob) = network.grow(2, 2)
    assert_one_line(alice.ctl("request", "e1", "x"), 1, "listen")
    bob.listen("--", "tr", "a-z", "A-Z", command="reply")
    assert alice.output("request", "e1", "hello").strip() == b"HELLO"


def test_a_pipe_carries_both_directions_and_shows_progress_on_a_terminal(network):
    _, (alice, bob) = network.grow(2, 2)
    assert_one_line(alice.ctl("pipe", "connect", "e1"), 1, "pipe listen")
    there, back = os.urandom(3_000_000), os.urandom(2_000_000)
    for name, data in [("there", there), ("back", back)]:
        (network.directory / name).write_bytes(data)
    terminal, inner = pty.openpty()
    with open(network.directory / "back") as source, open(network.directory / "got", "wb") as got:
        listener = bob.listen("listen", command="pipe", stdin=source, stdout=got)
    with open(network.directory / "there") as source:
        caller = alice.spawn("pipe", "connect", "e1", stdin=source, stdout=PIPE, stderr=inner)
    assert caller.stdout.read() == back
    assert (caller.wait(30), listener.wait(30)) == (0, 0)
    assert (network.directory / "got").read_bytes() == there
    assert b"MiB" in os.read(terminal, 10_000)


def test_a_pipe_that_is_broken_off_is_no_success(network):
    _, (alice, bob) = network.grow(1, 2)
    listener = bob.listen("listen", command="pipe")
    caller = alice.spawn("pipe", "connect", "e1", stdin=PIPE, bufsize=0)
    caller.stdin.write(b"half\n")
    assert listener.stdout.readline() == b"half\n"
    caller.kill()
    assert listener.wait(30) == 1


def test_a_pipe_to_several_names_the_one_that_failed(network):
    _, (alice, bob, carol, _) = network.grow(2, 4)
    listeners = [each.listen("listen", command="pipe") for each in (bob, carol)]
    assert_one_line(alice.ctl("pipe", "connect", "e1,e2,e3", stdin=b"to all"), 1, "e3")
    assert [(each.stdout.read(), each.wait(30)) for each in listeners] == [(b"to all", 0)] * 2


def test_a_subscriber_that_stops_reading_holds_up_nobody_and_memory_stays_bounded(network):
    supers, (publisher, quick, stuck, frozen) = network.grow(2, 4)
    for each in (stuck, frozen, quick):
        reader = each.listen("news", "--count", 200_000, command="sub")
    frozen.process.send_signal(signal.SIGSTOP)
    watched = [*supers, publisher, stuck]
    before = [each.peak_memory() for each in watched]
    lines = b"".join(b"%0999d\n" % i for i in range(200_000))
    got = []
    thread = threading.Thread(target=lambda: got.append(reader.stdout.read()), daemon=True)
    thread.start()
    publisher.output("pub", "news", "--lines", stdin=lines)
    thread.join(60)
    assert got == [lines]
    assert SANITIZED or all(each.peak_memory() - old < 64 << 20 for each, old in zip(watched, before))
