"""Real daemons behind real NAT, in the lab of lab.py. scripts/nat-lab runs this file alone."""

import socket
import subprocess
import threading

import pytest
from harness import Daemon, in_parallel, is_one_ring, wait_for
from lab import TOOLS

BOOTSTRAP = "198.18.0.1"
SYMMETRIC = "masquerade fully-random"
NO_UDP = "table inet quiet { chain in { type filter hook input priority 0; meta l4proto udp drop; }; }"
SERVERS = {
    "coturn": "turnserver -n --stun-only -L 198.18.0.8 -L 198.18.0.9 --no-tcp --no-tls --no-dtls --no-cli"
              " --log-file stdout --pidfile turn.pid --userdb turn.db",
    "stund": "stund -h 198.18.0.8 -a 198.18.0.9",
}


def start_super_peers(lab, *arguments):
    supers = [lab.start(lab.host(f"198.18.0.{i + 1}"), f"s{i}", "super", i and BOOTSTRAP, *arguments) for i in range(2)]
    in_parallel(Daemon.ready, supers)
    wait_for(lambda: is_one_ring(supers))
    return supers


def start_stun_server(lab, kind):
    site = lab.host("198.18.0.8", "198.18.0.9")
    lab.network.spawn([*site.enter, *SERVERS[kind].split()], cwd=lab.network.directory, env=TOOLS,
                      stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    wait_for(lambda: "198.18.0.9:3479" in site.run("ss", "-uln"))


def start_pair(lab, masquerade="masquerade", *arguments, wrapper=()):
    pair = [lab.start(lab.behind(lab.host(f"198.18.0.{20 + i}"), masquerade), name, "auto", BOOTSTRAP, *arguments,
                      wrapper=wrapper) for i, name in enumerate(["left", "right"])]
    in_parallel(Daemon.ready, pair)
    return pair


class Chatter:
    """Fifty numbered lines a second, until `finish` checks that each has arrived once and in order."""

    def __init__(self, sender, receiver):
        self.receiver = receiver.listen()
        self.sender = sender.spawn("send", receiver.name, "--lines", "--timeout", "60s",
                                   stdin=subprocess.PIPE, bufsize=0)
        self.sent = 0
        self.received = []
        self.enough = threading.Event()
        self.writer = threading.Thread(target=self.write, daemon=True)
        self.writer.start()
        threading.Thread(target=lambda: self.received.extend(map(int, self.receiver.stdout)), daemon=True).start()

    def write(self):
        while self.sent < 10_000 and not self.enough.wait(0.02):
            self.sender.stdin.write(b"%d\n" % self.sent)
            self.sent += 1

    def await_more(self, lines):
        goal = self.sent + lines
        wait_for(lambda: len(self.received) >= goal)

    def finish(self):
        self.enough.set()
        self.writer.join()
        self.sender.stdin.close()
        assert self.sender.wait(60) == 0
        wait_for(lambda: len(self.received) >= self.sent)
        return self.received


def path(sender, receiver):
    return sender.json("ping", receiver.name)[0]["path"]


def total(daemons, counter):
    return sum(daemon.counter(counter) for daemon in daemons)


@pytest.mark.parametrize("server", ["coturn", "stund", "super peers"])
def test_each_kind_of_host_is_judged_correctly_and_reaches_every_other(lab, server):
    alone = server == "super peers"
    supers = start_super_peers(lab, "--set", f"nat.serve_stun={alone}")
    if not alone:
        start_stun_server(lab, server)
    hosts = {
        "open": (lab.host("198.18.0.20"), True, "none", "none"),
        "forwarded": (lab.behind(lab.host("198.18.0.21"), forward_port=(7470, 7470)),
                      True, "stable", "address_and_port"),
        "firewalled": (lab.firewalled("198.18.0.22"), False, "none", "address_and_port"),
        "masqueraded": (lab.behind(lab.host("198.18.0.23")), False, "stable", "address_and_port"),
        "symmetric": (lab.behind(lab.host("198.18.0.24"), SYMMETRIC), False, "symmetric", "address_and_port"),
        "double": (lab.behind(lab.behind(lab.host("198.18.0.25"))), False, "stable", "address_and_port"),
        "no-udp": (lab.behind(lab.host("198.18.0.26"), udp=False), False, "unknown", "unknown"),
    }
    # The ring wants more super peers than there are hosts, so every one that can be promoted is.
    flags = ["--set", "spsa.enabled=false", "--set", f"nat.serve_stun={alone}"]
    flags += [] if alone else ["--stun", "198.18.0.8"]
    daemons = [lab.start(site, name, "auto", BOOTSTRAP, *flags) for name, (site, *_) in hosts.items()]
    in_parallel(Daemon.ready, daemons)

    def findings(daemon):
        status = daemon.status()
        nat = status["nat"]
        return (status["role"], status["reachable"], status["public_address"],
                nat["mapping"], nat["filtering"], nat["udp"])

    for daemon, (site, reachable, mapping, filtering) in zip(daemons, hosts.values()):
        truth = ("super" if reachable else "edge", reachable, site.public, mapping, filtering, daemon.name != "no-udp")
        wait_for(lambda: findings(daemon)[5] is not None and (findings(daemon)[4] != "unknown" or not truth[5]))
        assert findings(daemon) == truth, daemon.name
    assert daemons[4].status()["nat"]["stun_server"].endswith(":7470" if alone else ":3478")
    assert b"symmetric: another public port for each destination" in daemons[4].output("status")
    wait_for(lambda: is_one_ring(supers + daemons[:2]))

    listeners = [daemon.listen("--count", len(daemons)) for daemon in daemons]
    in_parallel(lambda sender: [sender.output("send", other.name, sender.name) for other in daemons], daemons)
    for listener in listeners:
        assert sorted(listener.communicate(timeout=30)[0].decode().split()) == sorted(hosts)


def test_an_independent_client_gets_its_address_from_a_super_peer(lab):
    start_super_peers(lab)
    site = lab.behind(lab.host("198.18.0.20"))
    assert "reflexive addr: 198.18.0.20:" in site.run("turnutils_stunclient", "-p", "7470", BOOTSTRAP)


def test_a_flood_of_stun_questions_gets_few_and_small_answers(network):
    daemon = network.start("s0", "super")
    daemon.ready()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as client:
        host, port = daemon.address.split(":")
        client.connect((host, int(port)))
        client.settimeout(30)
        for batch in range(20):
            for i in range(50):
                client.send(b"\0\1\0\0\x21\x12\xa4\x42%012d" % (50 * batch + i))
            client.send(b"rubbish")
            wait_for(lambda: total([daemon], "stun_answered") + total([daemon], "stun_refused") >= 50 * batch + 50)
        assert len(client.recv(1000)) == 32
    assert daemon.counter("stun_answered") >= 100 and daemon.counter("stun_refused") >= 100


def test_masqueraded_peers_go_direct_and_back_without_the_programs_noticing(lab):
    supers = start_super_peers(lab)
    left, right = start_pair(lab)
    chatter = Chatter(left, right)
    wait_for(lambda: path(left, right) == path(right, left) == "direct", 5)
    assert [each["name"] for each in left.json("peers") if each["kind"] == "direct"] == ["right"]

    def spares_the_relay():
        relayed = total(supers, "frames_relayed")
        chatter.await_more(100)
        return total(supers, "frames_relayed") - relayed < 20

    # A daemon that is kept off the CPU for 100 ms looks like a lost packet, after which the relay serves for a while.
    wait_for(spares_the_relay)

    right.site.nft(NO_UDP)
    chatter.await_more(100)
    assert path(left, right) == "relayed"
    assert chatter.finish() == list(range(chatter.sent))


def test_bulk_takes_the_relay_rather_than_the_slower_punched_link(lab):
    supers = start_super_peers(lab)
    left, right = start_pair(lab)
    wait_for(lambda: path(left, right) == "direct")
    lines = b"".join(b"%099d\n" % i for i in range(300_000))
    with open(lab.network.directory / "got", "wb") as got:
        receiver = right.listen("--count", 300_000, stdout=got)
        left.output("send", "right", "--lines", stdin=lines)
        assert receiver.wait(60) == 0
    assert (lab.network.directory / "got").read_bytes() == lines
    assert total(supers, "bytes_sent") > len(lines) / 2
    wait_for(lambda: path(left, right) == "direct")


def test_a_reachable_edge_peer_is_dialled_by_tcp(lab):
    start_super_peers(lab)
    hidden = lab.start(lab.behind(lab.host("198.18.0.20"), SYMMETRIC, udp=False), "hidden", "auto", BOOTSTRAP)
    server = lab.start(lab.host("198.18.0.21"), "server", "edge", BOOTSTRAP)
    in_parallel(Daemon.ready, [hidden, server])
    wait_for(lambda: path(server, hidden) == "direct")
    assert "direct link to hidden, by TCP" in server.log()


def test_symmetric_peers_stay_relayed_and_try_once(lab):
    start_super_peers(lab)
    left, right = start_pair(lab, SYMMETRIC)
    chatter = Chatter(left, right)
    wait_for(lambda: left.counter("direct_failures") == 1)
    chatter.await_more(200)
    assert (path(left, right), left.counter("direct_attempts"), left.counter("bundles_resent")) == ("relayed", 1, 0)
    assert chatter.finish() == list(range(chatter.sent))


def test_a_stun_server_may_be_given_by_name(lab):
    start_super_peers(lab, "--set", "nat.serve_stun=false")
    start_stun_server(lab, "coturn")
    hosts = lab.network.directory / "hosts"
    hosts.write_text("198.18.0.8 stun.test\n")
    wrapper = ["unshare", "--mount", "sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"', hosts]
    left, right = start_pair(lab, "masquerade", "--stun", "stun.test", wrapper=wrapper)
    wait_for(lambda: path(left, right) == "direct")
    assert left.status()["nat"]["stun_server"] == "198.18.0.8:3478"


def test_with_a_silent_stun_server_messages_are_relayed(lab):
    start_super_peers(lab, "--set", "nat.serve_stun=false")
    left, right = start_pair(lab, "masquerade", "--stun", "198.18.0.8")
    chatter = Chatter(left, right)
    wait_for(lambda: left.counter("direct_attempts") == 1)
    chatter.await_more(100)
    assert (path(left, right), left.status()["nat"]["udp"]) == ("relayed", False)
    assert chatter.finish() == list(range(chatter.sent))


def test_an_ipv6_only_network_works(lab):
    supers = [lab.start(lab.host(f"2001:db8::{i + 1}"), f"s{i}", "super", i and "2001:db8::1") for i in range(3)]
    edges = [lab.start(lab.firewalled(f"2001:db8::2{i}"), f"e{i}", "auto", "2001:db8::2") for i in range(2)]
    in_parallel(Daemon.ready, supers + edges)
    wait_for(lambda: is_one_ring(supers))
    wait_for(lambda: path(*edges) == "direct")
    assert (edges[0].status()["public_address"], edges[0].status()["nat"]["mapping"]) == ("2001:db8::20", "none")


def test_ipv6_only_and_ipv4_only_peers_talk_through_dual_stack_super_peers(lab):
    supers = [lab.start(lab.host(f"198.18.0.{i}", f"2001:db8::{i}"), f"s{i}", "super", i > 1 and BOOTSTRAP)
              for i in (1, 2)]
    six = lab.start(lab.host("2001:db8::20"), "six", "auto", "2001:db8::1")
    four = lab.start(lab.host("198.18.0.21"), "four", "edge", BOOTSTRAP)
    in_parallel(Daemon.ready, [*supers, six, four])
    assert "the super peers dial each other by IPv4" in six.status()["role_reason"]
    chatter = Chatter(six, four)
    chatter.await_more(100)
    wait_for(lambda: "s2" in (six.status()["standby"], six.status()["super_peer"]))
    assert supers[0].stop() == 0
    chatter.await_more(100)
    assert sorted(chatter.finish()) == list(range(chatter.sent))


@pytest.mark.parametrize("role", ["edge", "super"])
def test_a_peer_whose_address_changes_carries_on(lab, role):
    supers = start_super_peers(lab)
    mover = lab.start(lab.host("198.18.0.20"), "mover", role, BOOTSTRAP)
    other = lab.start(lab.behind(lab.host("198.18.0.30")), "other", "auto", BOOTSTRAP)
    in_parallel(Daemon.ready, [mover, other])
    chatter = Chatter(other, mover)
    chatter.await_more(100)
    mover.site.ip("address del 198.18.0.20/24 dev out", "address add 198.18.0.21/24 dev out")
    chatter.await_more(100)
    wait_for(lambda: mover.status()["address"] == "198.18.0.21:7470")
    wait_for(lambda: mover.status()["public_address"] == "198.18.0.21")
    assert mover.status()["role"] == role
    if role == "super":
        wait_for(lambda: "198.18.0.21:7470" in [each["address"] for each in supers[0].json("ring")])
    assert sorted(chatter.finish()) == list(range(chatter.sent))


def test_only_an_address_that_works_gets_into_the_ring(lab):
    supers = start_super_peers(lab)
    several = lab.host("198.18.0.20")
    several.ip("link add idle type veth peer name end", "link set end up")
    several.take("idle", "198.19.0.1")
    mapped = [lab.behind(lab.host(f"198.18.0.{21 + i}"), forward_port=(9000, 7470)) for i in range(2)]
    good = [lab.start(several, "several", "super", BOOTSTRAP),
            lab.start(mapped[0], "mapped", "super", BOOTSTRAP, "--advertise", "198.18.0.21:9000")]
    wrong = lab.start(mapped[1], "wrong", "super", BOOTSTRAP, "--advertise", "198.18.0.22:9001")
    assert [each["address"] for each in in_parallel(Daemon.ready, good)] == ["198.18.0.20:7470", "198.18.0.21:9000"]
    assert "could not dial it at 198.18.0.22:9001" in wrong.ready()["role_reason"]
    wait_for(lambda: is_one_ring(supers + good))
