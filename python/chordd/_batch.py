"""The jobs of one map, and their results. It does what chord::Batch does."""

import asyncio
import hashlib
import itertools
import secrets
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from . import _protos
from ._client import JOBS_AT_ONCE, Client
from ._connection import LONGEST_TIMEOUT
from ._errors import PASSING, Error, JobFailed, NoDaemon, NotFound, TimedOut, warn_if_provisional
from ._values import failure_from, to_bytes

#: A request ends once it has reached this size.
BYTES_AT_ONCE = 256 << 10
BYTES_PER_JOB = 512
MOST_KEPT = 32 << 20
#: Results that wait in the store behind a slow job must not fill it.
MOST_WAITING_OUTPUT = 64 << 20


def in_parts(payloads: Sequence[bytes]) -> Iterator[slice]:
    """Each is fit for one request."""
    start = size = 0
    for end, payload in enumerate(payloads):
        if end > start and size + len(payload) > BYTES_AT_ONCE:
            yield slice(start, end)
            start, size = end, 0
        size += len(payload) + BYTES_PER_JOB
    if payloads:
        yield slice(start, len(payloads))


def batch_id(name: str | None) -> int:
    drawn = secrets.token_bytes(8) if name is None else hashlib.sha256(to_bytes(name)).digest()[:8]
    return max(int.from_bytes(drawn, "big"), 1)


async def purge(client: Client, queue: str, batch: int, timeout: float) -> int:
    jobs = until = 0
    while True:
        response, _ = await client.call(timeout, purge={"queue": to_bytes(queue), "batch": batch, "until": until})
        jobs, until = jobs + response.purged.jobs, response.purged.until
        if not response.purged.more:
            warn_if_provisional(response)
            return jobs


