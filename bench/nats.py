"""Networks of NATS servers: hubs in a cluster and leaves, with mutual TLS between them all."""

import itertools
import json
import os
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from processes import Group, output_of, wait_for

SERVERS = os.environ.get("CHORD_NATS_SERVERS", "nats-server").splitlines()
PORTS = itertools.count(20_000)
TLS: dict[str, object] = {"cert_file": "cert.pem", "key_file": "key.pem", "ca_file": "cert.pem"}


class Network(Group):
    def __init__(self, program: str) -> None:
        super().__init__()
        self.program = program
        self.version = output_of(program, "--version").split("v")[-1].strip()
        self.places: list[str] = []
        subprocess.run("openssl req -x509 -newkey ed25519 -nodes -keyout key.pem -out cert.pem -subj /CN=bench"
                       " -addext subjectAltName=IP:127.0.0.1".split(), cwd=self.folder, check=True, capture_output=True)

    def start_alone(self, clients: int) -> None:
        """One server with TLS to its clients, which is so many places."""
        self.add({"tls": TLS})
        self.await_line(0, "Server is ready")
        self.places = [self.places[0].replace("nats:", "tls:")] * clients

    def grow(self, hubs: int, leaves: int, jetstream: dict[str, str] | None = None) -> None:
        routes, uplinks = ([f"127.0.0.1:{next(PORTS)}" for _ in range(hubs)] for _ in range(2))
        for route, uplink in zip(routes, uplinks):
            self.add({"cluster": {"name": "hubs", "listen": route, "tls": TLS,
                                  "routes": [f"nats://{each}" for each in routes if each != route]},
                      "leafnodes": {"listen": uplink, "no_advertise": True, "tls": TLS | {"verify": True}},
                      **({} if jetstream is None else {"jetstream": {"store_dir": route, **jetstream}})})
        for number in range(hubs):
            self.await_line(number, "Route connection created")
        for number in range(leaves):
            self.add({"leafnodes": {"remotes": [{"url": f"tls://{uplinks[number % hubs]}", "tls": TLS}]}})
        for number in range(leaves):
            self.await_line(hubs + number, "Leafnode connection created")

    def add(self, config: dict[str, object]) -> None:
        name, address = f"n{len(self.places)}", f"127.0.0.1:{next(PORTS)}"
        self.places.append(f"nats://{address}")
        (self.folder / name).write_text(json.dumps({"server_name": name, "listen": address, **config}, indent=1))
        self.spawn(self.program, "--config", name)

    def await_line(self, number: int, text: str) -> None:
        wait_for(lambda: text in (self.folder / f"{number}.log").read_text())


@contextmanager
def networks() -> Iterator[list[Network]]:
    """One for each version."""
    with ExitStack() as stack:
        yield [stack.enter_context(Network(each)) for each in SERVERS]
