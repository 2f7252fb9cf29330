"""Bytes of any length between two programs."""

import asyncio
from typing import Any

from . import _protos
from ._connection import Connection
from ._errors import Closed, Error, InvalidArgument, TimedOut, check_receipt, error_from
from ._values import Data, to_bytes

LARGEST_WRITE = 128 << 10
MOST_UNREAD = 1 << 20


class Stream:
    """It goes both ways, or from one program to several. Leaving its `with` by an exception breaks it off."""

    def __init__(self, paths: list[str]) -> None:
        self._unread = bytearray()
        self._changed = asyncio.Event()
        self._writing = asyncio.Lock()
        self._end: Any = None
        self._receipt: Any = None
        self._writable = False
        self._finished = False
        self._confirmed = False
        self._connection = Connection(paths, self._on_frame, lambda _: self._changed.set())

    async def _open(self, timeout: float, **call: object) -> "Stream":
        try:
            response, _ = await self._connection.call(_protos.Request(**call), timeout=timeout)
        except BaseException:
            self.abort()
            raise
        self._writable = response.stream.writable
        return self

    def _on_frame(self, response: Any, payload: bytes) -> None:
        kind = response.WhichOneof("result")
        if kind == "bytes":
            self._unread += payload
            self._connection.set_reading(len(self._unread) < MOST_UNREAD)
        elif kind == "end":
            self._end = response.end
        elif kind == "receipt":
            self._receipt = response.receipt
        self._changed.set()

    def _check_sound(self) -> None:
        """The daemon closes the connection on a program that writes in vain, after saying why."""
        if self._connection.error and self._receipt is not None:
            check_receipt(self._receipt)
        self._connection.check_open()

    async def _await_change(self) -> None:
        self._check_sound()
        self._changed.clear()
        self._connection.set_reading(True)
        await self._changed.wait()

    async def _await_bytes(self, timeout: float | None) -> None:
        async def arrival() -> None:
            while not self._unread and self._end is None:
                await self._await_change()

        if not self._unread and self._end is None:
            try:
                await (arrival() if timeout is None else asyncio.wait_for(arrival(), timeout))
            except Error:
                raise
            except asyncio.TimeoutError:
                raise TimedOut("nothing has arrived in time") from None
        if self._unread:
            return
        if self._end.HasField("error"):
            raise error_from(self._end.error)
        if not self._confirmed and not self._connection.error:
            self._confirmed = True
            self._connection.send(_protos.Request(confirm={}))

    def writable(self) -> bool:
        """False at the receiving ends of a stream to several."""
        return self._writable

    async def read(self, size: int = LARGEST_WRITE, timeout: float | None = None) -> bytes:
        """At least one byte and at most so many, or all to the end if `size` is negative; none at the end."""
        if size < 0:
            return b"".join([block async for block in self])
        await self._await_bytes(timeout)
        block = bytes(self._unread[:size])
        del self._unread[:size]
        return block

    async def write(self, data: Data) -> None:
        """Waits while the other end is behind."""
        if not self._writable or self._finished:
            raise InvalidArgument("the stream has been finished, or goes the other way only")
        payload = to_bytes(data)
        async with self._writing:
            for start in range(0, len(payload), LARGEST_WRITE):
                self._check_sound()
                self._connection.send(_protos.Request(write={}), payload[start:start + LARGEST_WRITE])
                await self._connection.drained.wait()
                # Even so, other tasks and the daemon's word of a failure get their turn.
                await asyncio.sleep(0)

    async def finish(self) -> None:
        """Tells the other end that no more will be written."""
        async with self._writing:
            if not self._finished and not self._connection.error:
                self._connection.send(_protos.Request(finish={}))
            self._finished = True

    async def close(self) -> None:
        """Finishes, discards what is unread, and waits until each recipient has come to the end or failed."""
        if isinstance(self._connection.error, Closed):
            return
        try:
            await self.finish()
            async for _ in self:
                pass
            while self._receipt is None:
                await self._await_change()
            check_receipt(self._receipt)
        finally:
            self.abort()

    def abort(self) -> None:
        """Breaks it off, which the other end is told."""
        self._connection.close(Closed("the stream is closed"))
        self._connection.error = Closed("the stream is closed")

    def __aiter__(self) -> "Stream":
        return self

    async def __anext__(self) -> bytes:
        if block := await self.read():
            return block
        raise StopAsyncIteration

    async def __aenter__(self) -> "Stream":
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            await self.close()
        else:
            self.abort()
