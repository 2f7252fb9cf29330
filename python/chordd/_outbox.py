"""Messages that are posted, and travel as bundles."""

import asyncio
import collections
import functools
import threading
from dataclasses import dataclass, field
from typing import Any

from . import _protos
from ._client import Client
from ._connection import Answer, check_not_forked
from ._errors import Error, check_receipt
from ._values import Data, Destination, Headers, Recipients, destination_of, send_fields

LARGEST_BUNDLE = 30 << 10
BUNDLE_OVERHEAD = 512
#: With so much under way, posting waits.
WINDOW = 4 << 20


@dataclass
class Bundle:
    key: tuple[object, ...]
    fields: dict[str, Any]
    timeout: float
    messages: list[bytes] = field(default_factory=list)
    weight: int = BUNDLE_OVERHEAD


class Outbox:
    """`add` is safe from any thread, so that a blocking node need not wake its event loop for each message."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self.loop = client.connection.loop
        self.lock = threading.Lock()
        self.unsent: collections.deque[Bundle] = collections.deque()
        #: Of all that have no receipt, sent or not.
        self.weight = 0
        self.under_way: set[asyncio.Future[Answer]] = set()
        self.first_failure: Error | None = None
        self.lightened = asyncio.Event()

    def is_open(self) -> bool:
        """Whether `add` may be called without `make_room`."""
        check_not_forked(self.client.connection.process)
        return self.weight < WINDOW and self.client.connection.error is None

    async def make_room(self, timeout: float) -> None:
        while self.weight >= WINDOW:
            self.lightened.clear()
            await self.lightened.wait()
        await self.client.await_daemon(timeout)
        self.client.connection.check_open()

    def add(self, to: Recipients, data: Data, channel: str, reliable: bool, headers: Headers, timeout: float) -> None:
        payload = self.client.checked(data)
        where = to if isinstance(to, (str, Destination)) else destination_of(to)
        # Headers may be changed by their owner afterwards, so such a message shares no bundle.
        key = (where, channel, reliable, timeout, object() if headers else None)
        size = len(payload) + 4
        with self.lock:
            if not self.unsent or self.unsent[-1].key != key or self.unsent[-1].weight + size > LARGEST_BUNDLE:
                if headers:
                    self.client.require_version_2("headers")
                bundle = Bundle(key, send_fields(where, channel, reliable, headers), timeout)
                if not self.unsent:
                    self.loop.call_soon_threadsafe(self.send)
                self.unsent.append(bundle)
                self.weight += BUNDLE_OVERHEAD
            self.unsent[-1].messages.append(payload)
            self.unsent[-1].weight += size
            self.weight += size

    def send(self) -> None:
        with self.lock:
            bundles, self.unsent = self.unsent, collections.deque()
        for bundle in bundles:
            try:
                answer = self.client.connection.begin(_protos.Request(send=bundle.fields),
                                                      _protos.Bundle(messages=bundle.messages).SerializeToString(),
                                                      bundle.timeout)
            except Error as error:
                answer = self.loop.create_future()
                answer.set_exception(error)
            self.under_way.add(answer)
            answer.add_done_callback(functools.partial(self.on_receipt, bundle.weight))

    def on_receipt(self, weight: int, answer: "asyncio.Future[Answer]") -> None:
        self.under_way.discard(answer)
        with self.lock:
            self.weight -= weight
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
