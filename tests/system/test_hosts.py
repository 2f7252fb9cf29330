"""Real daemons on awkward hosts and networks: cloned disks, private sites, slow links and narrow paths."""

import re
import shutil
import signal
import socket
import sqlite3
import struct
import subprocess
from pathlib import Path

import pytest
from harness import BIN, ROOT, assert_one_line, is_one_ring, wait_for
from lab import Site

STUN_COOKIE = b"\x21\x12\xa4\x42"


def start_clone(network, original, name, role, via):
    clone = network.prepare(name)
    shutil.copytree(original.state, clone.state)
    return network.launch(clone, role, via)


def problem_of(daemon):
    wait_for(lambda: daemon.ctl("status").stdout)
    return wait_for(lambda: daemon.status()["problem"], 60)


@pytest.mark.parametrize("first, second, name", [("super", "super", "pi2"), ("edge", "edge", "pi2"),
                                                 ("super", "edge", "pi1"), ("edge", "super", "pi1")])
def test_a_clone_stays_out_and_says_how_to_get_an_identity(network, first, second, name):
    (s0, s1), _ = network.grow(2)
    original = network.start("pi1", first, s0)
    original.ready()
    listener = original.listen("--count", 1)
    clone = start_clone(network, original, name, second, s1)
    assert re.search("same identity as .pi1.*remove identity.key", problem_of(clone))
    assert clone.ctl("send", "--reliable", "pi1", "to itself", "--timeout", "1s").returncode == 1
    s1.output("send", "pi1", "undisturbed")
    assert listener.stdout.read() == b"undisturbed\n"
    assert original.status()["problem"] is None and "lost" not in original.log()

    clone.stop()
    for file in [clone.state / "identity.key", clone.state / "state.db", *clone.state.glob("data.db*")]:
        file.unlink()
    clone.name = "pi3"
    assert network.launch(clone, second, s1).ready()["problem"] is None


def test_a_peer_that_has_moved_is_no_clone(network):
    (s0, s1), _ = network.grow(2)
    before = network.start("pi1", "edge", s0)
    before.ready()
    # Its links stay open and silent, as after a loss of power.
    before.process.send_signal(signal.SIGSTOP)
    after = start_clone(network, before, "pi1", "edge", s1)
    assert after.ready()["problem"] is None
    listener = after.listen("--count", 1)
    s0.output("send", "pi1", "moved")
    assert listener.stdout.read() == b"moved\n"


def test_a_public_host_that_joins_a_private_ring_ends_as_an_edge_peer(lab):
    router = lab.host("198.18.0.1")
    router.ip("link add lan type bridge", "address add 192.168.1.1/24 dev lan", "link set lan up")
    router.run("sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward")
    router.nft("""table ip router {
        chain leave { type nat hook postrouting priority 100; oifname "out" masquerade; }
        chain arrive { type nat hook prerouting priority -100; iifname "out" tcp dport 7470 dnat to 192.168.1.2; }
    }""")
    # The ring wants more super peers than it has, so it promotes whoever can be dialled.
    eager = ["--set", "spsa.min_super_peers=8"]
    ring = []
    for i in range(3):
        site = Site(lab.network, lab.internet)
        router.ip(f"link add in{i} type veth peer name out netns {site.pid}", f"link set in{i} master lan up")
        site.take("out", f"192.168.1.{i + 2}")
        site.ip("route add default via 192.168.1.1")
        ring.append(lab.start(site, f"h{i}", "auto", i and "192.168.1.2", *eager))
        ring[-1].ready()
    wait_for(lambda: all(each.status()["role"] == "super" for each in ring) and is_one_ring(ring))

    # Two, since a place in the ring next to the forwarded host may work by luck.
    public = [lab.start(lab.host(f"198.18.0.{i + 2}"), f"public{i}", "auto", "198.18.0.1", *eager) for i in range(2)]
    for each in public:
        each.ready()
        wait_for(lambda: "private network" in each.status()["role_reason"])
        status = each.ready()
        assert (status["role"], status["problem"]) == ("edge", None)
        each.output("ping", "h2")
    assert is_one_ring(ring)


