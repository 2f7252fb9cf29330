"""The blocking node, which runs the asyncio one on a thread of its own."""

import asyncio
import atexit
import concurrent.futures
import contextlib
import functools
import multiprocessing.util
import os
import queue as queues
import threading
from collections.abc import Callable, Coroutine, Generator, Iterable, Sized
from typing import Any, Concatenate, ParamSpec, TypeVar

from . import _function, _map, aio
from ._batch import Batch
from ._blocking_parts import Inbox, Stream
from ._client import OnChange
from ._connection import DEFAULT_TIMEOUT
from ._errors import Closed
from ._thread import LoopThread
from ._values import Data, Headers, Job, Recipients

P = ParamSpec("P")
T = TypeVar("T")
Errands = queues.SimpleQueue[tuple[Job, concurrent.futures.Future[Any]] | None]


def _blocking(call: Callable[Concatenate[aio.Node, P], Coroutine[Any, Any, T]]) -> Callable[Concatenate["Node", P], T]:
    @functools.wraps(call)
    def method(self: "Node", /, *arguments: P.args, **options: P.kwargs) -> T:
        return self._thread.run(call(self._node, *arguments, **options))

    return method


def _with_items(call: Callable[Concatenate[aio.Node, P], Coroutine[Any, Any, T]]
                ) -> Callable[Concatenate["Node", P], T]:
    """Iterables are read in the caller's thread, since they may block or use the node."""
    def listed(argument: Any) -> Any:
        is_lazy = isinstance(argument, Iterable) and not isinstance(argument, Sized)
        return list(argument) if is_lazy else argument

    @functools.wraps(call)
    def method(self: "Node", /, *arguments: P.args, **options: P.kwargs) -> T:
        given: Any = {name: listed(value) for name, value in options.items()}
        return self._thread.run(call(self._node, *map(listed, arguments), **given))

    return method


def _with_inbox(call: Callable[Concatenate[aio.Node, P], Coroutine[Any, Any, aio.Inbox[T]]]
                ) -> Callable[Concatenate["Node", P], Inbox[T]]:
    @functools.wraps(call)
    def method(self: "Node", /, *arguments: P.args, **options: P.kwargs) -> Inbox[T]:
        return Inbox(self._thread, self._thread.run(call(self._node, *arguments, **options)))

    return method


def _with_stream(call: Callable[Concatenate[aio.Node, P], Coroutine[Any, Any, aio.Stream]]
                 ) -> Callable[Concatenate["Node", P], Stream]:
    @functools.wraps(call)
    def method(self: "Node", /, *arguments: P.args, **options: P.kwargs) -> Stream:
        return Stream(self._thread, self._thread.run(call(self._node, *arguments, **options)))

    return method


def _run_errands(errands: Errands, function: Callable[[Any], Any], text: bool) -> None:
    """Until it finds None, which it leaves for the next thread."""
    try:
        for job, outcome in iter(errands.get, None):
            if outcome.set_running_or_notify_cancel():
                try:
                    outcome.set_result(_function.call(function, job.text if text else job.payload))
                except Exception as error:
                    outcome.set_exception(error)
    finally:
        errands.put(None)


