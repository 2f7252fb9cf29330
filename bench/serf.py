"""A cluster of Serf agents on 127.2.0.0/16, encrypted and with the LAN profile, watched through their RPC."""

import socket
import time
from typing import Any

import msgpack
from processes import Group, output_of, wait_for


class Agent:
    def __init__(self, host: str) -> None:
        self.socket = socket.socket()
        wait_for(lambda: self.socket.connect_ex((host, 7373)) == 0)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket.settimeout(120)
        self.unpacker = msgpack.Unpacker(self.socket.makefile("rb", buffering=0), unicode_errors="replace")
        self.call("handshake", {"Version": 1})

    def call(self, command: str, body: dict[str, object]) -> None:
        self.socket.sendall(msgpack.packb({"Command": command, "Seq": 1}) + msgpack.packb(body))
        error = self.read()["Error"]
        assert not error, error

    def read(self) -> Any:
        return next(self.unpacker)

    def alive(self, name: str = "") -> int:
        self.call("members-filtered", {"Status": "alive", "Name": name})
        return len(self.read()["Members"])


class Cluster(Group):
    def grow(self, count: int) -> None:
        key = output_of("serf", "keygen").strip()
        self.agents: list[Agent] = []
        for number in range(count):
            self.spawn("serf", "agent", f"-node=p{number}", f"-bind=127.2.0.{number + 1}", f"-encrypt={key}",
                       f"-rpc-addr=127.3.0.{number + 1}:7373", "-profile=lan", *(["-join=127.2.0.1"] if number else []))
            self.agents.append(Agent(f"127.3.0.{number + 1}"))
        wait_for(lambda: all(each.alive() == count for each in self.agents))

    def broadcast(self) -> float:
        """Milliseconds until all have an event."""
        listeners = [Agent(f"127.3.0.{number + 1}") for number in range(1, len(self.agents))]
        for each in listeners:
            each.call("stream", {"Type": "user"})
        start = time.monotonic()
        self.agents[0].call("event", {"Name": "bench", "Payload": "event", "Coalesce": False})
        for each in listeners:
            each.read()
            each.socket.shutdown(socket.SHUT_RDWR)
        return (time.monotonic() - start) * 1000

    def drop(self, signal: int) -> float:
        """Milliseconds until all miss the last agent. They are polled, since their events of that wait to coalesce."""
        self.agents.pop()
        self.processes[len(self.agents)].send_signal(signal)
        return wait_for(lambda: not any(each.alive(f"p{len(self.agents)}") for each in self.agents)) * 1000
