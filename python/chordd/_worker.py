"""Runs a function for job after job, by the rules of `chordctl queue work`."""

import asyncio
import collections
import contextlib
import logging
from collections.abc import Awaitable, Callable
from typing import TypeVar

from ._batch import in_parts
from ._client import Client
from ._connection import DEFAULT_TIMEOUT, LONGEST_TIMEOUT
from ._errors import PASSING, Error, NoDaemon, Overloaded, TooLarge
from ._function import check_has_run, error_output_of
from ._values import Data, Job, printable

T = TypeVar("T")
log = logging.getLogger("chordd")
MOST_UNDELIVERED = 8 << 20
BYTES_PER_RESULT = 4096


class Worker:
    def __init__(self, client: Client, queue: str, perform: Callable[[Job], Awaitable[Data | None]], slots: int,
                 count: int | None) -> None:
        """The client is its own, so that it can give all jobs back at once."""
        self.client = client
        self.queue = queue
        self.perform = perform
        self.slots = slots
        self.untaken = (1 << 62) if count is None else count
        self.now = client.connection.loop.time
        #: Each with when it came.
        self.waiting: collections.deque[tuple[Job, float]] = collections.deque()
        self.busy = 0
        self.succeeded: list[tuple[Job, bytes]] = []
        self.undelivered = 0
        self.changed = asyncio.Event()
        self.fetch_time = self.job_time = 0.0
        self.successes = self.failures_in_a_row = 0
        self.nothing_ahead = False
        self.stopping = False

    def stop(self) -> None:
        self.stopping = True
        self.changed.set()

    def is_done(self) -> bool:
        return self.stopping or not (self.untaken or self.busy or self.waiting or self.undelivered)

    async def until(self, condition: Callable[[], object]) -> None:
        while not condition():
            self.changed.clear()
            await self.changed.wait()

    async def persist(self, attempt: Callable[[], Awaitable[T]]) -> T:
        said = ""
        while True:
            try:
                return await attempt()
            except Error as error:
                will_return = isinstance(error, NoDaemon) and self.client.reconnect
                if not isinstance(error, (*PASSING, Overloaded)) and not will_return:
                    raise
                if said != str(error):
                    said = str(error)
                    log.warning("%s; will keep trying", said)
            await asyncio.sleep(1)

    def horizon(self) -> float:
        """It keeps as many jobs waiting as it gets through in this time."""
        return max(3 * self.fetch_time, 0.03)

    def wanted(self) -> tuple[int, int]:
        """How many jobs to take now, and how many of those a slot is free for."""
        in_hand = self.busy + len(self.waiting)
        free, in_line = max(self.slots - in_hand, 0), max(in_hand - self.slots, 0)
        target = int(min(2 * self.successes, 500, self.slots * self.horizon() / max(self.job_time, 1e-4)))
        if self.undelivered >= MOST_UNDELIVERED or (not free and (in_line > target // 2 or self.nothing_ahead)):
            return 0, 0
        return min(free + target - in_line, self.untaken), free

    async def fetch(self) -> None:
        dry = True
        while True:
            await self.until(lambda: self.wanted()[0] > 0)
            most, free = self.wanted()
            wait, begun = None if free and dry else 0, self.now()
            jobs, _ = await self.persist(
                lambda: self.client.take(self.queue, most, wait, DEFAULT_TIMEOUT, self.slots, max(most - free, 0)))
            if wait == 0:
                self.fetch_time += (min(self.now() - begun, 2) - self.fetch_time) / 4
            dry, self.nothing_ahead = not jobs, not jobs and not free
            self.untaken -= len(jobs)
            self.waiting.extend((job, self.now()) for job in jobs)
            self.changed.set()

    async def run_slot(self) -> None:
        while True:
            await self.until(lambda: self.waiting)
            job, _ = self.waiting.popleft()
            self.busy += 1
            begun = self.now()
            try:
                result = await self.perform(job)
            except Exception as error:
                await self.fail(job, error, False)
            else:
                await self.succeed(job, result, self.now() - begun)
            self.busy -= 1
            self.nothing_ahead = False
            self.changed.set()

    async def succeed(self, job: Job, result: Data | None, seconds: float) -> None:
        try:
            check_has_run(result)
            output = self.client.checked(result, "output") if job.wants_output and result is not None else b""
        except (TypeError, ValueError) as error:
            return await self.fail(job, error, isinstance(error, TooLarge))
        weight = 1 if self.successes == 0 else 2 if seconds > self.job_time else 8
        self.job_time += (seconds - self.job_time) / weight
        self.successes += 1
        self.failures_in_a_row = 0
        self.succeeded.append((job, output))
        self.undelivered += len(output) + BYTES_PER_RESULT

    async def fail(self, job: Job, error: Exception, permanent: bool) -> None:
        reason = f"{type(error).__name__}: {error}"
        log.warning("job %s failed at try %d: %s", job.id, job.tries, printable(reason))
        self.successes = 0
        failure = {"reason": reason.encode(errors="backslashreplace")[:512], "permanent": permanent,
                   "error_output": error_output_of(error)}
        # If that fails, the lease runs out.
        with contextlib.suppress(*PASSING):
            await self.client.settle([job], "FAILED", LONGEST_TIMEOUT, [{"failure": failure}])
        if not job.wants_output or job.tries == 1:
            self.failures_in_a_row = min(self.failures_in_a_row + 1, 20)
            await asyncio.sleep(0.05 * self.failures_in_a_row)

    async def deliver(self) -> None:
        while True:
            await self.until(lambda: self.succeeded)
            results, self.succeeded = self.succeeded, []
            for part in in_parts([output for _, output in results]):
                await self.persist(lambda: self.client.settle([job for job, _ in results[part]], "FINISHED",
                                                              LONGEST_TIMEOUT,
                                                              [{"output": output} for _, output in results[part]]))
                self.undelivered -= sum(len(output) + BYTES_PER_RESULT for _, output in results[part])
            self.changed.set()

    async def oversee(self) -> None:
        """Jobs that have waited for long are better off with another worker."""
        while True:
            await asyncio.sleep(0.5)
            if not self.client.reconnect:
                self.client.connection.check_open()
            if self.waiting and self.now() - self.waiting[0][1] > 2 * self.horizon() + 0.5:
                jobs = [job for job, _ in self.waiting]
                self.waiting.clear()
                self.successes = 0
                self.untaken += len(jobs)
                with contextlib.suppress(Error):
                    await self.client.settle(jobs, "UNUSED", DEFAULT_TIMEOUT)

    async def run(self) -> None:
        """Returns once it has run its count, or is stopped, which costs its jobs no try."""
        delivering = asyncio.create_task(self.deliver())
        others = [asyncio.create_task(each) for each in [
            self.until(self.is_done), self.fetch(), self.oversee(), *(self.run_slot() for _ in range(self.slots))]]
        try:
            ended, _ = await asyncio.wait([delivering, *others], return_when=asyncio.FIRST_COMPLETED)
            for task in ended:
                task.result()
        finally:
            for task in others:
                task.cancel()
            try:
                await asyncio.gather(*others, return_exceptions=True)
                if not self.client.connection.error:
                    with contextlib.suppress(Error, asyncio.TimeoutError):
                        await asyncio.wait_for(self.until(lambda: not self.undelivered), 5)
                    with contextlib.suppress(Error):
                        await self.client.release_all(5)
            finally:
                delivering.cancel()
                self.client.close()