@pytest.mark.parametrize("buffer", ["50ms", "30s"])
def test_a_large_job_reaches_a_worker_on_a_slow_link_once(lab, buffer):
    hub = lab.start(lab.host("198.18.0.1"), "hub", "super")
    hub.ready()
    worker = lab.start(lab.host("198.18.0.2"), "worker", "edge", "198.18.0.1")
    worker.ready()
    lab.limit(worker.site, "256kbit", buffer)
    hub.output("queue", "push", "q", "--tries", 1, stdin=b"x" * 600_000)
    worker.listen("work", "q", "--results", "done", "--", "wc", "-c", command="queue")
    assert hub.output("queue", "pop", "done", "--wait", "--timeout", "90s").split() == [b"600000"]
    assert worker.counter("bytes_received") < 700_000
    assert_one_line(hub.ctl("queue", "pop", "q.dead"), 1, "empty")


@pytest.mark.parametrize("large_from", ["hub", "edge"])
def test_a_path_that_drops_large_packets_is_dialled_again_with_small_ones(lab, large_from):
    sites = {"hub": lab.host("198.18.0.1"), "edge": lab.host("198.18.0.2")}
    for site in sites.values():
        # Without that, the filter would see what a card sends as several packets as one.
        site.ip("link set out gso_max_segs 1")
        site.nft("table inet narrow { chain in { type filter hook input priority 0; meta length > 1324 drop; }; }")
    hub = lab.start(sites["hub"], "hub", "super")
    hub.ready()
    edge = lab.start(sites["edge"], "edge", "edge", "198.18.0.1")
    edge.ready()
    sender, receiver = (hub, edge) if large_from == "hub" else (edge, hub)
    listener = receiver.listen("--count", 2)
    for _ in range(2):
        sender.output("send", receiver.name, "x" * 4000, "--timeout", "40s")
    assert listener.stdout.read() == (b"x" * 4000 + b"\n") * 2
    assert sender.log().count("large packets are lost") == 1


def test_a_peer_that_refuses_writes_shows_a_problem(network):
    (first, second), _ = network.grow(2)
    first.output("kv", "put", "k", "v")
    assert first.status()["problem"] is None
    second.stop(signal.SIGKILL)
    assert problem_of(first)
    assert first.ctl("kv", "put", "k", "w", "--timeout", "1s").returncode == 1
    listener = first.listen("--count", 1)
    first.output("send", "s0", "messages go on", "--no-wait")
    assert listener.stdout.read() == b"messages go on\n"
    second.start().ready()
    wait_for(lambda: first.status()["problem"] is None)


def test_a_founder_offers_each_of_its_addresses(lab):
    founder = lab.start(lab.host("198.18.0.1", "198.18.7.1", "192.168.9.1"), "founder")
    founder.ready()
    assert set(re.findall(r"--join ([\d.]+)", founder.log())) == {"198.18.0.1", "198.18.7.1", "192.168.9.1"}


@pytest.mark.parametrize("daemon_has, client_has", [("XDG_RUNTIME_DIR=/run/user/1000", ""),
                                                    ("", "XDG_RUNTIME_DIR=/run/user/1000")])
def test_a_client_finds_a_daemon_that_was_started_in_another_way(lab, daemon_has, client_has):
    site = lab.host("198.18.0.1")
    site.mount_tmpfs("/run")
    site.run("mkdir", "-p", "/run/user/1000")
    user = [*site.enter, "unshare", "--map-user=1000", "--map-group=1000", "env", "-i", f"HOME={lab.network.directory}"]
    daemon = lab.network.spawn([*user, *daemon_has.split(), BIN / "chordd", "--name", "mine"], stderr=subprocess.PIPE)
    assert any(b"founded" in line for line in daemon.stderr)
    found = subprocess.run([*user, *client_has.split(), BIN / "chordctl", "status"], capture_output=True, timeout=60)
    assert b"mine" in found.stdout, found.stderr


