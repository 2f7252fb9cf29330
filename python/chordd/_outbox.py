"""Messages that are posted, and travel as bundles."""

import asyncio
import collections
import functools
from typing import Any, NamedTuple

from . import _protos
from ._client import Client
from ._connection import LONGEST_TIMEOUT, Answer, check_not_forked, milliseconds
from ._errors import Closed, Error, check_receipt
from ._values import Data, Destination, Headers, Recipients, destination_of, send_fields

LARGEST_BUNDLE = 30 << 10
BUNDLE_OVERHEAD = 512
MESSAGE_OVERHEAD = 4
#: With so much under way, posting waits.
WINDOW = 4 << 20


class Way(NamedTuple):
    """What the messages of one bundle have in common."""

    key: tuple[object, ...]
    fields: dict[str, Any]
    timeout: float


class Outbox:
    """`add` is safe from any thread, so that a blocking node need not wake its event loop for each message.

    It takes no lock, since a signal handler may interrupt it and close the node.
    """

    def __init__(self, client: Client) -> None:
        self.client = client
        self.loop = client.connection.loop
        self.unsent: collections.deque[tuple[Way, bytes]] = collections.deque()
        #: Threads that race may make it a little wrong, until `send` clears it.
        self.unsent_weight = 0
        self.send_is_due = False
        self.last_way = Way((), {}, 0)
        self.under_way: set[asyncio.Future[Answer]] = set()
        self.weight_under_way = 0
        self.first_failure: Error | None = None
        self.lightened = asyncio.Event()

    def is_open(self) -> bool:
        """Whether `add` may be called without `make_room`."""
        check_not_forked(self.client.connection.process)
        return self.unsent_weight + self.weight_under_way < WINDOW and self.client.connection.error is None

    async def make_room(self, timeout: float) -> None:
        self.send()
        while self.weight_under_way >= WINDOW:
            self.lightened.clear()
            await self.lightened.wait()
        await self.client.await_daemon(timeout)
        self.client.connection.check_open()

    def add(self, to: Recipients, data: Data, channel: str, reliable: bool, headers: Headers, timeout: float) -> None:
        payload = self.client.checked(data)
        where = to if isinstance(to, (str, Destination)) else destination_of(to)
        # Headers may be changed by their owner afterwards, so such a message shares no bundle.
        key = (where, channel, reliable, timeout, object() if headers else None)
        way = self.last_way
        if way.key != key:
            if headers:
                self.client.require_version_2("headers")
            milliseconds(timeout)
            way = self.last_way = Way(key, send_fields(where, channel, reliable, headers), timeout)
            self.unsent_weight += BUNDLE_OVERHEAD
        self.unsent_weight += len(payload) + MESSAGE_OVERHEAD
        self.unsent.append((way, payload))
        if not self.send_is_due:
            self.send_is_due = True
            try:
                self.loop.call_soon_threadsafe(self.send)
            except RuntimeError:
                raise Closed("the node is closed") from None

    def send(self) -> None:
        self.send_is_due = False
        self.unsent_weight = 0
        messages: list[bytes] = []
        bundle_way, weight = self.last_way, 0
        for _ in range(len(self.unsent)):
            way, payload = self.unsent.popleft()
            size = len(payload) + MESSAGE_OVERHEAD
            if messages and (way is not bundle_way or weight + size > LARGEST_BUNDLE):
                self.send_bundle(bundle_way, messages, weight)
                messages = []
            if not messages:
                bundle_way, weight = way, BUNDLE_OVERHEAD
            messages.append(payload)
            weight += size
        if messages:
            self.send_bundle(bundle_way, messages, weight)

    def send_bundle(self, way: Way, messages: list[bytes], weight: int) -> None:
        # A reliable message waits for as long as those before it get through.
        wait = LONGEST_TIMEOUT if way.fields["reliable"] and self.under_way else 0
        bundle = _protos.Bundle(messages=messages).SerializeToString()
        try:
            answer = self.client.connection.begin(_protos.Request(send=way.fields), bundle, way.timeout, wait)
        except Error as error:
            self.first_failure = self.first_failure or error
            return
        self.under_way.add(answer)
        self.weight_under_way += weight
        answer.add_done_callback(functools.partial(self.on_receipt, weight))

    def on_receipt(self, weight: int, answer: "asyncio.Future[Answer]") -> None:
        self.under_way.discard(answer)
        self.weight_under_way -= weight
        self.lightened.set()
        try:
            check_receipt(answer.result()[0].receipt)
        except Error as error:
            self.first_failure = self.first_failure or error

    async def flush(self) -> None:
        self.send()
        if self.under_way:
            await asyncio.wait(set(self.under_way))
        failure, self.first_failure = self.first_failure, None
        if failure:
            raise failure
