"""A daemon that is short of something says so once, stays calm, and recovers. test_middleware.py fills its disk."""

import http.client
import resource
import signal
import socket
import sqlite3
import time
from contextlib import closing, suppress
from pathlib import Path

import pytest
from harness import SANITIZED, Daemon, assert_one_line, frame, in_parallel, wait_for

MIB = 1 << 20
needs_a_cap_on_memory = pytest.mark.skipif(SANITIZED, reason="a sanitizer cannot work under a cap on memory")
takes_every_descriptor = pytest.mark.skipif(SANITIZED, reason="UBSan opens a pipe to check a pointer")


def assert_calm(daemon, complaint):
    def cpu_ticks():
        return sum(map(int, Path(f"/proc/{daemon.process.pid}/stat").read_text().split()[13:15]))

    wait_for(lambda: complaint in daemon.log())
    before = cpu_ticks()
    time.sleep(2)
    assert cpu_ticks() - before < 40, "a loop that spins would take up to 200"
    assert daemon.log().count(complaint) == 1, daemon.log()


@takes_every_descriptor
def test_without_descriptors_it_keeps_its_links_and_takes_new_ones_later(network):
    (hub,), (edge,) = network.grow(1, 1)
    listener = hub.listen("--count", "1")
    before = hub.limit(resource.RLIMIT_NOFILE, 3)
    late = network.start("late", "edge", hub)
    assert_calm(hub, "cannot accept connections for now")
    edge.output("send", "s0", "still here")
    assert listener.stdout.readline() == b"still here\n"
    hub.limit(resource.RLIMIT_NOFILE, before)
    assert late.ready()["super_peer"] == "s0"


@takes_every_descriptor
def test_without_descriptors_it_dials_later(network):
    hub = network.prepare("hub")
    edge = network.start("edge", "edge", hub)
    wait_for(lambda: "cannot join through" in edge.log())
    before = edge.limit(resource.RLIMIT_NOFILE, 3)
    network.launch(hub, "super").ready()
    assert_calm(edge, "cannot open connections for now: Too many open files")
    edge.limit(resource.RLIMIT_NOFILE, before)
    assert edge.ready()["connected"]


def lowest_free_descriptor(daemon):
    """A thread saves the state, perhaps first when the daemon is ready, and holds a journal while it does."""

    def taken_between_saves():
        with suppress(FileNotFoundError):
            if (daemon.state / "state.db").stat().st_size == 0:
                return None
            files = {int(each.name): each.readlink().name for each in Path(f"/proc/{daemon.process.pid}/fd").iterdir()}
            return None if any(name.startswith("state.db-journal") for name in files.values()) else set(files)

    taken = wait_for(taken_between_saves)
    return min(set(range(len(taken) + 1)) - taken)


@takes_every_descriptor
@pytest.mark.parametrize("spare", [1, 2])
def test_a_first_http_request_may_take_the_last_descriptor(network, spare):
    hub = network.prepare("hub")
    address = hub.address.replace("7471", "7481")
    network.launch(hub, "super", None, "--http", address).ready()

    def metrics():
        connection = http.client.HTTPConnection(address, timeout=30)
        connection.request("GET", "/metrics")
        return connection.getresponse().read()

    wait_for(lambda: len([each for each in Path(f"/proc/{hub.process.pid}/net/unix").read_text().splitlines()
                          if each.endswith(str(hub.socket))]) == 1)
    before = hub.limit(resource.RLIMIT_NOFILE, lowest_free_descriptor(hub) + spare)
    assert b"Too many open files" in metrics()
    hub.limit(resource.RLIMIT_NOFILE, before)
    assert b"\nchordd_ready 1\n" in metrics()
    # A save that met the shortage counts as a problem until it has been tried again.
    wait_for(lambda: b"\nchordd_problem 0\n" in metrics())


@takes_every_descriptor
def test_without_descriptors_it_still_feeds_the_watchdog(network):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as supervisor:
        supervisor.bind(path := str(network.directory / "notify"))
        supervisor.settimeout(10)
        lone = network.prepare("lone", prefix=["env", f"NOTIFY_SOCKET={path}", "WATCHDOG_USEC=150000"])
        network.launch(lone, "super")
        assert supervisor.recv(1000) == b"READY=1"
        lone.limit(resource.RLIMIT_NOFILE, 3)
        # More than the socket can have held from before.
        assert [supervisor.recv(1000) for _ in range(30)][-1] == b"WATCHDOG=1"