def test_stun_is_answered_on_an_interface_without_the_default_route(lab):
    server = lab.host("198.18.0.1")
    router = lab.host("198.18.0.2")
    router.ip(f"link add side type veth peer name second netns {server.pid}")
    router.take("side", "198.18.5.2")
    server.take("second", "198.18.5.1")
    server.ip("route add default via 198.18.0.2")
    client = lab.behind(router, "accept")
    for site in (server, router):
        site.run("sh", "-c", "for each in /proc/sys/net/ipv4/conf/*; do echo 0 > $each/rp_filter; done")
    router.nft("flush ruleset")
    # Else the router would answer for the client, on the wrong interface too.
    server.run("sh", "-c", "echo 1 > /proc/sys/net/ipv4/conf/all/arp_ignore")
    lab.start(server, "hub", "super").ready()
    asked = client.run("timeout", "20", "turnutils_stunclient", "-p", "7470", "198.18.5.1")
    assert f"reflexive addr: {client.host}:" in asked


def test_stun_refuses_an_attribute_that_it_must_understand_and_does_not(network):
    hub = network.start("hub", "super")
    hub.ready()
    host, port = hub.address.split(":")
    with socket.socket(type=socket.SOCK_DGRAM) as client:
        client.settimeout(30)

        def answer_to(attribute):
            client.sendto(b"\0\1\0\x08" + STUN_COOKIE + bytes(12) + struct.pack(">HHI", attribute, 4, 0),
                          (host, int(port)))
            return client.recv(200)

        refusal = answer_to(0x7777)
        assert refusal[:2] == b"\1\x11" and b"\0\0\4\x14" in refusal and b"\x77\x77" in refusal[20:]
        assert answer_to(0x8777)[:2] == b"\1\1"


def test_a_nat_is_seen_where_any_address_can_be_bound(lab):
    lab.start(lab.host("198.18.0.1"), "hub", "super").ready()
    site = lab.behind(lab.host("198.18.0.2"))
    site.run("sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_nonlocal_bind")
    edge = lab.start(site, "edge", "auto", "198.18.0.1")
    edge.ready()
    wait_for(lambda: edge.status()["nat"]["udp"])
    assert edge.status()["nat"]["mapping"] != "none"


def test_the_daemon_sleeps_on_a_clock_that_runs_during_suspend(network):
    hub = network.start("hub")
    hub.ready()
    boot_time = "clockid: 7\n"
    descriptors = Path(f"/proc/{hub.process.pid}/fdinfo").iterdir()
    assert any(boot_time in each.read_text() for each in sorted(descriptors, key=lambda each: int(each.name)))


def test_the_documented_copy_of_a_database_finishes_under_writes(network):
    hub = network.start("hub")
    hub.ready()
    for i in range(20):
        hub.output("kv", "put", f"k{i}", stdin=b"x" * 1_000_000)
    writer = network.spawn(["sh", "-c", 'for i in $(seq 5000); do echo; "$0" --socket "$1" kv put busy $i; done',
                            BIN / "chordctl", hub.socket], stdout=subprocess.PIPE)
    writer.stdout.read(3)
    statement = re.search(r'data\.db "(VACUUM INTO [^"]+)"', (ROOT / "docs/operations.md").read_text()).group(1)
    sqlite3.connect(hub.state / "data.db").execute(statement.replace("/var/lib/chordd", str(hub.state)))
    assert writer.poll() is None
    writer.kill()
    hub.stop()
    for each in hub.state.glob("data.db*"):
        each.unlink()
    (hub.state / "backup.db").rename(hub.state / "data.db")
    hub.start().ready()
    assert hub.output("kv", "get", "k19", "--stale") == b"x" * 1_000_000
