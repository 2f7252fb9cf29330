"""What each release has stored, said and offered, every later one accepts. No fixture of a release is ever changed."""

import json
import re
import shutil
import sqlite3
import subprocess

import pytest
import surface
from conversation import Player
from harness import ROOT, SANITIZED, assert_one_line, is_one_ring, run, wait_for
from lab import Site

RELEASES = sorted((ROOT / "tests/fixtures").glob("[0-9]*"))
BACKUPS = sorted((ROOT / "tests/fixtures").glob("*/backup"))
ADDRESSES = {"alpha": "127.77.0.1:7471", "beta": "127.77.0.2:7471"}
HOST_SETTINGS = ["--name", "alpha", "--open", "--role", "super", "--set", "ring.id=1", "--set", "nat.detect=false"]
BYTES = bytes(range(256))
WORDS = ["to a location", "to a key", "to all"]


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def protos(tmp_path_factory):
    return surface.load_protos(tmp_path_factory.mktemp("protos"))


def restore(network, release, name):
    if not network.daemons:
        network.site = Site(network)
    daemon = network.prepare(name, ADDRESSES[name], network.site.enter)
    shutil.copytree(release / name, daemon.state)
    return daemon


def files_of(daemon):
    return {path.name: path.read_bytes() for path in daemon.state.iterdir() if path.suffix not in ("", ".db-shm")}


def assert_has_ranked_and_failed_jobs(daemon):
    assert daemon.output("queue", "pop", "ranked", "--all") == b"priority 5\npriority 0\n"
    (dead,) = daemon.json("queue", "peek", "failing.dead")
    failure = dead["last_failure"]
    assert (dead["text"], failure["exit_status"], failure["error_output"]) == ("doomed", 7, "why\n")


def test_a_network_comes_back_whole_from_its_state(network, release):
    alpha, beta = (restore(network, release, name).start() for name in ADDRESSES)
    facts = [[each["name"], each["fingerprint"], each["ring_id"]] for each in (alpha.ready(), beta.ready())]
    assert facts == [line.split() for line in (release / "peers.txt").read_text().splitlines()]
    wait_for(lambda: is_one_ring([alpha, beta]))
    assert beta.output("kv", "get", "bytes") == BYTES
    assert_one_line(beta.ctl("kv", "get", "deleted"), 1, "no such key")
    assert beta.output("queue", "pop", "jobs", "--all") == b"first\nsecond\n"
    assert_one_line(alpha.ctl("send", "--reliable", "beta", "x"), 1, "has changed from " + "0" * 32)
    assert "damaged" not in alpha.log() + beta.log()
    if release.name != "0.1":
        assert_has_ranked_and_failed_jobs(beta)
        members = {each["name"]: (each["state"], each["enforced"]) for each in beta.json("members")}
        assert members == {"alpha": ("online", True), "beta": ("online", True), "gamma": ("revoked", True)}
        alpha.output("invite", "delta")
        latecomer = network.prepare("latecomer", "127.77.0.4:7471", network.site.enter)
        assert latecomer.start("--invite", release / "used-token").process.wait(60) != 0
        # Only the host that has made it can say so.
        assert re.search("token has (expired|been used|been withdrawn)|no longer knows it", latecomer.log())


@pytest.mark.parametrize("backup", BACKUPS, ids=lambda path: path.parent.name)
def test_a_backup_is_imported_whole(network, backup):
    (hub,), _ = network.grow(1)
    hub.output("store", "import", stdin=backup.read_bytes())
    assert (hub.output("kv", "ls"), hub.output("kv", "get", "bytes")) == (b"bytes\n", BYTES)
    assert hub.output("queue", "pop", "jobs", "--all") == b"first\nsecond\n"
    assert_has_ranked_and_failed_jobs(hub)


@pytest.mark.parametrize("name", ["state.db", "data.db"])
def test_a_later_format_is_refused_untouched(network, release, name):
    alpha = restore(network, release, "alpha")
    later = sqlite3.connect(shutil.copy(alpha.state / name, network.directory))
    later.execute("PRAGMA user_version = 99")
    # While it is open, so that its journal is there as after a crash.
    for path in network.directory.glob(name + "*"):
        shutil.copy(path, alpha.state)
    before = files_of(alpha)
    assert alpha.start().process.wait(30) == 1
    assert f"{name}' has format 99" in alpha.log()
    assert files_of(alpha) == before


@pytest.mark.parametrize("name", ["state.db", "data.db"])
@pytest.mark.parametrize("size", [0, 5000])
def test_a_file_that_is_cut_short_is_reported_and_kept_and_the_identity_stays(network, release, name, size):
    alpha = restore(network, release, "alpha")
    stump = (alpha.state / name).read_bytes()[:size]
    (alpha.state / name).write_bytes(stump)
    assert alpha.start().ready()["fingerprint"] in (release / "peers.txt").read_text()
    assert f"is kept as '{name}.damaged'" in alpha.log()
    assert (alpha.state / f"{name}.damaged").read_bytes() == stump


def test_a_damaged_identity_stops_the_daemon_and_is_kept(network, release):
    state = shutil.copytree(release / "alpha", network.directory / "state")
    (state / "identity.key").write_text("")
    assert_one_line(run("chordd", "--state-dir", state, "--listen", "127.0.0.1:0"), 1, "identity.key", "damaged")
    assert (state / "identity.key").read_text() == ""


@pytest.mark.parametrize("role", ["edge", "super"])
def test_a_recorded_peer_is_understood_and_answered_as_it_was(network, release, protos, role):
    host = network.prepare("alpha")
    host.state.mkdir()
    shutil.copy(release / "alpha/identity.key", host.state)
    host.start(*HOST_SETTINGS).ready()
    listener = host.listen("--count", len(WORDS), "--timeout", "1m")
    player = Player(release / f"{role}.jsonl", release / "beta/identity.key", host, protos["frame"].Header)
    player.play()

    def ask(*command):
        process = host.spawn(*command, stdout=subprocess.PIPE)
        wait_for(lambda: player.listen() or process.poll() is not None)
        return process.stdout.read()

    assert sorted(listener.stdout.read().decode().splitlines()) == sorted(WORDS)
    if role == "super" and release.name != "0.1":
        assert ask("kv", "get", "key", "--stale") == b"value"
        assert json.loads(ask("--json", "queue", "peek", "jobs", "--stale"))["text"] == "job"
    else:
        assert (ask("kv", "get", "key"), ask("queue", "pop", "jobs")) == (b"value", b"job\n")
    assert (release / "peers.txt").read_text().split()[4].encode() in ask("resolve", "beta")
    status = host.status()
    assert (status["successor"], status["edge_peers"]) == (("beta", 0) if role == "super" else (None, 1))
    assert (status["counters"]["frames_malformed"], status["counters"]["frames_skipped"]) == (0, 0)
    assert json.loads(ask("--json", "ping", "beta"))["path"] == "direct"
    naming, replication = protos["naming"], protos["replication"]
    assert naming.BindResult.FromString(player.answer_to[naming.Bind.KIND]).outcome == naming.BindResult.BOUND
    assert replication.Records.FromString(player.answer_to[replication.Read.KIND]).records[0].value == b"value"


def test_nothing_that_was_offered_has_gone(network, release, protos):
    then = (release / "surface.txt").read_text().splitlines()
    now = surface.of_protos(protos) + surface.of_programs(network) + surface.of_headers() + surface.of_python()
    # A sanitizer's build has no shared library.
    now += [fact for fact in then if fact.startswith("call ")] if SANITIZED else surface.of_library()
    assert len(then) > 500 and set(then) - set(now) == set()
