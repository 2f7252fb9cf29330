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
from nats_client import Raw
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


def start_with(network, name, token, *options):
    daemon = network.prepare(name)
    daemon.token = daemon.state.with_suffix(".token")
    daemon.token.write_bytes(token)
    return daemon.start("--invite", daemon.token, *options)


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
    assert_one_line(supers[0].ctl("invite", "x", "--allow", "read:key:"), 1, "members enforce")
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


def test_a_limited_member_does_what_it_was_allowed_and_is_told_what_it_lacks(network, hosts):
    rights = ["read:queue:in", "write:queue:out", "read:key:conf/", "write:key:pi/", "write:peer:e0"]
    assert_one_line(hosts[0].ctl("invite", "pi", "--allow", "read:keys:a"), 2, "is no right")
    pi = start_with(network, "pi", hosts[0].output("invite", "pi", *(f"--allow={each}" for each in rights)))
    assert pi.ready()["role"] == "edge"
    assert {each["name"]: each["rights"] for each in hosts[1].json("members")} == {
        "e0": None, "pi": rights, "s0": None, "s1": None}
    for key in ("conf/a", "secret"):
        hosts[2].output("kv", "put", key, "1")
    pi.output("kv", "put", "pi/a", "2")
    assert pi.output("kv", "ls", "conf/") == b"conf/a\n"
    pi.spawn("queue", "work", "in", "--", "rev")
    hosts[2].spawn("queue", "work", "out", "--", "rev")
    assert hosts[2].output("map", "in", stdin=b"ab\n") == pi.output("map", "out", stdin=b"ab\n") == b"ba\n"
    Port(hosts[2], pi).pair()
    assert [pi.json("queue", "stat", each)[0]["ready"] for each in ("in", "out")] == [0, 0]
    for command, missing in [(["kv", "get", "secret"], "read:key:secret"), (["kv", "ls"], "read:key:"),
                             (["queue", "push", "in", "x"], "write:queue:in"), (["sub", "a"], "read:topic:a"),
                             (["queue", "pop", "out"], "read:queue:out"),
                             (["pub", "a", "x"], "write:topic:a"), (["send", "s0", "x"], "write:peer:s0"),
                             (["connect", "s0", "ssh"], "write:peer:s0"), (["queue", "purge", "out"], "a full one"),
                             (["members"], "a full one"), (["survey"], "a full one"), (["ping", "s0"], "write:peer:s0"),
                             (["request", "--topic", "a", "x"], "write:topic:a")]:
        assert_one_line(pi.ctl(*command), 1, missing)
    assert_one_line(hosts[2].ctl("send", "pi", "x"), 1, "read:peer:e0")
    assert_one_line(hosts[2].ctl("pipe", "connect", "pi"), 1, "read:peer:e0")
    pi.stop()
    assert pi.start("--role", "super").process.wait(30) == 2 and "limited member" in pi.log()


def test_the_nats_port_of_a_limited_member_asks_and_answers_within_its_rights(network, hosts):
    def client_of(name, port, *rights):
        address = f"{network.subnet}.250:{port}"
        start_with(network, name, hosts[0].output("invite", name, *rights), "--nats", address).ready()
        return Raw(address).connect()

    server = client_of("server", 4222, "--allow=read:topic:time.*")
    asker = client_of("asker", 4223, "--allow=write:topic:time.now")
    server.send("SUB time.* 1\r\nSUB > 2\r\n")
    assert server.flush() == [b"-ERR 'Permissions Violation for Subscription to \">\"'\r\n"]
    asker.send("SUB _INBOX.a.* 1\r\nPUB time.set 0\r\n\r\nPUB time.now _INBOX.a.1 0\r\n\r\n")
    assert asker.next() == b"-ERR 'Permissions Violation for Publish to \"time.set\"'\r\n"
    assert server.next() == b"MSG time.now 1 _INBOX.a.1 0\r\n\r\n"
    server.send("PUB _INBOX.a.1 4\r\nnoon\r\n")
    assert asker.next() == b"MSG _INBOX.a.1 1 4\r\nnoon\r\n"
