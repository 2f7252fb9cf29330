"""Past a limit of docs/limits.md comes a quick and clear refusal, from a daemon whose memory is capped."""

import resource
import subprocess

import pytest
from harness import BIN, SANITIZED, assert_one_line, frame, wait_for

MIB = 1 << 20
resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)


@pytest.fixture
def hub(network):
    daemon = network.start("hub", "super", None, "--set", "limits.edge_peers=1", "--set", "store.quota=1MiB",
                           "--set", "limits.names=3")
    daemon.ready()
    if not SANITIZED:
        daemon.limit(resource.RLIMIT_DATA, daemon.usage("VmData") * 1024 + 96 * MIB)
    yield daemon
    assert daemon.ready()["connected"]
    assert "memory" not in daemon.log()


def capped(daemon, *arguments, stdin=subprocess.DEVNULL):
    """A refusal must come long before the command's own timeout, and without reading all of an endless input."""
    cap = [] if SANITIZED else ["prlimit", f"--data={128 * MIB}"]
    command = [*cap, BIN / "chordctl", "--socket", daemon.socket, "--timeout", "5m", *arguments]
    return subprocess.run(command, stdin=stdin, capture_output=True, timeout=30)


def names(count):
    return ",".join(f"n{number}" for number in range(count))


def read_to_the_end(connection):
    try:
        return b"".join(iter(lambda: connection.recv(65536), b""))
    except ConnectionResetError:
        return b""


def test_an_endless_payload_is_refused(hub):
    for command in (["send", "hub"], ["send", "hub", "--lines"], ["broadcast"], ["pub", "t"], ["request", "hub"],
                    ["kv", "put", "k"], ["queue", "push", "q"], ["queue", "push", "q", "--lines"]):
        with open("/dev/zero", "rb") as endless:
            assert_one_line(capped(hub, *command, stdin=endless), 1, "too large", "1MiB")


def test_addresses_to_join_through_are_counted(hub):
    *allowed, one_more = [f"{hub.address.split(':')[0]}:{port}" for port in range(8000, 8065)]
    for address in [*allowed, allowed[0]]:
        # So short a timeout may end before the daemon has been asked. Its own answer names the address.
        wait_for(lambda: address.encode() in hub.ctl("join", address, "--timeout", "20ms").stderr)
    assert_one_line(hub.ctl("join", one_more), 1, "64 other addresses")


def test_counts_and_lengths_are_refused_by_name(hub):
    assert_one_line(capped(hub, "send", names(8193), "x"), 1, "8192")
    assert_one_line(capped(hub, "send", "--reliable", names(1025), "x"), 1, "1024")
    assert_one_line(capped(hub, "pipe", "connect", names(1025)), 1, "1024")
    for key, status, words in [("k" * 4097, 1, "4096 bytes"), ("", 2, "empty")]:
        for command in (["kv", "put", key, "x"], ["send", "--key", key, "x"], ["trace", "--key", key]):
            assert_one_line(capped(hub, *command), status, words)
    assert_one_line(capped(hub, "queue", "push", "q", "x", "--tries", "1000001"), 2, "1000000")
    assert_one_line(capped(hub, "kv", "put", "k", "x", "--ttl", "3651d"), 2, "ten years")
    for command in (["rename"], ["queue", "stat"], ["recv", "--channel"]):
        assert_one_line(capped(hub, *command, "n" * 65), 2, "64 bytes")
    assert_one_line(capped(hub, "sub", "n" * 256), 2, "255 bytes")
    hub.output("kv", "put", "k" * 4096, "x", "--ttl", "3650d")


def test_a_file_that_never_ends_is_refused():
    cap = [] if SANITIZED else ["prlimit", f"--data={128 * MIB}"]
    for command in (["chordd", "--config", "/dev/zero"], ["chordd", "--check-config", "--network-key", "/dev/zero"],
                    ["chord-sim", "/dev/zero"]):
        done = subprocess.run([*cap, BIN / command[0], *command[1:]], capture_output=True, timeout=30)
        assert_one_line(done, 2, "larger than")


def test_full_tables_refuse_and_say_which(hub, network):
    assert_one_line(hub.ctl("kv", "put", "k", stdin=bytes(MIB)), 1, "store.quota")
    network.start("first", "edge", hub).ready()
    second = network.start("second", "edge", hub)
    wait_for(lambda: hub.counter("entries_refused") > 0)
    assert_one_line(second.ctl("status", "--wait", "--timeout", "1s"), 1, "super peer")
    # The third entry is the hub's own watch for peers of release 0.1.
    for topic in "ab":
        hub.listen(topic, command="sub")
    assert_one_line(capped(hub, "sub", "d"), 1, "no room")


def test_a_frame_that_is_too_large_ends_its_connection_before_it_has_come(hub):
    with hub.connect_locally() as program:
        program.sendall((9 * MIB + 1).to_bytes(4, "big"))
        assert read_to_the_end(program) == b""


def test_a_program_too_many_is_told_so(hub):
    programs = [hub.connect_locally() for _ in range(4096)]
    assert_one_line(capped(hub, "status"), 1, "4096 connections")
    programs.pop().close()
    wait_for(lambda: hub.ctl("status").returncode == 0)
    # A listener of this kind takes a second connection.
    wait_for(lambda: b"4096 connections" in capped(hub, "reply", "--", "cat").stderr)
    programs.clear()
    wait_for(lambda: hub.ctl("status").returncode == 0)


def test_a_program_that_never_reads_its_answers_is_no_longer_read(hub):
    status = frame(b"\x08\x01\x22\x00")
    with hub.connect_locally() as program, pytest.raises(TimeoutError):
        program.settimeout(2)
        for _ in range(1000):
            program.sendall(status * 10_000)


def test_connections_that_never_finish_their_handshake_keep_no_member_out(hub, network):
    idle = [hub.connect() for _ in range(1500)]
    assert network.start("member", "edge", hub).ready()["connected"]
    assert read_to_the_end(idle[0]) == b""
    assert hub.descriptors() < 1100


def test_a_handshake_has_a_deadline(network):
    daemon = network.start("hub", "super", None, "--set", "link.handshake=1s")
    daemon.ready()
    assert read_to_the_end(daemon.connect()) == b""