class Node:
    """A program's handle on the daemon of its host. `connect` makes it.

    It is safe from several threads, and Ctrl-C interrupts any call. Timeouts are in seconds.
    """

    def __init__(self, thread: LoopThread, node: aio.Node) -> None:
        self._thread = thread
        self._node = node
        atexit.register(self.close)
        # A child of multiprocessing ends without running those.
        self._finalizer = multiprocessing.util.Finalize(None, self.close, exitpriority=0)

    def close(self) -> None:
        """Hands what was posted to the daemon, ends the inboxes, streams and workers, and gives up the leases."""
        atexit.unregister(self.close)
        self._finalizer.cancel()
        if self._thread.process == os.getpid():
            try:
                with contextlib.suppress(Closed):
                    self._thread.run(self._node.close())
            finally:
                self._thread.stop()

    def __enter__(self) -> "Node":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None and not self._thread.stopped and self._thread.process == os.getpid():
                self.flush()
        finally:
            self.close()

    @property
    def max_message_bytes(self) -> int:
        """The largest payload, value, job or output that the daemon accepts."""
        return self._node.max_message_bytes

    def post(self, to: Recipients, payload: Data, *, channel: str = "default", reliable: bool = False,
             headers: Headers = (), timeout: float = DEFAULT_TIMEOUT) -> None:
        """Sends without waiting for the receipt, and a burst as bundles. `flush` raises what has failed."""
        outbox = self._node._outbox
        if not outbox.is_open():
            self._thread.run(outbox.make_room(timeout))
        outbox.add(to, payload, channel, reliable, headers, timeout)

    def work(self, queue: str, function: Callable[[Any], Any], *, slots: int = 1, text: bool = False,
             count: int | None = None) -> None:
        """Calls the function with the payload of job after job, until Ctrl-C or until the node is closed.

        What the function returns goes to the map that has made the job, and an exception fails the try. It runs in
        this thread, and with more `slots` in others too. With `text` it is given a str, and `count` limits the tries.
        """
        _function.check_function(function, may_be_async=False)
        errands: Errands = queues.SimpleQueue()
        ended = threading.Event()

        async def perform(job: Job) -> Any:
            outcome: concurrent.futures.Future[Any] = concurrent.futures.Future()
            errands.put((job, outcome))
            return await asyncio.wrap_future(outcome)

        async def serve() -> None:
            try:
                await self._node._work(queue, perform, slots, count)
            finally:
                ended.set()

        working = self._thread.begin(serve())
        working.add_done_callback(lambda _: errands.put(None))
        try:
            for _ in range(min(slots, 1024) - 1):
                threading.Thread(target=_run_errands, args=(errands, function, text), daemon=True).start()
            _run_errands(errands, function, text)
        finally:
            interrupted = working.cancel()
            # Its jobs are given back meanwhile.
            ended.wait(0 if self._thread.stopped else 2 * DEFAULT_TIMEOUT)
        if not interrupted:
            working.result()

    def map(self, queue: str, items: Iterable[Data], *, text: bool = False, ordered: bool = True,
            batch: str | None = None, tries: int = 0, priority: int = 0, return_exceptions: bool = False,
            timeout: float | None = None) -> Generator[Any, None, None]:
        """Makes a job of each item, and yields each job's output once: bytes, or with `text` a str.

        A job that fails for good raises JobFailed, or yields it with `return_exceptions`. The timeout is for the
        time in which no job finishes. If the iteration ends early, the jobs are withdrawn unless `batch` names them.
        """
        _map.check_items(items, batch, tries)
        source = iter(items)
        jobs = Batch(self._node._client, queue, batch, ordered, tries, priority, timeout)
        completed = False
        try:
            while not jobs.done():
                part = _map.Part(jobs)
                part.fill(source)
                for result in self._thread.run(jobs.advance(part.payloads, part.ends_input)):
                    yield _map.present(result, text, return_exceptions)
            completed = True
        finally:
            with contextlib.suppress(Closed):
                self._thread.run(jobs.end(completed))

    listen = _with_inbox(aio.Node.listen)
    subscribe = _with_inbox(aio.Node.subscribe)
    stream_offers = _with_inbox(aio.Node.stream_offers)
    events = _with_inbox(aio.Node.events)
    open_stream = _with_stream(aio.Node.open_stream)
    accept = _with_stream(aio.Node.accept)
    wait_ready = _blocking(aio.Node.wait_ready)
    status = _blocking(aio.Node.status)
    links = _blocking(aio.Node.links)
    ring = _blocking(aio.Node.ring)
    members = _blocking(aio.Node.members)
    resolve = _blocking(aio.Node.resolve)
    ping = _blocking(aio.Node.ping)
    trace = _blocking(aio.Node.trace)
    trace_key = _blocking(aio.Node.trace_key)
    trust = _blocking(aio.Node.trust)
    join = _blocking(aio.Node.join)
    leave = _blocking(aio.Node.leave)
    rename = _blocking(aio.Node.rename)
    send = _with_items(aio.Node.send)
    flush = _blocking(aio.Node.flush)
    publish = _blocking(aio.Node.publish)
    request = _blocking(aio.Node.request)
    ask = _blocking(aio.Node.ask)
    reply = _blocking(aio.Node.reply)
    refuse = _blocking(aio.Node.refuse)
    put = _blocking(aio.Node.put)
    get = _blocking(aio.Node.get)
    delete = _blocking(aio.Node.delete)
    keys = _blocking(aio.Node.keys)
    store_status = _blocking(aio.Node.store_status)
    forget = _blocking(aio.Node.forget)
    export_store = _blocking(aio.Node.export_store)
    import_store = _blocking(aio.Node.import_store)
    push = _with_items(aio.Node.push)
    take = _blocking(aio.Node.take)
    finish = _with_items(aio.Node.finish)
    complete = _blocking(aio.Node.complete)
    fail = _with_items(aio.Node.fail)
    release = _with_items(aio.Node.release)
    release_all = _blocking(aio.Node.release_all)
    is_withdrawn = _blocking(aio.Node.is_withdrawn)
    queue_stat = _blocking(aio.Node.queue_stat)
    queues = _blocking(aio.Node.queues)
    peek = _blocking(aio.Node.peek)
    retry = _blocking(aio.Node.retry)
    purge = _blocking(aio.Node.purge)


def connect(socket: str | os.PathLike[str] | None = None, *, reconnect: bool = False,
            on_change: OnChange = None, timeout: float = DEFAULT_TIMEOUT) -> Node:
    """Connects to the daemon at that socket, or where chordctl would look. Raises NoDaemon.

    With `reconnect` it waits for a daemon that is not up yet, and outlasts its restarts: inboxes, workers, maps and
    leases are restored, and a call waits for the daemon until its timeout. One that was under way raises NoDaemon.

    `on_change` is called with False when the daemon goes away, and with True when it is back. It must not use the node.
    """
    thread = LoopThread()
    try:
        connecting = aio.connect(socket, reconnect=reconnect, on_change=on_change, timeout=timeout)
        return Node(thread, thread.run(connecting.__aenter__()))
    except BaseException:
        thread.stop()
        raise
