"""The network as a whole, with the deadlines that the README promises."""

import os
import random
import signal
import subprocess
import time

import pytest
from harness import ROOT, SANITIZED, SLOWNESS, Daemon, in_parallel, is_one_ring, wait_for


@pytest.mark.parametrize("seed", [1, 2])
def test_a_fleet_started_at_once_in_any_order_is_one_ordered_ring(network, seed):
    chance = random.Random(seed)
    daemons = [network.prepare(f"p{i}") for i in range(32)]
    supers = daemons[::4]
    begun = time.monotonic()
    for i in chance.sample(range(32), 32):
        via = daemons[chance.randrange(i)] if i else None
        network.launch(daemons[i], "super" if daemons[i] in supers else "edge", via)
    statuses = in_parallel(Daemon.ready, daemons)
    wait_for(lambda: is_one_ring(supers))
    assert time.monotonic() - begun < 10 * SLOWNESS
    assert [status["role"] for status in statuses] == ["super", "edge", "edge", "edge"] * 8
    ring = daemons[1].json("ring")
    assert [peer["ring_id"] for peer in ring] == sorted(status["ring_id"] for status in statuses[::4])


def test_every_peer_reaches_every_other_and_a_broadcast_reaches_each_once(network):
    supers, edges = network.grow(8, 24)
    daemons = supers + edges
    listeners = [daemon.listen("--count", 33) for daemon in daemons]

    def forwarded():
        return sum(daemon.status()["counters"]["broadcasts_forwarded"] for daemon in supers)

    assert edges[0].json("broadcast", "news") == [{"reached": 31, "failures": []}]
    assert forwarded() == 7
    edges[0].output("send", "e0", "news")
    everybody = ",".join(daemon.name for daemon in daemons)
    in_parallel(lambda daemon: daemon.output("send", everybody, daemon.name), daemons)
    for listener in listeners:
        assert sorted(listener.communicate(timeout=30)[0].decode().split()) == sorted(["news", *everybody.split(",")])


def test_a_binary_file_and_a_million_lines_arrive_intact(network):
    _, (sender, receiver) = network.grow(2, 2)
    for flags, count, payload in [([], 1, os.urandom(1 << 20)),
                                  (["--lines"], 1_000_000, b"".join(b"%d\n" % i for i in range(1_000_000)))]:
        with (network.directory / "received").open("w+b") as file:
            listener = receiver.listen("--count", count, *([] if flags else ["--raw"]), stdout=file)
            sender.output("send", receiver.name, *flags, "--timeout", "60s", stdin=payload)
            assert listener.wait(60) == 0
            file.seek(0)
            assert file.read() == payload


@pytest.mark.parametrize("how, seconds", [(signal.SIGKILL, 3), (signal.SIGSTOP, 15)])
def test_every_name_is_reachable_soon_after_the_bootstrap_peer_fails(network, how, seconds):
    supers, edges = network.grow(8, 24)
    survivors = supers[1:] + edges
    for daemon in survivors:
        daemon.listen(stdout=subprocess.DEVNULL)
    everybody = ",".join(daemon.name for daemon in survivors)
    senders = [supers[1], edges[0], edges[1]]
    for sender in senders:
        sender.output("send", everybody, "fills the caches")
    supers[0].process.send_signal(how)
    begun = time.monotonic()
    in_parallel(lambda sender: sender.output("send", everybody, "x", "--timeout", "30s"), [*senders, edges[8]])
    assert time.monotonic() - begun < seconds * SLOWNESS
    wait_for(lambda: is_one_ring(supers[1:]))


