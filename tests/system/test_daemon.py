"""chordd as its operator meets it: starting, settings, signals and refusals."""

import re
import shlex
import signal
import ssl
import stat
import tomllib

import pytest
from harness import ROOT, assert_one_line, frame, run, wait_for


def start_in_vain(network, *arguments):
    places = ["--state-dir", network.directory / "vain", "--socket", network.directory / "vain.sock"]
    return run("chordd", "--listen", "127.0.0.1:0", *places, *arguments)


def test_a_bare_daemon_founds_a_network_and_its_log_says_how_to_join(network):
    founder = network.prepare("founder").start()
    status = founder.ready()
    assert (status["name"], status["role"], status["reachable"]) == (status["fingerprint"], "super", None)
    assert stat.S_IMODE((founder.state / "network.key").stat().st_mode) == 0o600
    assert stat.S_IMODE(founder.socket.stat().st_mode) == 0o660
    command = re.search(r"join it with: chordd (.*)", founder.log())[1]
    assert network.prepare("second").start(*shlex.split(command)).ready()["role"] == "super"
    assert founder.status()["reachable"] is True
    assert founder.stop(signal.SIGINT) == 0
    assert not founder.socket.exists()


def test_a_peer_with_the_wrong_key_gets_nothing_and_is_told_why(network):
    hub = network.start("hub")
    hub.ready()
    wrong = network.directory / "wrong.key"
    wrong.write_bytes(run("chordctl", "keygen").stdout)
    stranger = network.prepare("stranger").start("--join", hub.address, "--network-key", wrong)
    assert_one_line(stranger.ctl("status", "--wait"), 1, "wrong network key")
    assert stranger.log().count("wrong network key") == 1
    assert "wrong network key" in hub.log()
    assert (hub.json("peers"), stranger.json("peers")) == ([], [])

    # The right key, saved as Notepad does, takes effect on SIGHUP; a broken file changes nothing.
    wrong.write_text("")
    stranger.process.send_signal(signal.SIGHUP)
    wait_for(lambda: "nothing was reloaded" in stranger.log())
    wrong.write_bytes(network.key.read_text().replace("\n", " \r\n").encode("utf-16"))
    stranger.process.send_signal(signal.SIGHUP)
    wait_for(lambda: stranger.status()["connected"])


def test_an_open_network_needs_no_key_and_a_keyed_one_refuses_open_peers(network):
    hub = network.prepare("hub").start("--open")
    assert network.prepare("guest").start("--open", "--join", hub.address).ready()["connected"]
    keyed = network.start("keyed")
    keyed.ready()
    assert_one_line(hub.ctl("join", keyed.address), 1, "needs a network key")


def test_a_second_key_is_refused_a_name_in_use(network):
    owner = network.start("alice")
    fingerprint = owner.ready()["fingerprint"]
    second = network.start("Alice", "auto", owner)
    assert_one_line(second.ctl("status", "--wait"), 1, "'Alice' is taken", fingerprint)
    assert "is taken" in second.log()
    assert second.json("resolve", "alice")[0]["fingerprint"] == fingerprint
    second.output("rename", "bob")
    assert second.ready()["name"] == "bob"


def test_strangers_and_rubbish_do_not_disturb_it(network):
    hub = network.start("hub")
    hub.ready()
    idle = [hub.connect() for _ in range(200)]
    for junk in (b"GET / HTTP/1.1\r\n\r\n", b"\x16\x03\x01\xff\xff" + bytes(100)):
        with hub.connect() as connection:
            connection.sendall(junk)
            assert b"hub" not in connection.recv(1000)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    with context.wrap_socket(hub.connect()) as tls:
        assert tls.version() == "TLSv1.3"
        with pytest.raises(ssl.SSLError, match="(?i)certificate.required"):
            tls.recv(1)
    with hub.connect_locally() as local:
        local.sendall(b"\x3f\xff\xff\xff")
        assert local.recv(1) == b""
    assert network.start("member", "edge", hub).ready()["connected"]
    for connection in idle:
        connection.close()


