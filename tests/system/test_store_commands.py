"""What chordctl says of the store, and the backup."""

import hashlib
import json
import signal
import subprocess
import threading

import pytest
from harness import SANITIZED, assert_one_line, in_parallel, stop_together, wait_for

MIB = 1 << 20


@pytest.fixture
def lone(network):
    daemon = network.start("lone")
    daemon.ready()
    return daemon


def other_network(network, name):
    daemon = network.start(name)
    daemon.ready()
    return daemon


def lose_majority(network, *arguments):
    """Three super peers hold a key and a job. Two are killed, and two others take their places."""
    supers = [network.start("s0", "super", None, *arguments)]
    supers += [network.start(f"s{i}", "super", supers[0], *arguments) for i in (1, 2)]
    wait_for(lambda: all(each.ready()["super_peers"] == 3 for each in supers))
    supers[0].output("kv", "put", "key", "old")
    supers[0].output("queue", "push", "jobs", "first")
    wait_for(lambda: all(len(each["holders"]) == 3 for each in supers[0].json("store", "status")[0]["ranges"]))
    stop_together(supers[1:], signal.SIGKILL)
    for i in (3, 4):
        network.start(f"s{i}", "super", supers[0], *arguments).ready()
    return supers


def test_keys_are_listed_in_order_and_stay_text(lone):
    assert lone.output("kv", "ls") == b""
    for key in ["b", "a/2", "a/1", "gone", "a\x1b[2J\nx"]:
        lone.output("kv", "put", key, "value")
    lone.output("kv", "del", "gone")
    lone.output("queue", "push", "a", "job")
    assert lone.output("kv", "ls", "a/") == b"a/1\na/2\n"
    assert [each["key"] for each in lone.json("kv", "ls")] == ["a\x1b[2J\nx", "a/1", "a/2", "b"]
    assert lone.output("kv", "ls").count(b"\n") == 4 and b"\x1b" not in lone.output("kv", "ls")
    assert [lone.output("kv", "get", key, "--default", "none") for key in ("b", "gone")] == [b"value", b"none"]
    assert_one_line(lone.ctl("kv", "get", "b", "--stale", "--strict"), 2, "--stale", "--strict")


def test_without_the_majority_reads_are_refused_and_writes_are_marked(network):
    host, *lost = lose_majority(network)
    soon = ["--timeout", "1s"]
    for question in (["kv", "get", "key"], ["kv", "get", "absent", "--default", "x"], ["kv", "ls"],
                     ["queue", "stat", "jobs"], ["queue", "pop", "empty"], ["store", "export"],
                     ["kv", "put", "key", "x", "--strict"], ["kv", "del", "key", "--strict"],
                     ["queue", "push", "jobs", "x", "--strict"]):
        assert_one_line(host.ctl(*question, *soon), 1, "waiting for 's1', 's2'")

    stale = host.ctl("kv", "get", "key", "--stale")
    assert stale.stdout == b"old"
    assert_one_line(stale, 0, "provisional")
    assert_one_line(host.ctl("kv", "get", "absent", "--stale", "--default", "x"), 1, "no such key", "provisional")
    status = host.ctl("store", "status")
    assert_one_line(status, 1, "s1, s2")
    assert b"unreadable" in status.stdout and b"100% of the ring" in status.stdout
    assert host.status()["store"]["unreadable"] > 0 and host.status()["store"]["awaited"] == ["s1", "s2"]

    for question in (["kv", "put", "key", "new"], ["kv", "get", "key"], ["queue", "push", "jobs", "second"],
                     ["queue", "pop", "jobs"]):
        result = host.ctl("--json", *question)
        assert_one_line(result, 0, "provisional")
        assert json.loads(result.stdout)["provisional"] is True

    assert json.loads(host.ctl("--json", "store", "status").stdout)["provisional_writes"] == 2

    lost[0].start("--role", "super").ready()
    assert host.json("kv", "get", "key", "--strict") == [{"provisional": False, "text": "new"}]
    wait_for(lambda: host.ctl("store", "status").returncode == 0)
    assert host.output("queue", "pop", "jobs", "--all") == b"second\n"


def test_after_a_while_answers_are_marked_until_the_hosts_are_forgotten(network):
    host, *_ = lose_majority(network, "--set", "store.alone_after=1s")
    assert host.json("kv", "get", "key") == [{"provisional": True, "text": "old"}]
    assert_one_line(host.ctl("kv", "get", "key", "--strict", "--timeout", "1s"), 1, "waiting for")
    wait_for(lambda: host.json("store", "status")[0]["conditions"]["provisional"]["share"] == pytest.approx(1))
    assert_one_line(host.ctl("store", "forget", "nobody"), 1, "'nobody'")
    assert_one_line(host.ctl("store", "forget", "s0"), 1, "is running")
    assert_one_line(host.ctl("store", "export", "--timeout", "1s"), 1, "waiting for")
    assert_one_line(host.ctl("store", "export", "--stale"), 0, "provisional")
    assert host.output("store", "forget", "S1").endswith(b"it still waits for s2\n")
    assert host.json("kv", "get", "key")[0]["provisional"] is True
    host.output("store", "forget", "s2")
    assert host.json("kv", "get", "key") == [{"provisional": False, "text": "old"}]
    (status,) = host.json("store", "status")
    assert (status["keys"], status["jobs"], status["awaited"]) == (1, 1, [])
    assert [each["name"] for each in status["holders"]] == ["s0", "s3", "s4"]


