"""What arrives for a program: messages, or events."""

import asyncio
import collections
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

from . import _protos
from ._connection import LONGEST_TIMEOUT, REDIAL_PAUSE, Connection, check_not_forked
from ._errors import PASSING, Closed, Error, TimedOut

T = TypeVar("T")
#: Beyond this it stops reading, which slows the senders down.
MOST_BUFFERED = 1 << 20


class Inbox(Generic[T]):
    """It listens from its making until it is closed, on a connection of its own. Iterate over it, or `receive`."""

    def __init__(self, paths: list[str], call: dict[str, Any], read: Callable[[Any, bytes], Iterable[T]]) -> None:
        self._paths = paths
        self._call = call
        self._read = read
        self._reconnect = False
        self._redialling: asyncio.Task[None] | None = None
        #: A blocking Inbox takes from it on another thread.
        self._items: collections.deque[T] = collections.deque()
        self._buffered = 0
        self._changed = asyncio.Event()
        self._error: Error | None = None
        self._connection = Connection(paths, self._on_frame, self._on_close)

    async def _open(self, reconnect: bool, timeout: float) -> "Inbox[T]":
        try:
            await self._connection.call(_protos.Request(**self._call), timeout=timeout)
        except BaseException:
            await self.close()
            raise
        self._reconnect = reconnect
        return self

    def _on_frame(self, response: Any, payload: bytes) -> None:
        if response.id != 0:
            return
        self._buffered = (self._buffered if self._items else 0) + len(payload) + 256
        self._items.extend(self._read(response, payload))
        self._connection.set_reading(self._buffered < MOST_BUFFERED)
        self._changed.set()

    def _on_close(self, error: Error) -> None:
        if not self._reconnect:
            self._error = error
            self._changed.set()
        elif self._redialling is None or self._redialling.done():
            self._redialling = asyncio.create_task(self._redial())

    async def _redial(self) -> None:
        while self._connection.error:
            await asyncio.sleep(REDIAL_PAUSE)
            try:
                self._connection = Connection(self._paths, self._on_frame, self._on_close)
                await self._connection.call(_protos.Request(**self._call), timeout=LONGEST_TIMEOUT)
            except PASSING:
                pass  # A subscription that is slow to be confirmed stands all the same.
            except Error as error:
                self._connection.close(error)

    async def _await_any(self, timeout: float | None) -> None:
        """It takes nothing, so cancelling it loses nothing."""
        check_not_forked(self._connection.process)
        loop = self._connection.loop
        deadline = None if timeout is None else loop.time() + timeout
        if not self._items and not self._connection.error:
            self._connection.set_reading(True)
            self._connection.read()
        while not self._items:
            if self._error:
                raise type(self._error)(*self._error.args)
            if deadline is not None and loop.time() >= deadline:
                raise TimedOut("nothing has arrived in time")
            self._changed.clear()
            self._connection.set_reading(True)
            timer = None if deadline is None else loop.call_at(deadline, self._changed.set)
            try:
                await self._changed.wait()
            finally:
                if timer:
                    timer.cancel()

    async def receive(self, timeout: float | None = None) -> T:
        """The next one. Raises TimedOut if there is none in so many seconds."""
        await self._await_any(timeout)
        return self._items.popleft()

    async def close(self) -> None:
        """Stops listening. Whoever iterates over it comes to the end."""
        self._reconnect = False
        if self._redialling:
            self._redialling.cancel()
        self._connection.close(Closed("the inbox is closed"))
        self._on_close(Closed("the inbox is closed"))

    def __aiter__(self) -> "Inbox[T]":
        return self

    async def __anext__(self) -> T:
        check_not_forked(self._connection.process)
        try:
            return await self.receive()
        except Closed:
            raise StopAsyncIteration from None

    async def __aenter__(self) -> "Inbox[T]":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
