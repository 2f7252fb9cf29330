"""A NATS client that says and shows the raw protocol, and servers for it to talk to."""

import json
import socket

from harness import wait_for


class Raw:
    def __init__(self, address):
        host, port = address.split(":")
        self.use(socket.create_connection((host, int(port)), timeout=30))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.info = json.loads(self.lines.readline().removeprefix(b"INFO"))

    def use(self, connection):
        self.socket = connection
        self.lines = connection.makefile("rb")

    def send(self, text):
        self.socket.sendall(text.encode() if isinstance(text, str) else text)

    def connect(self, **options):
        self.send(f"CONNECT {json.dumps({'verbose': False, 'pedantic': False, **options})}\r\n")
        return self

    def next(self):
        """A line, with the payload if it has one; empty once the server has closed."""
        try:
            line = self.lines.readline()
        except ConnectionResetError:
            return b""
        return line + self.lines.read(int(line.split()[-1]) + 2) if line.startswith((b"MSG", b"HMSG")) else line

    def flush(self):
        """Returns what comes before the answer to a PING."""
        self.send("PING\r\n")
        heard = []
        while (item := self.next()) != b"PONG\r\n":
            assert item, heard
            if item != b"PING\r\n":
                heard.append(item)
        return heard

    def rest(self):
        return list(iter(self.next, b""))


def accepts(address):
    try:
        return Raw(address)
    except ConnectionRefusedError:
        return None


def start_real_server(network):
    address = f"{network.subnet}.250:4222"
    with (network.directory / "nats.log").open("wb") as log:
        network.spawn(["/usr/sbin/nats-server", "--addr", address.split(":")[0], "--port", "4222"], stderr=log)
    wait_for(lambda: accepts(address))
    return address


def start_with_port(network, name, role="auto", via=None, *arguments):
    daemon = network.prepare(name)
    daemon.nats = daemon.address.replace(":7471", ":4222")
    network.launch(daemon, role, via, "--nats", daemon.nats, *arguments).ready()
    return daemon
