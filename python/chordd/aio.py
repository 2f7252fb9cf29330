"""chordd for asyncio. It has the calls of the blocking form, as coroutines:

    async with chordd.aio.connect() as node:
        await node.put("colour", b"blue")

A node belongs to the event loop that has made it. Cancelling a call is safe.
"""

import asyncio
import concurrent.futures
import contextlib
import inspect
import os
from collections.abc import (AsyncGenerator, AsyncIterable, AsyncIterator, Awaitable, Callable, Generator, Iterable,
                             Iterator)
from typing import Any

from . import _function, _map
from ._batch import Batch
from ._calls_messages import MessageCalls
from ._calls_queues import QueueCalls
from ._client import Client, OnChange
from ._connection import DEFAULT_TIMEOUT, REDIAL_PAUSE, usual_sockets
from ._errors import Error, InvalidArgument, NoDaemon
from ._inbox import Inbox
from ._stream import Stream
from ._values import Data, Job
from ._worker import Worker

__all__ = ["Connecting", "Inbox", "Node", "Stream", "connect"]


async def _open_client(paths: list[str], reconnect: bool, timeout: float, on_change: OnChange = None) -> Client:
    loop = asyncio.get_running_loop()
    deadline = loop.time() + timeout
    while True:
        try:
            client = Client(paths, reconnect, on_change)
            await client.greet(timeout)
            return client
        except NoDaemon:
            if not reconnect or loop.time() >= deadline:
                raise
        await asyncio.sleep(REDIAL_PAUSE)


class Node(MessageCalls, QueueCalls):
    """A program's handle on the daemon of its host. `connect` makes it."""

    def __init__(self, client: Client) -> None:
        super().__init__(client)
        self._closing = False
        self._workers: dict[asyncio.Task[None], Worker] = {}

    async def close(self) -> None:
        """Hands what was posted to the daemon, ends the inboxes, streams and workers, and gives up the leases."""
        try:
            self._closing = True
            for worker in self._workers.values():
                worker.stop()
            if self._workers:
                await asyncio.wait(self._workers)
            self._outbox.send()
            # The daemon reads in order, so once it has answered this it has all that was posted.
            if self._outbox.under_way and not self._client.connection.error:
                with contextlib.suppress(Error):
                    await self._call(DEFAULT_TIMEOUT, hello={})
        finally:
            self._client.close()
            for stream in list(self._streams):
                stream.abort()
            for inbox in list(self._inboxes):
                await inbox.close()

    async def __aenter__(self) -> "Node":
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None:
                await self.flush()
        finally:
            await self.close()

    async def _work(self, queue: str, perform: Callable[[Job], Awaitable[Data | None]], slots: int,
                    count: int | None) -> None:
        if not 1 <= slots <= 1024:
            raise InvalidArgument("a worker runs from 1 to 1024 jobs at once")
        self._client.require_version_2("workers for Python")
        client = await _open_client(await self._paths(DEFAULT_TIMEOUT), self._client.reconnect, DEFAULT_TIMEOUT)
        worker = Worker(client, queue, perform, slots, count)
        if self._closing:
            return client.close()
        task = asyncio.create_task(worker.run())
        self._workers[task] = worker
        task.add_done_callback(self._workers.pop)
        try:
            await asyncio.wait([task])
        finally:
            worker.stop()
            await asyncio.wait([task])
        task.result()

    async def work(self, queue: str, function: Callable[[Any], Any], *, slots: int = 1, text: bool = False,
                   count: int | None = None) -> None:
        """Calls the function with the payload of job after job, until it is cancelled or the node is closed.

        What the function returns goes to the map that has made the job, and an exception fails the try. A function
        that is no coroutine runs in a thread. With `text` it is given a str, and `count` limits the tries.
        """
        _function.check_function(function, may_be_async=True)
        threads = concurrent.futures.ThreadPoolExecutor(max(slots, 1), "chordd-worker")

        async def perform(job: Job) -> Any:
            argument: bytes | str = job.text if text else job.payload
            if inspect.iscoroutinefunction(function):
                return await function(argument)
            result = await asyncio.wrap_future(threads.submit(_function.call, function, argument))
            return await result if inspect.isawaitable(result) else result

        try:
            await self._work(queue, perform, slots, count)
        finally:
            threads.shutdown(wait=False)

    async def map(self, queue: str, items: Iterable[Data] | AsyncIterable[Data], *, text: bool = False,
                  ordered: bool = True, batch: str | None = None, tries: int = 0, priority: int = 0,
                  return_exceptions: bool = False, timeout: float | None = None) -> AsyncGenerator[Any, None]:
        """Makes a job of each item, and yields each job's output once: bytes, or with `text` a str.

        A job that fails for good raises JobFailed, or yields it with `return_exceptions`. The timeout is for the
        time in which no job finishes. If the iteration ends early, the jobs are withdrawn unless `batch` names them.
        """
        _map.check_items(items, batch, tries)
        source: AsyncIterator[Data] | Iterator[Data]
        source = aiter(items) if isinstance(items, AsyncIterable) else iter(items)
        jobs = Batch(self._client, queue, batch, ordered, tries, priority, timeout)
        completed = False
        try:
            while not jobs.done():
                part = _map.Part(jobs)
                if isinstance(source, AsyncIterator):
                    await part.fill_async(source)
                else:
                    part.fill(source)
                for result in await jobs.advance(part.payloads, part.ends_input):
                    yield _map.present(result, text, return_exceptions)
            completed = True
        finally:
            await jobs.end(completed)


class Connecting:
    """What `connect` returns. Await it for the Node, or use it in an `async with`."""

    def __init__(self, paths: list[str], reconnect: bool, timeout: float, on_change: OnChange) -> None:
        self._arguments = (paths, reconnect, timeout, on_change)

    async def __aenter__(self) -> Node:
        self._node = Node(await _open_client(*self._arguments))
        return self._node

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        await self._node.__aexit__(kind)

    def __await__(self) -> Generator[Any, None, Node]:
        return self.__aenter__().__await__()


def connect(socket: str | os.PathLike[str] | None = None, *, reconnect: bool = False,
            on_change: OnChange = None, timeout: float = DEFAULT_TIMEOUT) -> Connecting:
    """Connects to the daemon at that socket, or where chordctl would look. See chordd.connect."""
    return Connecting(usual_sockets() if socket is None else [os.fspath(socket)], reconnect, timeout, on_change)
