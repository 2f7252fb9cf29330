"""The event loop behind a blocking node."""

import asyncio
import concurrent.futures
import contextlib
import os
import signal
import threading
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from ._connection import check_not_forked
from ._errors import Closed

T = TypeVar("T")


class LoopThread:
    def __init__(self) -> None:
        self.process = os.getpid()
        self.loop = asyncio.new_event_loop()
        self.lock = threading.RLock()
        self.stopped = False
        self.unfinished: set[concurrent.futures.Future[Any]] = set()
        self.thread = threading.Thread(target=self.serve, name="chordd", daemon=True)
        self.thread.start()

    def serve(self) -> None:
        # A signal that came to this thread would not wake the main one from its wait.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGALRM})
        self.loop.run_forever()
        self.loop.run_until_complete(self.end_tasks())
        self.loop.close()

    async def end_tasks(self) -> None:
        """Also lets the callbacks run that tell the callers."""
        while self.unfinished or len(asyncio.all_tasks()) > 1:
            tasks = asyncio.all_tasks() - {asyncio.current_task()}
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, asyncio.sleep(0), return_exceptions=True)

    def begin(self, coroutine: Coroutine[Any, Any, T]) -> "concurrent.futures.Future[T]":
        try:
            check_not_forked(self.process)
            if threading.current_thread() is self.thread:
                raise RuntimeError("a node cannot be called from its own thread")
            with self.lock:
                if self.stopped:
                    raise Closed("the node is closed")
                future = asyncio.run_coroutine_threadsafe(coroutine, self.loop)
                self.unfinished.add(future)
                future.add_done_callback(self.unfinished.discard)
            return future
        except (Closed, RuntimeError):
            coroutine.close()
            raise

    def run(self, coroutine: Coroutine[Any, Any, T]) -> T:
        """Ctrl-C cancels it."""
        future = self.begin(coroutine)
        try:
            return future.result()
        except concurrent.futures.CancelledError:
            raise Closed("the node is closed") from None
        finally:
            with contextlib.suppress(RuntimeError):
                future.cancel()

    def call_soon(self, function: Callable[[], object]) -> None:
        """Does nothing if the loop has ended, or is the parent's."""
        if self.process == os.getpid():
            with contextlib.suppress(RuntimeError):
                self.loop.call_soon_threadsafe(function)

    def stop(self) -> None:
        with self.lock:
            self.stopped = True
        self.call_soon(self.loop.stop)
        self.thread.join()
