"""What an operator does to a running network."""

import json
import signal
import socket

from harness import Daemon, assert_one_line, in_parallel, run, wait_for


def test_a_survey_asks_every_peer_and_names_those_that_do_not_answer(network):
    _, edges = network.grow(2, 3)
    version = run("chordd", "--version").stdout.split()[1].decode()
    rows = {each["name"]: each for each in edges[0].json("survey")}
    assert {name: (each["role"], each["super_peer"], each["version"]) for name, each in rows.items()} == {
        "s0": ("super", None, version), "s1": ("super", None, version),
        "e0": ("edge", "s0", version), "e1": ("edge", "s1", version), "e2": ("edge", "s0", version)}
    assert rows["s1"]["reachable"] and rows["e1"]["rtt_ms"] > 0
    edges[1].process.send_signal(signal.SIGSTOP)
    result = edges[0].ctl("survey", "--timeout", "2s")
    assert_one_line(result, 1, "1 of 5")
    assert b"connectivity 80.0%" in result.stdout


def test_a_barred_peer_loses_its_links_at_once_and_stays_out(network):
    config = network.directory / "chordd.toml"
    config.write_text("")
    hub = network.start("hub", "super", None, "--config", config)
    outcast, friend = [network.start(name, "edge", hub) for name in ("outcast", "friend")]
    fingerprint = in_parallel(Daemon.ready, [outcast, friend])[0]["fingerprint"]
    config.write_text(f'barred = ["{fingerprint.upper()}"]')
    hub.process.send_signal(signal.SIGHUP)
    wait_for(lambda: "barred peers: 1" in hub.log())
    assert [each["name"] for each in hub.json("peers")] == ["friend"]
    wait_for(lambda: hub.counter("links_refused") > 2 and not outcast.status()["connected"])
    config.write_text('barred = ["outcast"]')
    hub.process.send_signal(signal.SIGHUP)
    wait_for(lambda: "not a fingerprint" in hub.log())
    config.write_text("")
    hub.process.send_signal(signal.SIGHUP)
    assert json.loads(outcast.output("--json", "status", "--wait", "--timeout", "60s"))["super_peer"] == "hub"


def test_a_supervisor_hears_of_readiness_status_and_life(network):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as supervisor:
        supervisor.bind(path := str(network.directory / "notify"))
        supervisor.settimeout(30)
        lone = network.prepare("lone", prefix=["env", f"NOTIFY_SOCKET={path}", "WATCHDOG_USEC=300000"])
        network.launch(lone, "super")
        heard = [supervisor.recv(1000) for _ in range(8)]
    assert heard[0] == b"READY=1" and heard.count(b"WATCHDOG=1") >= 4
    assert b"STATUS=lone is a super peer, one of 1; edge peers: 0" in heard