def test_the_ring_is_whole_soon_after_ten_adjacent_super_peers_of_sixteen_are_killed(network):
    supers, _ = network.grow(16)
    supers.sort(key=lambda daemon: daemon.status()["ring_id"])
    for daemon in supers[:10]:
        daemon.process.kill()
    wait_for(lambda: is_one_ring(supers[10:]), 10)
    for daemon in supers[10:]:
        supers[10].output("ping", daemon.name)


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_network_forms_again_from_its_state_alone(network, how):
    supers, edges = network.grow(5, 5)
    before = [daemon.status() for daemon in supers + edges]
    for daemon in supers + edges:
        wait_for(lambda: supers[0 if daemon is not supers[0] else 1].address.encode()
                 in (daemon.state / "state.db").read_bytes())
    assert set(in_parallel(lambda daemon: daemon.stop(how), supers + edges)) == {0 if how == signal.SIGTERM else -9}
    for daemon in edges + supers:
        daemon.start("--role", "edge" if daemon in edges else "auto")
    in_parallel(Daemon.ready, supers + edges)
    wait_for(lambda: is_one_ring(supers))
    for daemon, old in zip(supers + edges, before):
        new = daemon.status()
        assert (new["name"], new["fingerprint"], new["role"]) == (old["name"], old["fingerprint"], old["role"])
        assert daemon in edges or new["ring_id"] == old["ring_id"]
        edges[0].output("ping", daemon.name)


def test_a_super_peer_that_leaves_loses_no_message(network):
    supers, (sender, receiver) = network.grow(3, 2)
    listener = receiver.listen("--count", 200)
    for i in range(200):
        if i in (50, 100):
            supers[i // 100].process.terminate()
        sender.output("send", receiver.name, i, "--no-wait")
    assert sorted(map(int, listener.communicate(timeout=30)[0].split())) == list(range(200))


def test_automatic_roles_give_a_few_super_peers_and_outlast_the_loss_of_them_all(network):
    daemons = [network.start("p0")]
    begun = time.monotonic()
    daemons += [network.start(f"p{i}", "auto", daemons[0]) for i in range(1, 60)]

    def settled_supers():
        statuses = in_parallel(Daemon.status, daemons)
        supers = [daemon for daemon, status in zip(daemons, statuses) if status["role"] == "super"]
        attached = {status["super_peer"] for status in statuses if status["role"] == "edge"}
        whole = len(supers) >= 4 and attached <= {daemon.name for daemon in supers} and is_one_ring(supers)
        return whole and supers

    in_parallel(Daemon.ready, daemons)
    supers = wait_for(settled_supers)
    assert time.monotonic() - begun < 30 * SLOWNESS
    assert len(supers) < 20
    wait_for(lambda: daemons[-1].json("ping", "p0")[0]["estimated_rtt_ms"] is not None)
    time.sleep(2 * SLOWNESS)  # Edge peers hear of the reserves up to a second after a promotion.
    supers = wait_for(settled_supers)

    for daemon in supers:
        daemon.process.kill()
        daemons.remove(daemon)
    begun = time.monotonic()
    wait_for(settled_supers)
    in_parallel(lambda daemon: daemons[-1].output("ping", daemon.name), daemons)
    assert time.monotonic() - begun < 30 * SLOWNESS


def test_ipv6_and_host_names_work(network):
    hub = network.launch(network.prepare("hub", "[::1]:0"), "auto")
    other = network.launch(network.prepare("other", "[::1]:0"), "auto", None, "--join", hub.ready()["address"])
    assert other.ready()["role"] == "super"
    local = network.launch(network.prepare("local", "127.0.0.1:0"), "auto")
    port = local.ready()["address"].split(":")[1]
    assert network.start("named", "edge", None, "--join", f"localhost:{port}").ready()["super_peer"] == "local"


@pytest.mark.skipif(SANITIZED, reason="the demo uses the ordinary build")
def test_the_demo_runs():
    result = subprocess.run([ROOT / "scripts/demo"], capture_output=True, text=True, timeout=800)
    assert result.returncode == 0, result.stdout + result.stderr
    for shown in ("ann received: still-there", "ONE\nTWO\nTHREE\n", "kv get colour\nblue\n"):
        assert shown in result.stdout