@pytest.mark.skipif(SANITIZED, reason="a sanitizer needs descriptors and memory of its own")
@pytest.mark.parametrize("lacking, spare", [("descriptors", 0), ("descriptors", 2), ("descriptors", 5), ("threads", 1),
                                            ("threads", 12)])
def test_a_first_hole_is_punched_later_if_the_system_is_short(lab, lacking, spare):
    lab.start(lab.host("198.18.0.1"), "hub", "super").ready()
    left, right = [lab.start(lab.behind(lab.host(f"198.18.0.{20 + i}")), name, "auto", "198.18.0.1")
                   for i, name in enumerate(["left", "right"])]
    in_parallel(Daemon.ready, [left, right])
    wait_for(lambda: left.status()["nat"]["udp"] and right.status()["nat"]["udp"])
    if lacking == "descriptors":
        right.limit(resource.RLIMIT_NOFILE, lowest_free_descriptor(right) + spare)
    else:
        right.limit(resource.RLIMIT_DATA, right.usage("VmData") * 1024 + spare * MIB)
    for _ in range(40):
        left.output("ping", "right")
        time.sleep(0.05)
    assert right.process.poll() is None


def test_on_a_full_disk_it_starts_serves_reads_and_writes_later(lab):
    site = lab.host("198.18.0.1")
    disk = lab.network.directory / "disk"
    disk.mkdir()
    site.mount_tmpfs(disk)
    hub = lab.network.prepare("hub", ":7470", site.enter)
    hub.state = disk / "state"
    lab.network.launch(hub, "super").ready()
    hub.output("kv", "put", "k", "v")
    hub.stop()
    site.run("sh", "-c", f"cat /dev/zero > {disk}/filler || true")

    newcomer = lab.network.prepare("newcomer", ":7472", site.enter)
    newcomer.state = disk / "other"
    assert lab.network.launch(newcomer, "super").process.wait(30) == 1, "systemd does not retry after 2"

    hub.start().ready()
    assert hub.output("kv", "get", "k") == b"v"
    listener = hub.listen("--count", 1)
    hub.output("send", "hub", "hello")
    assert listener.stdout.read() == b"hello\n"
    assert_one_line(hub.ctl("kv", "put", "k", "w"), 1, "disk")
    assert "disk" in hub.status()["problem"]
    site.run("rm", disk / "filler")
    wait_for(lambda: hub.status()["problem"] is None)
    hub.output("kv", "put", "k", "w")


def test_a_database_that_it_may_not_write_is_named_and_used_once_it_may(lab):
    # In a user namespace with no mapping, even root is bound by a file's mode.
    hub = lab.start(lab.host("198.18.0.1"), "hub", "super", wrapper=["unshare", "--user"])
    hub.ready()
    hub.output("kv", "put", "k", "v")
    hub.stop(signal.SIGKILL)
    (hub.state / "data.db").chmod(0o400)
    assert "data.db" in hub.start().ready()["problem"]
    assert hub.output("kv", "get", "k") == b"v"
    assert_one_line(hub.ctl("kv", "put", "k", "w"), 1, "data.db")
    (hub.state / "data.db").chmod(0o600)
    wait_for(lambda: hub.ctl("kv", "put", "k", "w").returncode == 0)
    assert hub.output("kv", "get", "k") == b"w"
    # Unless the daemon holds its lock, another reader takes itself for the last, and removes the journal.
    with closing(sqlite3.connect(hub.state / "data.db")) as other:
        other.execute("SELECT count(*) FROM records")
    assert (hub.state / "data.db-wal").exists()


def test_strangers_cannot_take_the_last_descriptors(network):
    hub = network.start("hub")
    hub.ready()
    hub.limit(resource.RLIMIT_NOFILE, 64)
    idle = [hub.connect() for _ in range(200)]
    assert network.start("member", "edge", hub).ready()["connected"]
    assert "cannot accept" not in hub.log() and len(idle) > hub.descriptors()


