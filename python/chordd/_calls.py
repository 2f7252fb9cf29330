"""The base of the asyncio node, with its calls for the peer and the network."""

import weakref
from typing import Any, TypeVar

from . import _reports
from ._client import Client
from ._connection import DEFAULT_TIMEOUT, Answer
from ._inbox import Inbox
from ._outbox import Outbox
from ._protos import word_of
from ._reports import Event, Hop, Link, Member, Peer, Pong, Resolution, Status, optional, peer_from
from ._stream import Stream
from ._values import Consistency, Data, to_bytes

T = TypeVar("T")


def hops_from(response: Any) -> list[Hop]:
    return [Hop(peer_from(each.peer), each.rtt_us / 1e6 if each.answered else None) for each in response.trace.hops]


class PeerCalls:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._outbox = Outbox(client)
        self._inboxes: weakref.WeakSet[Inbox[Any]] = weakref.WeakSet()
        self._streams: weakref.WeakSet[Stream] = weakref.WeakSet()

    async def _call(self, timeout: float, payload: bytes = b"", *, wait: float = 0, consistency: Consistency = "usual",
                    **call: object) -> Answer:
        # It must not overtake what was posted.
        self._outbox.send()
        return await self._client.call(timeout, payload, wait=wait, consistency=consistency, **call)

    async def _paths(self, timeout: float) -> list[str]:
        """For a further connection."""
        await self._client.await_daemon(timeout)
        self._client.connection.check_open()
        return self._client.paths

    async def _open_inbox(self, inbox: Inbox[T], timeout: float) -> Inbox[T]:
        self._inboxes.add(inbox)
        return await inbox._open(self._client.reconnect, timeout)

    @property
    def max_message_bytes(self) -> int:
        """The largest payload, value, job or output that the daemon accepts."""
        return self._client.max_message_bytes

    async def wait_ready(self, timeout: float = DEFAULT_TIMEOUT) -> None:
        """Returns once the peer has joined, has its role, and its name resolves."""
        await self._call(timeout, wait_ready={})

    async def status(self, timeout: float = DEFAULT_TIMEOUT) -> Status:
        """Works whether or not the peer has joined."""
        response, _ = await self._call(timeout, status={})
        return _reports.status_from(response.status)

    async def links(self, timeout: float = DEFAULT_TIMEOUT) -> list[Link]:
        """The peer's open links."""
        response, _ = await self._call(timeout, links={})
        return [Link(peer_from(each.peer), word_of(each, "kind").removesuffix("_peer"), each.rtt_us / 1e6)
                for each in response.links.links]

    async def ring(self, timeout: float = DEFAULT_TIMEOUT) -> list[Peer]:
        """The super peers, in order of ring ID."""
        response, _ = await self._call(timeout, ring={})
        return list(map(peer_from, response.ring.peers))

    async def members(self, timeout: float = DEFAULT_TIMEOUT) -> list[Member]:
        """Each super peer, in ring order, followed by its edge peers."""
        response, _ = await self._call(timeout, members={})
        return [Member(peer_from(each.peer), word_of(each, "role"),
                       _reports.coordinate_from(each.coordinate) if each.HasField("coordinate") else None)
                for each in response.members.members]

    async def resolve(self, name: str, timeout: float = DEFAULT_TIMEOUT) -> Resolution:
        """Looks a name up afresh. Raises UnknownName or WrongIdentity."""
        found = (await self._call(timeout, resolve=to_bytes(name)))[0].resolution
        return Resolution(found.name, found.fingerprint, found.location, peer_from(found.super_peer))

    async def ping(self, name: str, timeout: float = DEFAULT_TIMEOUT) -> Pong:
        """Measures a round trip through the overlay. It needs no listener at the other end."""
        pong = (await self._call(timeout, ping=to_bytes(name)))[0].pong
        estimate = pong.estimated_rtt_us / 1e6 if pong.HasField("estimated_rtt_us") else None
        return Pong(pong.rtt_us / 1e6, pong.hops, estimate, word_of(pong, "role"), optional(pong, "reachable"),
                    pong.version)

    async def trace(self, name: str, timeout: float = DEFAULT_TIMEOUT) -> list[Hop]:
        """Walks the ring to the super peer at which a name lives, which comes last."""
        return hops_from((await self._call(timeout, trace={"name": to_bytes(name)}))[0])

    async def trace_key(self, key: Data, timeout: float = DEFAULT_TIMEOUT) -> list[Hop]:
        """Walks the ring to the super peer that owns a key."""
        return hops_from((await self._call(timeout, trace={"key": to_bytes(key)}))[0])

    async def events(self, timeout: float = DEFAULT_TIMEOUT) -> Inbox[Event]:
        """The peer's events from now on."""
        def read(response: Any, _: bytes) -> list[Event]:
            return [Event(word_of(response.event, "kind"), peer_from(response.event.peer))]

        return await self._open_inbox(Inbox(await self._paths(timeout), {"watch": {}}, read), timeout)

    async def trust(self, name: str, timeout: float = DEFAULT_TIMEOUT) -> None:
        """Remembers the key in NAME@FINGERPRINT as that name's, or forgets the key of a bare name."""
        await self._call(timeout, trust=to_bytes(name))

    async def join(self, address: str, timeout: float = DEFAULT_TIMEOUT) -> None:
        """Joins through a bootstrap peer. After a failure the daemon keeps trying."""
        await self._call(timeout, join=to_bytes(address))

    async def leave(self, timeout: float = DEFAULT_TIMEOUT) -> None:
        """Has the peer leave in good order, until the next join or restart."""
        await self._call(timeout, leave={})

    async def rename(self, name: str, timeout: float = DEFAULT_TIMEOUT) -> None:
        """Takes another name. On NameTaken the old one stays."""
        await self._call(timeout, rename=to_bytes(name))