class Batch:
    def __init__(self, client: Client, queue: str, name: str | None, ordered: bool, tries: int, priority: int,
                 timeout: float | None) -> None:
        client.require_version_2("batches")
        self.client = client
        self.queue = queue
        self.name = name
        self.id = batch_id(name)
        self.ordered = ordered
        self.options = {"batch": self.id, "named": name is not None, "tries": tries, "priority": priority}
        self.timeout = float("inf") if timeout is None else timeout
        self.now = client.connection.loop.time
        self.last_progress = self.last_return = self.now()
        self.input_ended = False
        self.submitted = self.finished = self.collected = 0
        #: The numbers without a result are these, and all from `unasked` up to `submitted`.
        self.wanted: dict[int, None] = {}
        self.unasked = 1
        self.delivered: list[int] = []
        #: For jobs that the network loses.
        self.kept: dict[int, bytes] = {}
        self.kept_bytes = 0
        self.mean_output = self.slots = 0

    def done(self) -> bool:
        return self.input_ended and self.collected == self.submitted

    def room(self) -> int:
        if self.input_ended:
            return 0
        if self.name is not None:
            return JOBS_AT_ONCE
        most = max(256, 128 * self.slots)
        unfinished = self.submitted - self.finished
        if self.kept_bytes >= MOST_KEPT or unfinished > most * 3 // 4:
            return 0
        most_uncollected = max(MOST_WAITING_OUTPUT // self.mean_output if self.mean_output else 128, 2 * self.slots + 1)
        return max(0, min(most - unfinished, most_uncollected - (self.submitted - self.collected), JOBS_AT_ONCE))

    def check_time(self) -> float:
        left = self.last_progress + self.timeout - self.now()
        if left <= 0:
            raise TimedOut(f"timed out after {self.finished} of {self.submitted} jobs"
                           + ("" if self.slots else ", waiting for a worker"))
        return left

    async def ask(self, question: Any, call: str) -> Any:
        """It outlasts trouble in the network."""
        while True:
            timeout = min(max(self.check_time(), 1) + 1, LONGEST_TIMEOUT)
            try:
                _, payload = await self.client.call(timeout, question.SerializeToString(), wait=0, consistency="usual",
                                                    **{call: to_bytes(self.queue)})
                progress = _protos.Progress.FromString(payload)
                self.slots = progress.slots
                self.mean_output = progress.mean_output or self.mean_output
                return progress
            except NoDaemon:
                if not self.client.reconnect:
                    raise
            except PASSING:
                pass
            await asyncio.sleep(0.2)

    async def send(self, first: int, payloads: list[bytes]) -> None:
        for part in in_parts(payloads):
            await self.ask(_protos.Submission(first=first + part.start, jobs=payloads[part], **self.options), "submit")

    async def advance(self, payloads: list[bytes], input_ends: bool) -> list[bytes | JobFailed]:
        """Submits those, and returns the next results. Time that the program spends elsewhere does not count."""
        self.last_progress += self.now() - self.last_return
        results = await self.exchange(payloads, input_ends)
        self.last_return = self.now()
        return results

    async def exchange(self, payloads: list[bytes], input_ends: bool) -> list[bytes | JobFailed]:
        if self.finished == self.submitted:
            self.last_progress = self.now()
        await self.send(self.submitted + 1, payloads)
        for payload in payloads:
            self.submitted += 1
            if self.name is None or self.kept_bytes < MOST_KEPT:
                self.kept[self.submitted] = payload
                self.kept_bytes += len(payload) + BYTES_PER_JOB
        if input_ends and self.name is not None:
            progress = await self.ask(_protos.Submission(first=self.submitted + 1, last=True, **self.options), "submit")
            self.submitted = self.submitted or progress.total
            if self.submitted == 0:
                raise NotFound(f"there are no items, and the queue has no batch {self.name!r}")
        self.input_ended = self.input_ended or input_ends
        # All of a named batch is queued first, so that it can go on without this program.
        if self.collected == self.submitted or (self.name is not None and not self.input_ended):
            return []
        return await self.collect()

    async def collect(self) -> list[bytes | JobFailed]:
        while len(self.wanted) < (JOBS_AT_ONCE if self.ordered else 4096) and self.unasked <= self.submitted:
            self.wanted[self.unasked] = None
            self.unasked += 1
        wait = 0 if self.room() else min(0.5, self.check_time())
        progress = await self.ask(_protos.Collection(batch=self.id, wanted=list(self.wanted), in_order=self.ordered,
                                                     delivered=self.delivered, wait_ms=round(1000 * wait)), "collect")
        self.delivered = []
        results = [self.deliver(each) for each in progress.results if each.number in self.wanted]
        finished = max(self.finished, self.collected, self.submitted - progress.unfinished)
        if results or finished > self.finished:
            self.finished, self.last_progress = finished, self.now()
        if not results:
            await self.submit_again(progress.missing)
        return results

    def deliver(self, result: Any) -> bytes | JobFailed:
        del self.wanted[result.number]
        self.collected += 1
        if self.name is None:
            self.delivered.append(result.number)
        if result.number in self.kept:
            self.kept_bytes -= len(self.kept.pop(result.number)) + BYTES_PER_JOB
        self.mean_output = self.mean_output or len(result.outcome.output) + 1
        if result.outcome.HasField("failure"):
            return JobFailed(result.number, f"{result.id:016x}", failure_from(result.outcome.failure))
        return bytes(result.outcome.output)

    async def submit_again(self, missing: Iterable[int]) -> None:
        for _, run in itertools.groupby(enumerate(missing), lambda pair: pair[1] - pair[0]):
            numbers = [number for _, number in run]
            if any(number not in self.kept for number in numbers):
                raise NotFound("jobs of the batch are gone; map the items again, and only what is missing runs")
            await self.send(numbers[0], [self.kept[number] for number in numbers])

    async def end(self, completed: bool) -> None:
        """What cannot be withdrawn now goes with the node, or expires."""
        if (completed or self.name is None) and not self.client.connection.error:
            try:
                await purge(self.client, self.queue, self.id, 10)
            except Error:
                pass
