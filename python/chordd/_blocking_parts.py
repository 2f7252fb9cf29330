"""The inboxes and streams of a blocking node."""

import asyncio
import contextlib
import io
import time
from typing import Any, Generic, TypeVar

from . import aio
from ._connection import check_not_forked
from ._errors import Closed
from ._thread import LoopThread

T = TypeVar("T")


class Inbox(Generic[T]):
    """It listens from its making until it is closed. Iterate over it, or `receive`; several threads take turns."""

    def __init__(self, thread: LoopThread, inbox: aio.Inbox[T]) -> None:
        self._thread = thread
        self._inbox = inbox

    def receive(self, timeout: float | None = None) -> T:
        """The next one. Raises TimedOut if there is none in so many seconds."""
        check_not_forked(self._thread.process)
        deadline = None if timeout is None else time.monotonic() + timeout
        while True:
            try:
                return self._inbox._items.popleft()
            except IndexError:
                pass
            self._thread.run(self._inbox._await_any(None if deadline is None else deadline - time.monotonic()))

    def close(self) -> None:
        """Stops listening. Whoever iterates over it comes to the end."""
        with contextlib.suppress(Closed):
            self._thread.run(self._inbox.close())

    def __iter__(self) -> "Inbox[T]":
        return self

    def __next__(self) -> T:
        check_not_forked(self._thread.process)
        try:
            return self.receive()
        except Closed:
            raise StopIteration from None

    def __enter__(self) -> "Inbox[T]":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __del__(self) -> None:
        inbox = self._inbox
        self._thread.call_soon(lambda: asyncio.create_task(inbox.close()))


class TextStream(io.TextIOWrapper):
    """It holds no text back, and leaving its `with` by an exception breaks the stream off."""

    def __init__(self, stream: "Stream", encoding: str) -> None:
        binary: Any = stream
        super().__init__(binary, encoding, newline="\n", write_through=True)
        self._stream = stream

    def __exit__(self, kind: Any, *details: object) -> None:
        self._stream.__exit__(kind, *details)

    def __del__(self) -> None:
        """The stream is not to end with it."""


class Stream(io.BufferedIOBase):
    """A binary file. One thread may read while another writes. Leaving its `with` by an exception breaks it off."""

    #: For each read, in seconds; None waits for ever.
    timeout: float | None = None

    def __init__(self, thread: LoopThread, stream: aio.Stream) -> None:
        self._thread = thread
        self._stream = stream
        self._block = b""
        self._start = 0

    def text(self, encoding: str = "utf-8") -> TextStream:
        """The same stream as a text file."""
        return TextStream(self, encoding)

    def readable(self) -> bool:
        return True

    def writable(self) -> bool:
        """False at the receiving ends of a stream to several."""
        return self._stream.writable()

    def peek(self, size: int = 0) -> bytes:
        """Some of the next bytes, which stay unread; none at the end."""
        self._fill()
        return self._block[self._start:self._start + max(size, 512)]

    def _fill(self) -> None:
        if self.closed:
            raise Closed("the stream is closed")
        if self._start == len(self._block):
            # Apart, so that an interrupted wait loses nothing.
            self._thread.run(self._stream._await_bytes(self.timeout))
            self._block, self._start = self._thread.run(self._stream.read(1 << 20)), 0

    def read1(self, size: int = -1) -> bytes:
        """At least one byte, and at most so many; none at the end."""
        self._fill()
        part = self._block[self._start:None if size < 0 else self._start + size]
        self._start += len(part)
        return part

    def read(self, size: int | None = -1) -> bytes:
        """So many bytes, or all; fewer only at the end. If it raises, what it had gathered is still to be read."""
        left, parts = -1 if size is None else size, []
        try:
            while left != 0 and (part := self.read1(left)):
                parts.append(part)
                left -= len(part)
        except BaseException:
            self._block, self._start = b"".join([*parts, self._block[self._start:]]), 0
            raise
        return b"".join(parts)

    def write(self, data: Any) -> int:
        """Blocks while the other end is behind."""
        payload = bytes(memoryview(data))
        self._thread.run(self._stream.write(payload))
        return len(payload)

    def finish(self) -> None:
        """Tells the other end that no more will be written."""
        self._thread.run(self._stream.finish())

    def close(self) -> None:
        """Finishes, discards what is unread, and waits until each recipient has come to the end or failed."""
        if not self.closed:
            super().close()
            self._thread.run(self._stream.close())

    def abort(self) -> None:
        """Breaks it off, which the other end is told."""
        super().close()
        self._thread.call_soon(self._stream.abort)

    def __exit__(self, kind: Any, *_: object) -> None:
        if kind is None:
            self.close()
        else:
            self.abort()

    def __del__(self) -> None:
        # The other end must not take what was abandoned for the whole.
        self.abort()
