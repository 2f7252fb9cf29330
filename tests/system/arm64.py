"""Programs for arm64, under qemu, work with those of this host. scripts/arm64-test runs this."""

import os
import random
from pathlib import Path

import pytest
from harness import BIN, ROOT, in_parallel, is_one_ring, run, stop_together, wait_for

ARM_BIN = Path(os.environ["CHORD_ARM_BIN"])
# Bytes above 127 matter, since a char has no sign on arm64.
KEY = "größe"
VALUE = random.Random(1).randbytes(100_000)


def start(network, name, role, via, programs):
    daemon = network.prepare(name)
    daemon.bin = programs
    network.launch(daemon, role, via).ready()
    return daemon


def test_a_mixed_network_sends_stores_and_queues(network):
    founder = start(network, "founder", "super", None, ARM_BIN)
    native = start(network, "native", "super", founder, BIN)
    edge = start(network, "edge", "edge", native, ARM_BIN)
    listener = native.listen("--count", 1)
    assert run(ARM_BIN / "chordctl", "--socket", edge.socket, "send", "native", KEY).returncode == 0
    assert listener.stdout.read().decode() == KEY + "\n"
    edge.output("kv", "put", KEY, stdin=VALUE)
    native.output("queue", "push", "jobs", KEY)
    assert native.output("kv", "get", KEY) == VALUE
    assert edge.output("queue", "pop", "jobs").decode() == KEY + "\n"


@pytest.mark.parametrize("before, after", [(ARM_BIN, BIN), (BIN, ARM_BIN)], ids=["from arm64", "to arm64"])
def test_a_state_directory_moves_between_the_architectures(network, before, after):
    founder = start(network, "s0", "super", None, before)
    supers = [founder, *(start(network, name, "super", founder, before) for name in ("s1", "s2"))]
    wait_for(lambda: is_one_ring(supers))
    founder.output("kv", "put", KEY, stdin=VALUE)
    assert stop_together(supers) == [0, 0, 0]
    for each in supers:
        each.bin = after
    in_parallel(lambda each: network.launch(each, "super", None if each is founder else founder).ready(), supers)
    assert supers[1].output("kv", "get", KEY) == VALUE


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_simulated_peers_outlast_chaos(seed):
    result = run(ARM_BIN / "chord-sim", ROOT / "config/scenarios/chaos.toml", "--set", f"seed={seed}")
    assert result.returncode == 0, result.stdout + result.stderr
