"""Each chordctl command against real daemons."""

import base64
import hashlib
import json
import os
import pty

import pytest
from harness import assert_one_line, run, wait_for


def received(listener):
    return [json.loads(line) for line in listener.communicate(timeout=30)[0].splitlines()]


def test_status_peers_resolve_and_ping_describe_the_network(network):
    (s0, s1), (e0, e1) = network.grow(2, 2)
    expected = {"name": "s0", "connected": True, "role": "super", "address": s0.address, "reachable": True,
                "super_peer": None, "successor": "s1", "predecessor": "s1", "edge_peers": 1, "super_peers": 2}
    assert s0.status().items() >= expected.items()
    assert e1.status().items() >= {"role": "edge", "super_peer": "s1", "successor": None, "super_peers": 2}.items()
    assert b"edge peer" in run("chordctl", env={"CHORD_SOCKET": e1.socket}).stdout
    assert {(link["name"], link["kind"]) for link in s0.json("peers") if link["kind"] != "other"} == {
        ("s1", "successor"), ("e0", "edge")}
    assert wait_for(lambda: e0.status()["standby"]) == "s1"
    found = e0.json("resolve", "E1")[0]
    assert (found["name"], found["super_peer"], found["location"]) == ("e1", "s1", e1.status()["location"])
    assert [e0.json("ping", name)[0]["path"] for name in ("s0", "e1")] == ["direct", "relayed"]
    assert [hop["name"] for hop in e0.json("trace", "e1")] == ["s0", "s1"]
    for form, start in [("gml", b"graph ["), ("pajek", b"*Vertices 2"), ("dot", b"digraph")]:
        assert e0.output("ring", "--format", form).startswith(start)


def test_a_key_leads_to_its_owner(network):
    supers, (edge,) = network.grow(4, 1)
    ring = edge.json("ring")
    position = hashlib.sha256(b"some key").hexdigest()[:16]
    owner = next((peer for peer in ring if peer["ring_id"] >= position), ring[0])
    assert edge.json("trace", "--key", "some key")[-1]["name"] == owner["name"]
    listener = next(daemon for daemon in supers if daemon.name == owner["name"]).listen("--json", "--count", 2)
    edge.output("send", "--key", "some key", "by key")
    edge.output("send", "--unheld", "successor", "--ring-id", position, "by ID")
    assert [(each["scope"], each["text"]) for each in received(listener)] == [("key", "by key"), ("ring_id", "by ID")]
    assert_one_line(edge.ctl("send", "--ring-id", position, "x"), 1, position)


def test_broadcast_scopes_and_channels(network):
    (s0, s1), (e0, e1) = network.grow(2, 2)
    at_s1 = s1.status()["ring_id"]
    listener = s1.listen("--json", "--channel", "news", "--count", 3)
    scopes = [([], 3), (["--local"], 1), (["--supers"], 2), (["--limit", 1], 1), (["--range", f"{at_s1}..{at_s1}"], 2)]
    for flags, reached in scopes:
        assert e0.json("broadcast", *flags, "other channel")[0]["reached"] == reached
        e0.output("--channel", "news", "broadcast", *flags, stdin=b"\xff")
    message = {"from": "e0", "channel": "news", "base64": base64.b64encode(b"\xff").decode()}
    assert received(listener) == [{**message, "scope": scope} for scope in ("all", "supers", "range")]


def test_control_characters_never_reach_a_terminal(network):
    (hub,), _ = network.grow(1)
    screen, terminal = pty.openpty()
    listener = hub.listen("--count", 1, stdout=terminal)
    hub.output("send", "s0", "\x1b[2J\u009bé")
    assert listener.wait(30) == 0
    assert os.read(screen, 100).decode() == "\\x1b[2J\\xc2\\x9bé\r\n"
    os.close(screen)
    os.close(terminal)


def test_leave_join_and_rename_show_as_events(network):
    (hub,), (edge,) = network.grow(1, 1)
    events = edge.listen("--json", "--count", 5, command="events")
    edge.output("leave")
    assert edge.status()["connected"] is False
    edge.output("join", hub.address)
    edge.output("rename", "<b>x</b>")
    assert [event["event"] for event in received(events)] == [
        "super_peer_lost", "left", "super_peer_gained", "joined", "self_changed"]
    assert hub.json("ping", "<b>x</b>")[0]["path"] == "direct"
    assert_one_line(edge.ctl("rename", "s0"), 1, "taken")


def test_failures_get_one_line_and_their_status(network):
    (hub,), (edge,) = network.grow(1, 1)
    for command in ("resolve", "ping", "trace", "send"):
        assert_one_line(edge.ctl(command, "nobody"), 1, "unknown name 'nobody'")
    assert_one_line(edge.ctl("send", "s0", "x"), 1, "nobody is listening")
    assert_one_line(edge.ctl("send", "s0", "--lines", stdin=b"x\n" * 1000), 1, "nobody is listening")
    assert_one_line(edge.ctl("send", "s0", stdin=bytes((1 << 20) + 1)), 1, "too large", "1MiB")
    assert_one_line(edge.ctl("send", "a b", "x"), 2, "not a valid name")
    assert_one_line(edge.ctl("join", "host:port"), 2, "not a valid address")
    assert_one_line(edge.ctl("join", "127.0.0.1:1", "--timeout", "300ms"), 1, "127.0.0.1:1", "refused")
    assert edge.ctl("recv", "--count", 1, "--timeout", "50ms").returncode == 1

    listener = hub.listen()
    assert_one_line(edge.ctl("send", "s0,nobody", "x"), 1, "'nobody'")
    assert hub.stop() == 0
    assert listener.communicate(timeout=30) == (b"x\n", b"chordctl: the daemon has gone away\n")
    assert listener.returncode == 3
    assert_one_line(hub.ctl("status"), 3, "no daemon", str(hub.socket))
    assert_one_line(hub.ctl("status", "--wait", "--timeout", "50ms"), 3, "no daemon")


@pytest.mark.parametrize("arguments", [
    ["sned"], ["send"], ["send", "a", "b", "c"], ["send", "a", "b", "--lines"], ["trace"], ["ring", "--format", "png"],
    ["broadcast", "--local", "--supers"], ["broadcast", "--range", "1-2"], ["broadcast", "--limit", "0"],
    ["recv", "--count", "-1"], ["--timeout", "soon"], ["send", "a,", "b"],
    ["--channel", "x", "kv", "get", "k"], ["queue", "stat", "q", "--channel", "x"]])
def test_wrong_usage_needs_no_daemon_to_be_refused(arguments):
    assert_one_line(run("chordctl", "--socket", "/nonexistent", *arguments), 2, "--help")


@pytest.mark.parametrize("command, hint", [
    ("map q", "< FILE"), ("store import", "< FILE"), ("store export", "> FILE"), ("send alpha some", "in quotes")])
def test_an_argument_too_many_gets_a_hint(command, hint):
    assert_one_line(run("chordctl", "--socket", "/nonexistent", *command.split(), "word"), 2, hint)


@pytest.mark.parametrize("program", ["chordd", "chordctl", "chord-sim"])
def test_every_program_has_help_with_examples_and_a_version(program):
    assert b"Examples:" in run(program, "--help").stdout
    assert run(program, "--version").stdout.startswith(f"{program} 0.".encode())
