"""The examples of release 0.1 work with this daemon. scripts/upgrade-test runs this."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from harness import BIN, ROOT

OLD_BIN = Path(os.environ["CHORD_OLD_BIN"])
OLD_ROOT = OLD_BIN.parents[1]


def output_of(*command, **options):
    return subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, timeout=300, **options).stdout


@pytest.fixture(scope="module", params=[(OLD_ROOT, OLD_BIN), (ROOT, BIN)], ids=["its library", "this library"])
def examples(request, tmp_path_factory):
    source, programs = request.param
    folder, lib = tmp_path_factory.mktemp("examples"), programs.parent / "lib"
    for name in ("hello", "grid/tally", "grid/count_primes"):
        output_of("c++", "-std=c++20", f"-I{source}/include", OLD_ROOT / f"examples/{name}.cpp", f"-L{lib}", "-lchord",
                  f"-Wl,-rpath,{lib}", "-o", folder / Path(name).name)
    return folder


def test_a_program_that_embeds_a_peer_joins_and_sends(network, examples):
    (hub,), (edge,) = network.grow(1, 1)
    listener = edge.listen("--count", 1)
    output_of(examples / "hello", hub.address, network.key, edge.name)
    assert listener.stdout.read() == b"hello\n"


def test_a_program_that_connects_shares_out_jobs(network, examples):
    supers, (edge,) = network.grow(3, 1)
    for each in supers:
        network.spawn([OLD_BIN / "chordctl", "--socket", each.socket, "queue", "work", "ranges", "--results", "counts",
                       "--", examples / "count_primes"])
    assert output_of(examples / "tally", 1_000_000, env={**os.environ, "CHORD_SOCKET": str(edge.socket)}) == b"78498\n"


def test_a_client_that_is_made_from_the_old_proto_files_sends_and_receives(network):
    (hub,), (edge,) = network.grow(1, 1)
    output_of("protoc", "-I", OLD_ROOT, f"--python_out={network.directory}", *(OLD_ROOT / "proto").glob("*.proto"))
    client = [sys.executable, "-u", OLD_ROOT / "examples/client.py"]
    environment = {**os.environ, "PYTHONPATH": str(network.directory)}
    receiver = network.spawn([*client, hub.socket], env=environment, stdout=subprocess.PIPE)
    assert receiver.stdout.readline() == b"s0 is listening\n"
    output_of(*client, edge.socket, hub.name, "hello", env=environment)
    assert receiver.stdout.readline() == b"e0 b'hello'\n"