def test_a_lone_survivor_still_gives_stale_answers(network):
    supers, _ = network.grow(3)
    supers[0].output("queue", "push", "jobs", "job")
    wait_for(lambda: all(len(each["holders"]) == 3 for each in supers[0].json("store", "status")[0]["ranges"]))
    stop_together(supers[1:], signal.SIGKILL)
    assert_one_line(supers[0].ctl("queue", "stat", "jobs", "--timeout", "1s"), 1, "no majority")
    assert supers[0].json("queue", "stat", "jobs", "--stale")[0].items() >= {"ready": 1, "provisional": True}.items()


def test_a_backup_under_steady_writes_keeps_values_expiry_and_the_order_of_jobs(network):
    _, (source,) = network.grow(4, 1)
    values = {f"key{i}": bytes(range(256)) * i for i in range(100)}
    in_parallel(lambda key: source.output("kv", "put", key, stdin=values[key]), values)
    jobs = b"".join(b"%d\n" % i for i in range(5000))
    source.output("queue", "push", "jobs", "--lines", stdin=jobs)
    source.output("kv", "put", "lasting", "x", "--ttl", "1h")
    done = threading.Event()

    def write():
        for i in range(100_000):
            if done.is_set():
                return
            source.output("queue", "push", "busy", "--lines", stdin=b"job\n" * 500)
            source.output("kv", "put", f"busy{i}", "x")

    writer = threading.Thread(target=write)
    writer.start()
    wait_for(lambda: source.ctl("kv", "get", "busy3").returncode == 0)
    source.output("kv", "put", "brief", "x", "--ttl", "5s")
    try:
        backup = source.output("store", "export")
    finally:
        done.set()
        writer.join()

    target = other_network(network, "target")
    for _ in range(2):
        assert target.output("store", "import", stdin=backup).startswith(b"imported ")
    assert in_parallel(lambda key: target.output("kv", "get", key), values) == list(values.values())
    assert target.output("queue", "pop", "jobs", "--all") == jobs
    wait_for(lambda: b"no such key" in target.ctl("kv", "get", "brief").stderr)
    assert target.output("kv", "get", "lasting") == b"x"


def test_a_backup_streams_in_bounded_memory(network, lone):
    for i in range(150):
        lone.output("kv", "put", f"key{i}", stdin=bytes([i]) * MIB)
    target = other_network(network, "target")
    before = [each.peak_memory() for each in (lone, target)]
    # With less address space for their data than the backup has bytes.
    capped = [] if SANITIZED else ["prlimit", f"--data={100 * MIB}"]
    commands = [[*capped, lone.bin / "chordctl", "--socket", each.socket, "store", verb]
                for each, verb in [(lone, "export"), (target, "import")]]
    exporter = network.spawn(commands[0], stdout=subprocess.PIPE)
    importer = network.spawn(commands[1], stdin=exporter.stdout, stdout=subprocess.PIPE)
    assert importer.stdout.read() == b"imported 150 keys and 0 jobs\n"
    assert (exporter.wait(30), importer.wait(30)) == (0, 0)
    assert target.output("kv", "get", "key149") == bytes([149]) * MIB
    assert SANITIZED or max(each.peak_memory() - old for each, old in zip((lone, target), before)) < 40 * MIB


def with_checksums(first_line, *blocks):
    """A backup, made as docs/operations.md describes it."""
    checksum = hashlib.sha256(first_line).digest()[:16]
    parts = [first_line]
    for block in (*blocks, b""):
        checksum = hashlib.sha256(checksum + block).digest()[:16]
        parts += [len(block).to_bytes(4), block, checksum]
    return b"".join(parts)


def test_a_faulty_backup_is_named_with_what_was_imported(network, lone):
    for i in range(4):
        lone.output("kv", "put", f"key{i}", stdin=b"x" * MIB)
    backup = lone.output("store", "export")
    target = other_network(network, "target")
    nothing = "imported before that: 0 keys and 0 jobs"
    flipped = backup[:-MIB // 2] + b"y" + backup[-MIB // 2 + 1:]
    for faulty, *words in [
        (b"", "empty", nothing),
        (b"key=value\n", "no backup", nothing),
        (backup[:8], "cut short", nothing),
        (backup.replace(b"\n", b"\r\n"), "line breaks", nothing),
        (with_checksums(b"chordd-store 2\n"), "later version", nothing),
        (with_checksums(b"chordd-store 1\n", b"\xff\xff"), "malformed", nothing),
        (backup[:-MIB // 2], "cut short", "imported before that: 3 keys"),
        (flipped, "damaged", "imported before that: 3 keys"),
    ]:
        assert_one_line(target.ctl("store", "import", stdin=faulty), 1, *words)
    assert len(target.json("kv", "ls")) == 3
    assert_one_line(target.ctl("store", "import", stdin=backup[:-20]), 1, "cut short", "4 keys")
    assert_one_line(target.ctl("store", "import", stdin=backup * 2), 1, "more follows", "4 keys")
    empty = with_checksums(b"chordd-store 1\n")
    assert target.output("store", "import", stdin=empty) == b"imported 0 keys and 0 jobs\n"
    with open("/dev/full", "wb") as full:
        exporter = lone.spawn("store", "export", stdout=full, stderr=subprocess.PIPE)
        assert b"cannot write" in exporter.stderr.read() and exporter.wait(30) == 1
