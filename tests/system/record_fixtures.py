"""Writes the fixtures of a release, once: /usr/bin/python3 tests/system/record_fixtures.py tests/fixtures/VERSION"""

import shutil
import sys
import tempfile
from pathlib import Path

import surface
from conversation import Recorder
from harness import Network, is_one_ring, wait_for
from test_compatibility import ADDRESSES, BYTES, HOST_SETTINGS, WORDS


def record_members(network, out, alpha, beta):
    alpha.output("members", "init")
    wait_for(lambda: alpha.ctl("members", "enforce").returncode == 0)
    token = network.directory / "token"
    token.write_bytes(alpha.output("invite", "gamma", "--allow", "read:key:bytes"))
    gamma = network.prepare("gamma").start("--invite", token)
    gamma.ready()
    gamma.stop()
    alpha.output("revoke", "gamma")
    shutil.copy(token, out / "used-token")
    wait_for(lambda: any(each["state"] == "revoked" for each in beta.json("members")))


def record_state(network, out):
    alpha, beta = (network.prepare(name, address) for name, address in ADDRESSES.items())
    alpha.start("--name", "alpha").ready()
    beta.state.mkdir()
    shutil.copy(alpha.state / "network.key", beta.state)
    beta.start("--name", "beta", "--join", alpha.address).ready()
    wait_for(lambda: is_one_ring([alpha, beta]))
    alpha.output("kv", "put", "bytes", stdin=BYTES)
    alpha.output("kv", "put", "deleted", "x")
    alpha.output("kv", "del", "deleted")
    alpha.output("queue", "push", "jobs", "--lines", stdin=b"finished\nfirst\nsecond\n")
    alpha.output("queue", "pop", "jobs")
    # Nothing here may expire, since the fixtures are opened years later.
    for priority in (0, 5):
        alpha.output("queue", "push", "ranked", f"priority {priority}", "--priority", priority)
    alpha.output("queue", "push", "failing", "doomed", "--tries", 1)
    alpha.ctl("queue", "work", "failing", "--count", 1, "--", "sh", "-c", "echo why >&2; exit 7")
    wait_for(lambda: alpha.json("queue", "stat", "failing")[0]["dead"])
    (out / "backup").write_bytes(alpha.output("store", "export"))
    record_members(network, out, alpha, beta)
    alpha.output("trust", "beta@" + "0" * 32)
    facts = [f"{status['name']} {status['fingerprint']} {status['ring_id']}\n"
             for status in (alpha.status(), beta.status())]
    (out / "peers.txt").write_text("".join(facts))
    for daemon in (alpha, beta):
        daemon.stop()
        shutil.copytree(daemon.state, out / daemon.name, ignore=shutil.ignore_patterns("lock"))


def record_conversation(network, out, role):
    host, guest = (network.prepare(name, address) for name, address in ADDRESSES.items())
    for daemon in (host, guest):
        daemon.state.mkdir()
        shutil.copy(out / daemon.name / "identity.key", daemon.state)
    between = "127.77.0.3:7471"
    host.start(*HOST_SETTINGS, "--advertise", between).ready()
    listener = host.listen()
    recorder = Recorder(("127.77.0.3", 7471), guest, host)
    # One step behind its host, the guest owns next to nothing, so all that it asks for crosses the link.
    guest.start("--name", "beta", "--open", "--join", between, "--role", role, "--set", "ring.id=2",
                "--set", "reachable=true", "--set", "nat.detect=false").ready()
    # A super peer is a holder, and a recording cannot vouch for a replica set that its host has made anew.
    stale = ["--stale"] if role == "super" else []
    for command in (["send", guest.json("resolve", "alpha")[0]["location"], WORDS[0]], ["send", "--key", "k", WORDS[1]],
                    ["broadcast", WORDS[2]], ["ping", "alpha"], ["trace", "alpha"], ["survey"], ["pub", "topic", "x"],
                    ["kv", "put", "key", "value"], ["kv", "get", "key", *stale], ["queue", "push", "jobs", "job"],
                    ["queue", "stat", "jobs", *stale]):
        guest.output(*command)
    host.output("resolve", "beta")
    host.output("ping", "beta")
    (out / f"{role}.jsonl").write_text("\n".join(recorder.lines) + "\n")
    recorder.listener.close()
    listener.kill()


def record_surface(network, out):
    facts = surface.of_protos(surface.load_protos(network.directory)) + surface.of_programs(network)
    facts += surface.of_python()
    (out / "surface.txt").write_text("\n".join(sorted({*facts, *surface.of_library(), *surface.of_headers()})) + "\n")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    for record, *more in ([record_state], [record_conversation, "edge"], [record_conversation, "super"],
                          [record_surface]):
        with tempfile.TemporaryDirectory() as directory:
            made = Network(Path(directory))
            try:
                record(made, folder, *more)
            finally:
                made.close()
