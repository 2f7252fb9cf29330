"""Networks of NATS servers: hubs in a cluster and leaves, with mutual TLS between them all."""

import itertools
import json
import subprocess

from processes import Group, wait_for

PORTS = itertools.count(20_000)
TLS: dict[str, object] = {"cert_file": "cert.pem", "key_file": "key.pem", "ca_file": "cert.pem"}


class Network(Group):
    def grow(self, hubs: int, leaves: int, jetstream: bool = False) -> None:
        subprocess.run("openssl req -x509 -newkey ed25519 -nodes -keyout key.pem -out cert.pem -subj /CN=bench"
                       " -addext subjectAltName=IP:127.0.0.1".split(), cwd=self.folder, check=True, capture_output=True)
        self.urls: list[str] = []
        routes, uplinks = ([f"127.0.0.1:{next(PORTS)}" for _ in range(hubs)] for _ in range(2))
        for route, uplink in zip(routes, uplinks):
            self.add({"cluster": {"name": "hubs", "listen": route, "tls": TLS,
                                  "routes": [f"nats://{each}" for each in routes if each != route]},
                      "leafnodes": {"listen": uplink, "no_advertise": True, "tls": TLS | {"verify": True}},
                      **({"jetstream": {"store_dir": f"store{len(self.urls)}"}} if jetstream else {})})
        for number in range(hubs):
            self.await_line(number, "Route connection created")
        for number in range(leaves):
            self.add({"leafnodes": {"remotes": [{"url": f"tls://{uplinks[number % hubs]}", "tls": TLS}]}})
        for number in range(leaves):
            self.await_line(hubs + number, "Leafnode connection created")

    def add(self, config: dict[str, object]) -> None:
        name, address = f"n{len(self.urls)}", f"127.0.0.1:{next(PORTS)}"
        self.urls.append(f"nats://{address}")
        (self.folder / name).write_text(json.dumps({"server_name": name, "listen": address, **config}, indent=1))
        self.spawn("nats-server", "--config", name)

    def await_line(self, number: int, text: str) -> None:
        wait_for(lambda: text in (self.folder / f"{number}.log").read_text())