def test_what_another_process_has_is_named(network):
    first = network.start("first")
    first.ready()
    assert_one_line(start_in_vain(network, "--listen", first.address), 1, first.address, "already in use")
    assert_one_line(start_in_vain(network, "--state-dir", first.state), 1, str(first.state), "already in use")
    assert_one_line(start_in_vain(network, "--socket", first.socket), 1, str(first.socket), "in use")
    assert first.ready()["connected"]
    assert not (network.directory / "vain/network.key").exists()


def test_a_client_that_dies_without_reading_stops_being_a_listener(network):
    hub = network.start("hub")
    hub.ready()

    listen, status = b"\x08\x01\x5a\x09\x0a\x07default", b"\x08\x02\x22\x00"
    with hub.connect_locally() as client:
        client.settimeout(1)
        with pytest.raises(TimeoutError):
            client.sendall(frame(listen) + frame(status) * 200_000)
    wait_for(lambda: b"nobody is listening" in hub.ctl("send", "hub", "x").stderr)


def test_a_reply_is_answered_unless_it_asks_not_to_be(network):
    hub = network.start("hub")
    hub.ready()

    reply, unanswered = b"\xa0\x01\x07", b"\xb8\x06\x01"
    with hub.connect_locally() as client:
        client.sendall(frame(b"\x08\x01" + reply + unanswered) + frame(b"\x08\x02" + reply))
        first = client.recv(65536)
    assert first[8:10] == b"\x08\x02" and b"answered already" in first


@pytest.mark.parametrize("arguments, words", [
    (["--join", "127.0.0.1:9"], ["--network-key", "--open"]),
    (["--join", "1.2.3.456"], ["'1.2.3.456' is not a valid address"]),
    (["--listen", "127.0.0.1:99999"], ["port"]),
    (["--name", "a\nb"], ["'a\\x0ab' is not a valid name"]),
    (["--name", "f" * 32], ["fingerprint"]),
    (["--role", "boss"], ["auto, super or edge"]),
    (["--set", "link.timout=1s"], ["did you mean 'link.timeout'"]),
    (["--network-key", "/nonexistent"], ["/nonexistent", "No such file"]),
    (["--network-key", "/dev/null", "--open"], ["only one"]),
    (["--config", "/"], ["directory"]),
    (["--open=false"], ["open"]),
    (["--frobnicate"], ["--frobnicate", "--help"]),
])
def test_wrong_usage_gets_one_line_and_status_2(network, arguments, words):
    assert_one_line(start_in_vain(network, *arguments), 2, *words)


def test_flags_win_over_the_file_and_a_misspelt_setting_is_located(network):
    file = network.directory / "chordd.toml"
    file.write_bytes('name = "é"\r\nrole = "edge"\r\nnetwork_key = "network.key"\r\n'.encode("utf-8-sig"))
    assert run("chordd", "--config", file, "--check-config").returncode == 0
    settings = tomllib.loads(run("chordd", "--config", file, "--role", "super", "--print-config").stdout.decode())
    assert (settings["name"], settings["role"], settings["network_key"]) == ("é", "super", str(network.key))
    file.write_text('name = "x"\n\n[ring]\nsucessors = 9\n')
    assert_one_line(run("chordd", "--config", file), 2, f"{file}:4:", "did you mean 'ring.successors'")


def test_the_sample_configuration_and_the_reference_are_current():
    for kind, path in [("sample", "config/chordd.toml"), ("markdown", "docs/settings.md")]:
        expected = run("chordd", "--describe-settings", kind).stdout.decode()
        assert "link" in expected
        assert (ROOT / path).read_text() == expected, f"run: chordd --describe-settings {kind} > {path}"
    assert run("chordd", "--config", ROOT / "config/chordd.toml", "--check-config").returncode == 0
