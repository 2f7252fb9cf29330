"""Networks of chordd, on 127.1.0.0/16."""

import itertools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from processes import BUILD, Group, output_of, wait_for

HOSTS = itertools.count()


class Network(Group):
    def __init__(self, programs: Path = BUILD / "bin") -> None:
        """`programs` is the folder with the chordd to run."""
        super().__init__()
        self.programs = programs
        self.key = self.folder / "key"
        self.key.write_text(output_of(BUILD / "bin/chordctl", "keygen"))
        self.addresses: list[str] = []
        self.sockets: list[str] = []

    def add(self, role: str, via: int = 0, *settings: str, address: str = "", prefix: Sequence[str] = ()) -> None:
        name = f"p{len(self.sockets)}"
        host = next(HOSTS)
        self.addresses.append(address or f"127.1.{host // 250}.{host % 250 + 1}")
        self.sockets.append(f"{self.folder}/{name}.sock")
        self.spawn(*prefix, self.programs / "chordd", "--name", name, "--role", role, "--listen", self.addresses[-1],
                   "--network-key", self.key, "--state-dir", name, "--socket", self.sockets[-1],
                   *(["--join", self.addresses[via]] if name != "p0" else []), *(f"--set={each}" for each in settings))

    def ask(self, number: int, *words: str, stdin: str = "") -> list[dict[str, Any]]:
        lines = output_of(BUILD / "bin/chordctl", "--socket", self.sockets[number], "--json", *words, stdin=stdin)
        return list(map(json.loads, lines.splitlines()))

    def statuses(self) -> list[dict[str, Any]]:
        return [self.ask(number, "status", "--wait", "--timeout", "2m")[0] for number in range(len(self.sockets))]

    def grow(self, supers: int, edges: int, settings: Sequence[str] = ()) -> None:
        """The edge peers are dealt out in turn, as are the settings. They stay put, and open no direct links."""
        for _ in range(supers):
            self.add("super")
        wait_for(lambda: all(each["super_peers"] == supers for each in self.statuses()))
        for number in range(edges):
            self.add("edge", number % supers, "vivaldi.enabled=false", "link.direct=0", *settings[number:number + 1])
        assert [each["super_peer"] for each in self.statuses()[supers:]] == [f"p{n % supers}" for n in range(edges)]
