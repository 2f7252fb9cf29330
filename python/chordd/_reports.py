"""What a peer says of itself and of the network. Times are in seconds; docs/commands.md describes the fields."""

from dataclasses import dataclass
from typing import Any

from ._errors import Error, error_from
from ._protos import word_of


def optional(message: Any, field: str) -> Any:
    return getattr(message, field) if message.HasField(field) else None


@dataclass(frozen=True)
class Peer:
    """An edge peer has the ring ID of its super peer."""

    name: str
    ring_id: int
    address: str


def peer_from(message: Any) -> Peer:
    return Peer(message.name, message.ring_id, message.address)


@dataclass(frozen=True)
class Coordinate:
    """A Vivaldi coordinate. Unlike the other times, it is in milliseconds."""

    position: tuple[float, ...]
    height: float
    error: float


def coordinate_from(message: Any) -> Coordinate:
    return Coordinate(tuple(message.position), message.height, message.error)


@dataclass(frozen=True)
class Nat:
    """What lies between this host and the others."""

    public_address: str
    mapping: str
    filtering: str
    udp: bool | None
    stun_server: str


@dataclass(frozen=True)
class StoreHealth:
    """Of the ranges that one super peer owns."""

    ranges: int
    few_copies: int
    provisional: int
    unreadable: int
    first_release: int
    awaited: list[str]


@dataclass(frozen=True)
class Status:
    """As `chordctl status` shows it. A name is empty where there is none."""

    name: str
    ring_id: int
    address: str
    role: str
    reachable: bool | None
    problem: Error | None
    counters: dict[str, int]
    coordinate: Coordinate
    nat: Nat
    store_health: StoreHealth
    fingerprint: str
    version: str
    connected: bool
    ready: bool
    role_reason: str
    location: str
    super_peer: str
    standby: str
    successor: str
    predecessor: str
    edge_peers: int
    super_peers: int
    store_used: int
    store_quota: int


def status_from(message: Any) -> Status:
    own, nat, health = message.self, message.nat, message.store_health
    problem = optional(message, "trouble") or optional(message, "problem")
    return Status(
        own.name, own.ring_id, own.address, word_of(message, "role"), optional(message, "reachable"),
        problem and error_from(problem), dict(message.counters), coordinate_from(message.coordinate),
        Nat(nat.public_address, word_of(nat, "mapping").removeprefix("mapping_"),
            word_of(nat, "filtering").removeprefix("filtering_"), optional(nat, "udp"), nat.stun_server),
        StoreHealth(health.ranges, health.few_copies, health.provisional, health.unreadable, health.first_release,
                    list(health.awaited)),
        message.fingerprint, message.version, message.connected, message.ready, message.role_reason, message.location,
        message.super_peer, message.standby, message.successor, message.predecessor, message.edge_peers,
        message.super_peers, message.store_used, message.store_quota)


@dataclass(frozen=True)
class Link:
    """An open link, and what the other end is to this peer."""

    peer: Peer
    kind: str
    rtt: float


@dataclass(frozen=True)
class Member:
    """One peer of the network."""

    peer: Peer
    role: str
    coordinate: Coordinate | None


@dataclass(frozen=True)
class Resolution:
    """Where a name lives."""

    name: str
    fingerprint: str
    location: str
    super_peer: Peer


@dataclass(frozen=True)
class Pong:
    """A round trip, and what the other peer says of itself."""

    rtt: float
    hops: int
    estimated_rtt: float | None
    role: str
    reachable: bool | None
    version: str


@dataclass(frozen=True)
class Hop:
    """One super peer that a trace has asked. `rtt` is None if it has not answered."""

    peer: Peer
    rtt: float | None


@dataclass(frozen=True)
class Event:
    """`kind` is spelt as by `chordctl events`."""

    kind: str
    peer: Peer


@dataclass
class StoreRange:
    """A stretch of ring IDs that has one owner and one set of holders."""

    first: int
    last: int
    owner: str
    condition: str
    holders: list[str]
    awaited: list[str]
    keys: int = 0
    jobs: int = 0
    bytes: int = 0
    provisional_writes: int = 0


def add_range(ranges: list[StoreRange], part: Any) -> None:
    """A large range comes in several parts."""
    facts = (part.owner, word_of(part, "condition"), list(part.holders), list(part.awaited))
    if not ranges or (ranges[-1].owner, ranges[-1].condition, ranges[-1].holders, ranges[-1].awaited) != facts:
        if ranges and ranges[-1].first < part.first <= ranges[-1].last:
            ranges[-1].last = part.first - 1
        ranges.append(StoreRange(part.first, part.last, *facts))
    whole = ranges[-1]
    whole.last = part.last
    whole.keys += part.keys
    whole.jobs += part.jobs
    whole.bytes += part.bytes
    whole.provisional_writes += part.provisional_writes