def test_without_a_free_port_it_dials_later(lab):
    near, far = lab.host("198.18.0.1"), lab.host("198.18.0.2")
    ports = "/proc/sys/net/ipv4/ip_local_"
    near.run("sh", "-c", f"echo 1024-65535 > {ports}reserved_ports")
    lab.start(far, "hub", "super").ready()
    edge = lab.start(near, "edge", "edge", far.host)
    assert_calm(edge, "cannot open connections for now: this host has no free port")
    near.run("sh", "-c", f"echo > {ports}reserved_ports")
    assert edge.ready()["connected"]


def test_without_its_udp_port_it_answers_stun_later(network):
    hub = network.prepare("hub")
    host, port = hub.address.split(":")
    with socket.socket(type=socket.SOCK_DGRAM) as squatter:
        squatter.bind((host, int(port)))
        network.launch(hub, "super").ready()
        assert_calm(hub, "not answering STUN for now")
    with socket.socket(type=socket.SOCK_DGRAM) as client:
        question = b"\0\1\0\0\x21\x12\xa4\x42" + bytes(12)
        wait_for(lambda: client.sendto(question, (host, int(port))) and hub.counter("stun_answered") > 0)


@needs_a_cap_on_memory
def test_without_threads_it_refuses_writes_and_takes_them_later(network):
    hub = network.start("hub")
    hub.ready()
    # Too little for a thread's stack. RLIMIT_NPROC would not bind root.
    before = hub.limit(resource.RLIMIT_DATA, hub.usage("VmData") * 1024 + MIB)
    for _ in range(3):
        assert_one_line(hub.ctl("kv", "put", "k", "v"), 1, "cannot start a thread")
    assert_calm(hub, "cannot start a thread")
    hub.limit(resource.RLIMIT_DATA, before)
    hub.output("kv", "put", "k", "v")


@needs_a_cap_on_memory
def test_without_memory_it_refuses_data_and_takes_it_later(network):
    (hub,), (edge,) = network.grow(1, 1)
    # What is left of the reserve of 64 MiB under this cap is too little for a new one.
    before = hub.limit(resource.RLIMIT_DATA, hub.usage("VmData") * 1024 - 60 * MIB)
    edge.ctl("send", "s0", "--lines", "--timeout", "1s", stdin=b"x" * 500_000 + b"\n")
    assert_calm(hub, "memory has run out")
    assert_one_line(hub.ctl("send", "e0", "x"), 1, "short of memory")
    assert edge.json("ping", "s0")[0]["hops"] == 1
    hub.limit(resource.RLIMIT_DATA, before)
    wait_for(lambda: hub.ctl("kv", "put", "k", "v").returncode == 0)


@needs_a_cap_on_memory
def test_it_outlasts_programs_that_use_up_its_memory(network):
    (hub,), (edge,) = network.grow(1, 1)
    hub.limit(resource.RLIMIT_DATA, hub.usage("VmData") * 1024 + 8 * MIB)
    stalled = [hub.connect_locally() for _ in range(3)]
    for program in stalled:
        program.sendall(frame(b"\x08\x01\x5a\x00"))
        assert program.recv(100)

    def has_run_out():
        edge.ctl("send", "s0", "--lines", "--timeout", "2s", stdin=(b"x" * 1000 + b"\n") * 40_000)
        return "memory has run out" in hub.log()

    wait_for(has_run_out)
    assert_calm(hub, "memory has run out")
    assert edge.json("ping", "s0")[0]["hops"] == 1
    stalled.clear()
    wait_for(lambda: hub.ctl("kv", "put", "k", "v").returncode == 0)


@pytest.mark.skipif(SANITIZED, reason="a sanitizer has its own heap")
def test_it_gives_the_memory_of_a_burst_back(network):
    (hub,), (edge,) = network.grow(1, 1)
    before = hub.usage("RssAnon")
    with hub.connect_locally() as stalled:
        stalled.sendall(frame(b"\x08\x01\x5a\x00"))
        assert stalled.recv(100)
        edge.ctl("send", "s0", "--lines", "--timeout", "2s", stdin=(b"x" * 10_000 + b"\n") * 1000)
        assert hub.usage("RssAnon") > before + 3072
    wait_for(lambda: hub.usage("RssAnon") < before + 1024)


def test_an_idle_daemon_hardly_wakes(network):
    (hub,), (edge,) = network.grow(1, 1)
    before = edge.usage("voluntary_ctxt_switches")
    time.sleep(3)
    assert edge.usage("voluntary_ctxt_switches") - before < 60
