"""A daemon that is short of something says so once, stays calm, and recovers. test_middleware.py fills its disk."""

import resource
import socket
import time
from pathlib import Path

import pytest
from harness import SANITIZED, assert_one_line, frame, wait_for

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
    edge.ctl("send", "s0", "--lines", "--timeout", "2s", stdin=(b"x" * 10_000 + b"\n") * 4000)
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
