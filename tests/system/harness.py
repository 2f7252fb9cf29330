"""Starts real daemons for the tests, on loopback or in namespaces of their own, and stops them again."""

import json
import os
import random
import resource
import signal
import socket
import struct
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BIN = Path(os.environ.get("CHORD_BIN", ROOT / "build/bin"))
# A sanitizer needs much memory, and cannot work under a cap on it.
SANITIZED = bool(os.environ.get("CHORD_SANITIZE"))
# By which deadlines are stretched.
SLOWNESS = 10 if SANITIZED else 1


def frame(header, payload=b""):
    """As on a link, and on the local API."""
    return struct.pack(">II", 4 + len(header) + len(payload), len(header)) + header + payload


def run(program, *arguments, stdin=b"", **options):
    command = [BIN / program, *map(str, arguments)]
    return subprocess.run(command, input=stdin, capture_output=True, timeout=300, **options)


def wait_for(condition, seconds=30):
    seconds *= SLOWNESS
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"not within {seconds} s"
        time.sleep(0.02)
    return result


def in_parallel(function, items):
    with ThreadPoolExecutor(32) as pool:
        return list(pool.map(function, items))


def assert_one_line(result, status, *words):
    text = result.stderr.decode()
    assert (result.returncode, text.count("\n")) == (status, 1), text
    for word in words:
        assert word in text


class Daemon:
    def __init__(self, network, name, address, prefix):
        self.network = network
        self.name = name
        self.address = address
        self.prefix = prefix
        self.state = network.directory / f"{len(network.daemons)}"
        self.socket = self.state.with_suffix(".sock")
        self.log_file = self.state.with_suffix(".log")
        self.process = None
        # The folder of its chordd, which may be that of another release.
        self.bin = BIN

    def start(self, *arguments):
        places = ["--listen", self.address, "--state-dir", self.state, "--socket", self.socket]
        with self.log_file.open("ab") as log:
            self.process = self.network.spawn([*self.prefix, self.bin / "chordd", *places, *arguments], stderr=log)
        return self

    def ready(self):
        return self.json("status", "--wait", "--timeout", "30s")[0]

    def ctl(self, *arguments, stdin=b""):
        return run("chordctl", "--socket", self.socket, *arguments, stdin=stdin)

    def output(self, *arguments, stdin=b""):
        result = self.ctl(*arguments, stdin=stdin)
        assert result.returncode == 0, f"{self.name}: {result.stderr}\n{self.log()}"
        return result.stdout

    def json(self, *arguments):
        return [json.loads(line) for line in self.output("--json", *arguments).splitlines()]

    def status(self):
        return self.json("status")[0]

    def log(self):
        return self.log_file.read_text()

    def counter(self, name):
        return self.status()["counters"][name]

    def usage(self, field):
        """A number from /proc/PID/status."""
        return int(Path(f"/proc/{self.process.pid}/status").read_text().split(f"\n{field}:")[1].split()[0])

    def peak_memory(self):
        return self.usage("VmHWM") * 1024

    def descriptors(self):
        return len(os.listdir(f"/proc/{self.process.pid}/fd"))

    def limit(self, kind, amount):
        """Sets a soft limit of the running process, and returns the one before."""
        return resource.prlimit(self.process.pid, kind, (amount, resource.prlimit(self.process.pid, kind)[1]))[0]

    def connect(self):
        host, port = self.address.split(":")
        return socket.create_connection((host, int(port)), timeout=30)

    def connect_locally(self):
        connection = socket.socket(socket.AF_UNIX)
        connection.connect(str(self.socket))
        connection.settimeout(30)
        return connection

    def spawn(self, *arguments, **options):
        return self.network.spawn([BIN / "chordctl", "--socket", self.socket, *arguments], **options)

    def listen(self, *arguments, command="recv", stdout=subprocess.PIPE, **options):
        process = self.spawn(command, *arguments, stdout=stdout, stderr=subprocess.PIPE, **options)
        assert process.stderr.readline() == b"listening\n"
        return process

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.process.wait(30)


class Network:
    def __init__(self, directory):
        self.directory = directory
        self.daemons = []
        self.processes = []
        # Each daemon gets a loopback address to itself, so its port is free whenever it starts or restarts.
        self.subnet = f"127.{random.randint(1, 254)}.{random.randint(0, 255)}"
        self.key = directory / "network.key"
        self.key.write_bytes(run("chordctl", "keygen").stdout)

    def spawn(self, command, stdin=subprocess.DEVNULL, **options):
        self.processes.append(subprocess.Popen(list(map(str, command)), stdin=stdin, **options))
        return self.processes[-1]

    def prepare(self, name, address=None, prefix=()):
        number = len(self.daemons) + 1
        self.daemons.append(Daemon(self, name, address or f"{self.subnet}.{number}:7471", prefix))
        return self.daemons[-1]

    def launch(self, daemon, role, via=None, *arguments):
        join = ["--join", via.address] if via else []
        return daemon.start("--name", daemon.name, "--role", role, "--network-key", self.key, *join, *arguments)

    def start(self, name, role="auto", via=None, *arguments):
        return self.launch(self.prepare(name), role, via, *arguments)

    def grow(self, super_count, edge_count=0):
        """The edge peers are dealt out in turn, and stay where they are put: they measure nothing and are relayed."""
        supers = [self.start("s0", "super")]
        supers += [self.start(f"s{i}", "super", supers[0]) for i in range(1, super_count)]
        in_parallel(Daemon.ready, supers)
        edges = [self.start(f"e{i}", "edge", supers[i % super_count], "--set", "vivaldi.enabled=false",
                            "--set", "link.direct=0")
                 for i in range(edge_count)]
        in_parallel(Daemon.ready, edges)
        wait_for(lambda: is_one_ring(supers))
        return supers, edges

    def grow_automatic(self, count, *arguments):
        """Hosts with default settings, which choose their own roles. Returns once all agree on the ring."""
        hosts = [self.start("h0", "auto", None, *arguments)]
        hosts[0].ready()
        hosts += [self.start(f"h{i}", "auto", hosts[0], *arguments) for i in range(1, count)]
        in_parallel(Daemon.ready, hosts)
        wait_for(lambda: len(supers := super_peers_among(hosts)) >= min(count, 3) and is_one_ring(supers))
        return hosts

    def close(self):
        for process in self.processes:
            process.kill()
        for process in self.processes:
            process.wait()


def is_one_ring(supers):
    """Whether each has the right neighbours in order of ID, and lists exactly all of them."""
    ring = sorted(in_parallel(Daemon.status, supers), key=lambda status: status["ring_id"])
    names = [status["name"] for status in ring]
    if len(ring) == 1:
        return ring[0]["role"] == "super" and ring[0]["successor"] is None
    return all(
        (status["predecessor"], status["successor"], status["super_peers"])
        == (names[i - 1], names[(i + 1) % len(ring)], len(ring))
        for i, status in enumerate(ring))


def wait_until_sound(host):
    def sound():
        result = host.ctl("--json", "store", "status")
        return result.stdout and all(each["condition"] == "sound" for each in json.loads(result.stdout)["ranges"])

    wait_for(sound)


def super_peers_among(daemons):
    return [each for each, status in zip(daemons, in_parallel(Daemon.status, daemons)) if status["role"] == "super"]


def stop_together(daemons, how=signal.SIGTERM):
    """Returns their exit statuses."""
    for each in daemons:
        each.process.send_signal(how)
    return [each.process.wait(60 * SLOWNESS) for each in daemons]
