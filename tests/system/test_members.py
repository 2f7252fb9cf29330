"""`members`, `invite`, `chordd --invite` and `revoke` on real daemons."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import time

import pytest
from harness import BIN, Daemon, assert_one_line, in_parallel, wait_for
from test_ports import Port, await_reset


@pytest.fixture
def hosts(network):
    """s0 has the authority, and the network key admits nobody."""
    supers, edges = network.grow(2, 1)
    supers[0].output("members", "init")
    wait_for(lambda: supers[0].ctl("members", "enforce").returncode == 0)
    wait_for(lambda: all(each.json("members")[0]["enforced"] for each in supers + edges))
    return supers + edges


def states(daemon):
    return sorted((each["name"], each["state"]) for each in daemon.json("members"))


def start_with(network, name, token):
    daemon = network.prepare(name)
    daemon.token = daemon.state.with_suffix(".token")
    daemon.token.write_bytes(token)
    return daemon.start("--invite", daemon.token)


def assert_turned_away(network, token, status, words):
    daemon = start_with(network, "unwelcome", token)
    assert (daemon.process.wait(60), words in daemon.log()) == (status, True), daemon.log()


def test_one_token_joins_once_and_the_member_needs_nothing_else_again(network, hosts):
    token = hosts[0].output("invite", "laptop")
    assert token.count(b"\n") == 1 and ("laptop", "invited") in states(hosts[0])
    laptop = start_with(network, "laptop", b"\xef\xbb\xbf  " + token[:40] + b"\r\n  " + token[40:])
    assert laptop.ready()["name"] == "laptop" and not (laptop.state / "network.key").exists()
    assert_turned_away(network, token, 2, "has been used")
    assert_one_line(hosts[0].ctl("invite", "Laptop"), 1, "is a member")
    assert_one_line(laptop.ctl("rename", "other"), 1, "can have no other")

    laptop.stop()
    wait_for(lambda: states(hosts[2]) == [("e0", "online"), ("laptop", "offline"), ("s0", "online"), ("s1", "online")])
    for each in (hosts[0], hosts[2]):
        each.stop()
    network.key.unlink()
    laptop.start()
    network.launch(hosts[2], "edge", hosts[1])
    in_parallel(Daemon.ready, [laptop, hosts[2]])
    laptop.output("ping", "e0")


def test_a_token_that_does_not_work_says_why(network, hosts):
    expiring, withdrawn, good = (hosts[0].output("invite", name, "--expires", life)
                                 for name, life in [("a", "100ms"), ("b", "1h"), ("c", "1h")])
    assert hosts[0].output("revoke", "b") == b"withdrew a token\n"
    time.sleep(0.1)
    assert_turned_away(network, expiring, 2, "has expired")
    assert_turned_away(network, withdrawn, 2, "has been withdrawn")
    assert_turned_away(network, good[:-5], 2, "is damaged")
    assert_turned_away(network, network.key.read_bytes(), 2, "no token")
    careless = network.prepare("careless").start("--invite", good.decode().strip())
    assert careless.process.wait(30) == 2 and good[:20].decode() not in careless.log()
    hosts[0].stop()
    assert_turned_away(network, good, 1, "must be running")
    network.launch(hosts[0], "super", hosts[1]).ready()
    newcomer = network.prepare("c")
    newcomer.process = network.spawn([BIN / "chordd", "--invite", "-", "--listen", newcomer.address, "--state-dir",
                                      newcomer.state, "--socket", newcomer.socket], stdin=subprocess.PIPE)
    newcomer.process.stdin.write(good)
    newcomer.process.stdin.close()
    assert newcomer.ready()["name"] == "c"


def test_a_newcomer_shows_nothing_to_another_network_at_the_same_address(network):
    first = network.start("hub", "super")
    first.ready()
    first.output("members", "init")
    token = first.output("invite", "laptop")
    first.stop()
    other = network.launch(network.prepare("hub", first.address), "super")
    other.ready()
    other.output("members", "init")
    assert_turned_away(network, token, 1, "no member of the token's network")


def test_revoking_ends_connections_and_reaches_a_host_that_was_off(network, hosts):
    laptop = start_with(network, "laptop", hosts[0].output("invite", "laptop"))
    key = laptop.ready()["fingerprint"]
    port = Port(hosts[2], laptop)
    far = port.pair()
    hosts[1].stop()
    assert key.encode() in hosts[0].output("revoke", "laptop")
    await_reset(far[1])
    wait_for(lambda: "revoked" in (laptop.status()["problem"] or ""))
    assert_one_line(laptop.ctl("kv", "get", "k"), 1, "revoked")
    assert_one_line(hosts[2].ctl("ping", "laptop"), 1, "unknown name")
    network.launch(hosts[1], "super", hosts[0]).ready()
    wait_for(lambda: ("laptop", "revoked") in states(hosts[1]))

    laptop.stop()
    assert laptop.start("--invite", laptop.token).process.wait(30) == 2 and "empty state directory" in laptop.log()
    heir = start_with(network, "laptop", hosts[0].output("invite", "laptop"))
    heir.ready()
    assert_one_line(heir.ctl("connect", "e0", "test"), 1, "has changed")
    hosts[2].stop()
    network.launch(hosts[2], "edge", hosts[0], "--set", f"authority={hosts[0].json('members')[0]['authority']}").ready()
    port = Port(hosts[2], heir)
    hosts[0].output("revoke", "laptop")
    third = start_with(network, "laptop", hosts[0].output("invite", "laptop"))
    third.ready()
    third.spawn("connect", "e0", "test")
    port.listener.accept()


def test_a_host_that_has_lost_its_identity_joins_with_a_new_token(network, hosts):
    hosts[2].stop()
    (hosts[2].state / "identity.key").unlink()
    token = network.directory / "token"
    token.write_bytes(hosts[0].output("invite", "reborn"))
    assert hosts[2].start("--invite", token).ready()["name"] == "reborn"


def test_no_stranger_gives_an_open_network_an_authority(network):
    hub = network.prepare("hub").start("--open", "--name", "hub")
    hub.ready()
    stranger = network.prepare("stranger").start("--open", "--join", hub.address)
    stranger.ready()
    stranger.output("members", "init")
    assert_one_line(stranger.ctl("members", "enforce"), 1, "'hub'")
    assert_one_line(hub.ctl("members"), 1, "no authority")


def test_a_super_peer_that_was_revoked_while_it_was_off_learns_it_by_dialling(network, hosts):
    hosts[1].stop(signal.SIGKILL)
    hosts[0].output("revoke", "s1")
    network.launch(hosts[1], "super", hosts[0])
    wait_for(lambda: "is revoked\n" in hosts[1].log() and b"needs a token" in hosts[1].ctl("kv", "get", "k").stderr)


def test_the_network_key_admits_until_it_is_enforced_which_locks_nobody_out_unasked(network):
    supers, edges = network.grow(1, 1)
    assert_one_line(supers[0].ctl("members"), 1, "no authority")
    assert_one_line(supers[0].ctl("invite", "x"), 1, "members init")
    supers[0].output("members", "init")
    wait_for(lambda: edges[0].ctl("members").returncode == 0)
    assert_one_line(edges[0].ctl("members", "init"), 1, "already")
    late = network.start("late", "edge", supers[0])
    unwilling = network.start("unwilling", "edge", supers[0], "--set", "authority=none")
    in_parallel(Daemon.ready, [late, unwilling])
    assert_one_line(supers[0].ctl("members", "enforce"), 1, "lock out 'late', 'unwilling'")
    supers[0].output("members", "init")
    wait_for(lambda: b"lock out 'unwilling';" in supers[0].ctl("members", "enforce").stderr)

    def state_format():
        with sqlite3.connect(supers[0].state / "state.db") as database:
            return database.execute("PRAGMA user_version").fetchone()[0]

    supers[0].stop()
    assert state_format() == 1
    network.launch(supers[0], "super").ready()
    supers[0].output("members", "enforce", "--force")
    stranger = network.start("stranger", "edge", supers[0])
    wait_for(lambda: b"admits only its members" in stranger.ctl("status", "--wait", "--timeout", "1s").stderr)
    wait_for(lambda: late.ctl("ping", "e0").returncode == 0)
    supers[0].stop()
    assert state_format() == 2


def test_a_copy_of_the_key_makes_a_second_administrator(network, hosts):
    assert_one_line(hosts[1].ctl("revoke", "e0"), 1, "authority.key")
    assert_one_line(hosts[0].ctl("revoke", "s0"), 1, "this host")
    assert (hosts[0].state / "authority.key").stat().st_mode & 0o077 == 0
    shutil.copy(hosts[0].state / "authority.key", hosts[1].state)
    hosts[1].stop(signal.SIGKILL)
    network.launch(hosts[1], "super", hosts[0]).ready()
    hosts[1].output("revoke", "s0")
    wait_for(lambda: hosts[2].ctl("ping", "s1").returncode == 0 and ("s0", "revoked") in states(hosts[2]))


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can become another user")
def test_access_to_the_socket_does_not_make_an_administrator(network, hosts):
    network.directory.chmod(0o755)
    hosts[0].socket.chmod(0o666)
    program = shutil.copy(BIN / "chordctl", network.directory)
    as_nobody = [sys.executable, "-c", "import os, sys; os.setuid(65534); os.execv(sys.argv[1], sys.argv[1:])",
                 program, "--socket", hosts[0].socket]
    assert subprocess.run([*as_nobody, "members"], capture_output=True).returncode == 0
    for command in (["invite", "x"], ["revoke", "e0"], ["members", "init"], ["members", "enforce"]):
        assert_one_line(subprocess.run([*as_nobody, *command], capture_output=True), 1, "only root")
