"""iperf3 and an echo in a namespace of their own, reached through forwarded ports and through Nebula."""

import json
import socket
import statistics
import subprocess
import sys
import time
from pathlib import Path

import daemons
from processes import BUILD, output_of, wait_for

NEAR, FAR = "198.18.1.1", "198.18.1.2"
NEBULA_NEAR, NEBULA_FAR = "198.19.0.1", "198.19.0.2"
IPERF, ECHO = 5201, 5202
KEYSTROKE = bytes(64)
ECHO_SERVER = f"""
import socket
listener = socket.create_server(("", {ECHO}))
while True:
    with listener.accept()[0] as connection:
        while piece := connection.recv(4096):
            connection.sendall(piece)
"""


class Hosts(daemons.Network):
    """Two namespaces on one veth pair. `ways` has the addresses at which the near one reaches the far one's ports."""

    ways = ("127.0.0.1", NEBULA_FAR)

    def set_up(self) -> None:
        holder = self.spawn("unshare", "--net", "sleep", 3600)
        wait_for(lambda: Path(f"/proc/{holder.pid}/ns/net").readlink() != Path("/proc/self/ns/net").readlink())
        self.near: list[str] = []
        self.far = ["nsenter", "--target", str(holder.pid), "--net"]
        output_of("ip", "link", "add", "wire", "type", "veth", "peer", "name", "wire", "netns", holder.pid)
        for enter, address in [(self.near, NEAR), (self.far, FAR)]:
            output_of(*enter, "ip", "-batch", "-",
                      stdin=f"address add {address}/24 dev wire\nlink set wire up\nlink set lo up\n")
        self.spawn(*self.far, "iperf3", "--server", "--port", IPERF)
        self.spawn(*self.far, sys.executable, "-c", ECHO_SERVER)
        self.start_chordd()
        self.start_nebula()
        for way in self.ways:
            wait_for(lambda: answers(way))

    def start_chordd(self) -> None:
        self.add("auto", address=NEAR)
        self.add("auto", address=FAR, prefix=self.far)
        self.statuses()
        chordctl = [BUILD / "bin/chordctl", "--socket"]
        for port in (IPERF, ECHO):
            self.spawn(*self.far, *chordctl, self.sockets[1], "expose", f"port{port}", port, "--allow", "p0")
            self.spawn(*chordctl, self.sockets[0], "forward", port, "p1", f"port{port}")

    def start_nebula(self) -> None:
        subprocess.run(["nebula-cert", "ca", "-name", "bench"], cwd=self.folder, check=True)
        anybody = [{"port": "any", "proto": "any", "host": "any"}]
        for enter, name, inside, other in [(self.near, "near", NEBULA_NEAR, {NEBULA_FAR: [f"{FAR}:4242"]}),
                                           (self.far, "far", NEBULA_FAR, {NEBULA_NEAR: [f"{NEAR}:4242"]})]:
            subprocess.run(["nebula-cert", "sign", "-name", name, "-ip", f"{inside}/24"], cwd=self.folder, check=True)
            settings = {"pki": {"ca": "ca.crt", "cert": f"{name}.crt", "key": f"{name}.key"}, "static_host_map": other,
                        "listen": {"host": "0.0.0.0", "port": 4242},
                        "firewall": {"inbound": anybody, "outbound": anybody}}
            (self.folder / f"{name}.yml").write_text(json.dumps(settings))
            self.spawn(*enter, "nebula", "-config", f"{name}.yml")

    def limit(self, rate: str, buffer: str) -> None:
        for enter in (self.near, self.far):
            output_of(*enter, "tc", "qdisc", "replace", "dev", "wire", "root", "tbf", "rate", rate, "burst", "16k",
                      "latency", buffer)


def dial(host: str) -> socket.socket:
    connection = socket.create_connection((host, ECHO), timeout=30)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


def echo(connection: socket.socket) -> float:
    """Returns the seconds that it took."""
    start = time.perf_counter()
    connection.sendall(KEYSTROKE)
    if connection.recv(len(KEYSTROKE), socket.MSG_WAITALL) != KEYSTROKE:
        raise ConnectionError("the echo is wrong")
    return time.perf_counter() - start


def answers(host: str) -> bool:
    try:
        with dial(host) as connection:
            return echo(connection) > 0
    except OSError:
        return False


def iperf(host: str, seconds: float, *options: str) -> float:
    """MB/s at the receiver."""
    time.sleep(0.5)  # Its server listens anew after each test.
    report = output_of("iperf3", "--client", host, "--port", IPERF, "--time", max(2, round(2 * seconds)), "--json",
                       *options)
    return float(json.loads(report)["end"]["sum_received"]["bits_per_second"]) / 8e6


def measure(host: str, seconds: float) -> list[float]:
    """iperf3 there and back, µs to connect and have a first echo, and µs for an echo."""
    openings = []
    for _ in range(200):
        start = time.perf_counter()
        with dial(host) as connection:
            echo(connection)
            openings.append(time.perf_counter() - start)
    with dial(host) as connection:
        echoes = [echo(connection) for _ in range(2000)]
    return [iperf(host, seconds), iperf(host, seconds, "--reverse"), 1e6 * statistics.median(openings),
            1e6 * statistics.median(echoes)]


def type_beside_bulk(hosts: Hosts, host: str, seconds: float) -> list[float]:
    """The median ms for an echo, of five a second, once a copy has been under way for a while."""
    time.sleep(0.5)
    copy = hosts.spawn("iperf3", "--client", host, "--port", IPERF, "--time", round(3 + 3 * seconds))
    time.sleep(3)
    echoes = []
    with dial(host) as connection:
        deadline = time.monotonic() + 3 * seconds
        while time.monotonic() < deadline:
            echoes.append(echo(connection))
            time.sleep(0.2)
    if copy.wait(120) != 0:
        raise ChildProcessError("iperf3 has failed")
    return [1e3 * statistics.median(echoes)]
