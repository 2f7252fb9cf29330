"""What is sent and received."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from . import _protos

#: Text is sent as UTF-8.
Data = str | bytes | bytearray | memoryview
#: What a call does while the majority of replicas is missing; see docs/services.md.
Consistency = Literal["usual", "strict", "stale"]
Headers = Mapping[str, str] | Iterable[tuple[str, str]]


def to_bytes(data: Data) -> bytes:
    if isinstance(data, str):
        return data.encode()
    if isinstance(data, (bytes, bytearray, memoryview)):
        return bytes(data)
    raise TypeError(f"chordd carries bytes or text, not {type(data).__name__}; convert it, as with str or json.dumps")


def to_text(data: bytes) -> str:
    """For what is only shown."""
    return data.decode(errors="backslashreplace")


def printable(text: str) -> str:
    """Text from a peer made safe for a terminal or a log: control characters are escaped."""
    return "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in text)


@dataclass(frozen=True)
class Destination:
    """Where a message goes, if not to a name or a list of names. Make one with the class methods."""

    scope: str
    names: tuple[bytes, ...] = ()
    first: int = 0
    last: int = 0
    count: int = 0
    unheld: str = "bounce"

    @classmethod
    def topic(cls, topic: str) -> "Destination":
        """Whoever subscribes to it."""
        return cls("topic", (to_bytes(topic),))

    @classmethod
    def key(cls, key: Data) -> "Destination":
        """The super peer that owns the key."""
        return cls("key", (to_bytes(key),))

    @classmethod
    def ring_id(cls, id: int,
                unheld: Literal["bounce", "drop", "predecessor", "successor"] = "bounce") -> "Destination":
        """The super peer at that ID. `unheld` says what happens if there is none."""
        return cls("ring_id", first=id, unheld=unheld)

    @classmethod
    def all(cls) -> "Destination":
        """Every other peer."""
        return cls("all")

    @classmethod
    def supers(cls) -> "Destination":
        """Every super peer."""
        return cls("supers")

    @classmethod
    def local(cls) -> "Destination":
        """This peer's super peer, and all its edge peers."""
        return cls("local")

    @classmethod
    def limit(cls, peers: int) -> "Destination":
        """So many peers: the local ones first, then onward round the ring."""
        return cls("limit", count=peers)

    @classmethod
    def range(cls, first: int, last: int) -> "Destination":
        """The super peers from one ring ID clockwise to another, both included, and their edge peers."""
        return cls("range", first=first, last=last)


Recipients = str | Iterable[str] | Destination


def destination_of(to: Recipients) -> Destination:
    if isinstance(to, Destination):
        return to
    if isinstance(to, (str, bytes)):
        return Destination("unicast", (to_bytes(to),))
    return Destination("multicast", tuple(map(to_bytes, to)))


def send_fields(to: Recipients, channel: str, reliable: bool = False, headers: Headers = (),
                reply_to: str = "") -> dict[str, Any]:
    """Those of a Send of the local API."""
    where = destination_of(to)
    pairs = headers.items() if isinstance(headers, Mapping) else headers
    return {"scope": where.scope.upper(), "names": where.names, "first": where.first, "last": where.last,
            "limit": where.count, "unheld": where.unheld.upper(), "channel": to_bytes(channel), "reliable": reliable,
            "headers": [{"name": to_bytes(name), "value": to_bytes(value)} for name, value in pairs],
            "reply_to": to_bytes(reply_to)}


@dataclass(slots=True)
class Message:
    """A message, a request, a publication or the offer of a stream."""

    payload: bytes
    sender: str
    channel: str
    #: As in `chordctl recv --json`, or "stream".
    scope: str
    topic: str = ""
    #: The values of a name that repeats are joined by commas.
    headers: Mapping[str, str] = field(default_factory=dict)
    reply_to: str = ""
    #: It has come over a reliable channel, so `sender` is proven.
    reliable: bool = False
    token: int = field(default=0, repr=False)
    #: The headers as they were sent, in order.
    header_items: tuple[tuple[str, str], ...] = field(default=(), repr=False)

    @property
    def text(self) -> str:
        """The payload, which must be UTF-8."""
        return self.payload.decode()

    @property
    def is_request(self) -> bool:
        """Whether its sender waits for Node.reply."""
        return bool(self.reply_to) or (self.token != 0 and self.scope != "stream")


def messages_from(delivery: Any, bundle: bytes) -> list[Message]:
    headers: dict[str, str] = {}
    items = tuple((to_text(each.name), to_text(each.value)) for each in delivery.headers)
    for name, value in items:
        headers[name] = f"{headers[name]}, {value}" if name in headers else value
    common = (getattr(delivery, "from"), delivery.channel, _protos.word_of(delivery, "scope"), delivery.topic, headers,
              delivery.reply_to, delivery.reliable, delivery.token, items)
    return [Message(payload, *common) for payload in _protos.Bundle.FromString(bundle).messages]


@dataclass(frozen=True)
class Job:
    """It is leased to the node that took it, until that settles it or is closed."""

    payload: bytes
    #: Sixteen hex digits, which stay the same in the dead-letter queue.
    id: str
    #: How often it has been handed out, this time included.
    tries: int = 0
    priority: int = 0
    #: A map waits for its output, which Node.complete gives.
    wants_output: bool = False
    token: int = field(default=0, repr=False)

    @property
    def text(self) -> str:
        """The payload, which must be UTF-8."""
        return self.payload.decode()


@dataclass(frozen=True)
class JobFailure:
    """Why a try has failed. Its texts come from a worker, so print it as a whole, which escapes them."""

    reason: str
    worker: str = ""
    exit_status: int | None = None
    #: The end of the standard error, or of the traceback.
    error_output: str = ""

    def __str__(self) -> str:
        tail = " | ".join(self.error_output.strip()[-400:].splitlines())
        return printable((f"on {self.worker}, " if self.worker else "") + self.reason + (f": {tail}" if tail else ""))


def failure_from(message: Any) -> JobFailure:
    status = message.exit_status if message.HasField("exit_status") else None
    return JobFailure(to_text(message.reason), to_text(message.worker), status, to_text(message.error_output))


@dataclass(frozen=True)
class QueuedJob:
    """A job as Node.peek shows it."""

    payload: bytes
    id: str
    #: "ready", "leased" or "delayed".
    state: str
    tries: int
    priority: int
    #: The seconds that are left of it.
    delay: float
    last_failure: JobFailure | None


@dataclass(frozen=True)
class QueueStat:
    """The counts of one queue. Its dead letters are the queue NAME.dead."""

    ready: int
    leased: int
    delayed: int
    workers: int
    slots: int
    copies: int


@dataclass(frozen=True)
class Stored:
    """A write that has been acknowledged."""

    copies: int
    #: The majority of replicas was missing, so the write may give way to another.
    provisional: bool


@dataclass(frozen=True)
class Transferred:
    """What an export or an import has carried."""

    keys: int
    jobs: int
