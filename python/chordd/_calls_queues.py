"""The calls of the asyncio node for the queues."""

import contextlib
from collections.abc import Iterable, Mapping

from . import _protos
from ._batch import batch_id, in_parts, purge
from ._calls_store import StoreCalls, span_ms
from ._connection import DEFAULT_TIMEOUT
from ._errors import Error, InvalidArgument, warn_if_provisional
from ._values import Consistency, Data, Job, QueuedJob, QueueStat, Stored, failure_from, to_bytes


def one_or_all(jobs: Job | Iterable[Job]) -> list[Job]:
    listed = [jobs] if isinstance(jobs, Job) else list(jobs)
    if not all(isinstance(each, Job) for each in listed):
        raise TypeError("this needs a Job from take, or several")
    return listed


class QueueCalls(StoreCalls):
    async def push(self, queue: str, jobs: Data | Job | Iterable[Data | Job], *, tries: int = 0, delay: float = 0,
                   priority: int = 0, consistency: Consistency = "usual", timeout: float = DEFAULT_TIMEOUT) -> Stored:
        """Appends one job or several. A Job keeps its ID and priority. Zero tries: the setting queue.tries."""
        if delay or priority:
            self._client.require_version_2("delays or priorities")
        if isinstance(jobs, Mapping):
            raise TypeError("a job is bytes or text, not a mapping; json.dumps makes text of one")
        given = [jobs] if isinstance(jobs, (str, bytes, bytearray, memoryview, Job)) else list(jobs)
        if priority and any(isinstance(each, Job) for each in given):
            raise InvalidArgument("a job that was taken keeps its priority, so none can be given")
        whole = [each if isinstance(each, Job) else Job(to_bytes(each), "0", priority=priority) for each in given]
        payloads = [self._client.checked(each.payload, "job") for each in whole]
        stored = Stored(0, False)
        for part in in_parts(payloads):
            response, _ = await self._call(
                timeout, _protos.Bundle(messages=payloads[part]).SerializeToString(), consistency=consistency,
                push={"queue": to_bytes(queue), "tries": tries, "delay_ms": span_ms(delay, "a delay"),
                      "priorities": [each.priority for each in whole[part]],
                      "ids": [int(each.id, 16) for each in whole[part]]})
            warn_if_provisional(response)
            stored = Stored(response.stored.copies, stored.provisional or response.provisional)
        return stored

    async def take(self, queue: str, most: int = 1, *, wait: float | None = 0, slots: int = 0, ahead: int = 0,
                   timeout: float = DEFAULT_TIMEOUT) -> list[Job]:
        """Leases the next jobs; none if there is none within `wait` seconds, which may be None for ever.

        With `slots`, this node counts as a worker that runs so many at once, and `ahead` of the jobs would wait.
        """
        if most < 1:
            raise InvalidArgument("take at least one job")
        jobs, response = await self._client.take(queue, most, wait, timeout, slots, ahead)
        if not jobs:
            warn_if_provisional(response)
        return jobs

    async def finish(self, jobs: Job | Iterable[Job], timeout: float = DEFAULT_TIMEOUT) -> None:
        """Removes jobs from their queue for good."""
        warn_if_provisional(await self._client.settle(one_or_all(jobs), "FINISHED", timeout))

    async def complete(self, job: Job, output: Data, timeout: float = DEFAULT_TIMEOUT) -> None:
        """Finishes a job with its output, for the map that has made it. After a failure it is still leased."""
        outcome = {"output": self._client.checked(output, "output")}
        warn_if_provisional(await self._client.settle([job], "FINISHED", timeout, [outcome]))

    async def fail(self, jobs: Job | Iterable[Job], reason: str = "its worker gave no reason", *,
                   permanent: bool = False, exit_status: int | None = None, error_output: Data = b"",
                   timeout: float = DEFAULT_TIMEOUT) -> None:
        """Gives jobs back to be tried again. They move to the dead letters after their last try, or if `permanent`."""
        failed = one_or_all(jobs)
        outcome = {"failure": {"reason": to_bytes(reason)[:512], "permanent": permanent, "exit_status": exit_status,
                               "error_output": to_bytes(error_output)[-2048:]}}
        await self._client.settle(failed, "FAILED", timeout, [outcome] * len(failed))

    async def release(self, jobs: Job | Iterable[Job], timeout: float = DEFAULT_TIMEOUT) -> None:
        """Gives back jobs that were not begun, at no cost of a try."""
        await self._client.settle(one_or_all(jobs), "UNUSED", timeout)

    async def release_all(self, timeout: float = DEFAULT_TIMEOUT) -> None:
        """Releases every job that `take` has given this node, and ends its waiting takes."""
        await self._client.release_all(timeout)

    async def is_withdrawn(self, job: Job) -> bool:
        """Whether nobody wants the output of a leased job any more."""
        return job.wants_output and bool((await self._call(DEFAULT_TIMEOUT, withdrawn=job.token))[0].withdrawn)

    async def _count(self, queue: str, consistency: Consistency, timeout: float, warns: bool) -> QueueStat:
        response, _ = await self._call(timeout, consistency=consistency, queue_stat=to_bytes(queue))
        if warns:
            warn_if_provisional(response)
        stat = response.queue_stat
        return QueueStat(stat.ready, stat.leased, stat.delayed, stat.workers, stat.slots, stat.copies)

    async def queue_stat(self, queue: str, *, consistency: Consistency = "usual",
                         timeout: float = DEFAULT_TIMEOUT) -> QueueStat:
        """A queue that was never used is empty."""
        return await self._count(queue, consistency, timeout, True)

    async def queues(self, *, own: bool = False, consistency: Consistency = "usual",
                     timeout: float = DEFAULT_TIMEOUT) -> dict[str, QueueStat]:
        """Every queue that has jobs or workers, or with `own` those that this peer owns, from the copy at hand."""
        consistency = "stale" if own else consistency
        names = {each.queue.decode() async for page in self._scan(timeout, consistency, queues=True, own=own)
                 for each in _protos.Entries.FromString(page).entries}
        stats = {name: await self._count(name, consistency, timeout, not own) for name in sorted(names)}
        return {name: stat for name, stat in stats.items() if stat.ready + stat.leased + stat.delayed + stat.workers}

    async def peek(self, queue: str, most: int | None = None, *, consistency: Consistency = "usual",
                   timeout: float = DEFAULT_TIMEOUT) -> list[QueuedJob]:
        """The jobs in the order in which they were pushed, with their last failures. Nothing is leased."""
        jobs: list[QueuedJob] = []
        cursor = None
        while cursor != b"" and (most is None or len(jobs) < most):
            response, page = await self._call(timeout, consistency=consistency,
                                              peek={"queue": to_bytes(queue), "cursor": cursor or b""})
            warn_if_provisional(response)
            listing = _protos.Listing.FromString(page)
            for each in listing.jobs:
                failure = failure_from(each.last_failure) if each.HasField("last_failure") else None
                jobs.append(QueuedJob(each.payload, f"{each.id:016x}", _protos.word_of(each, "state"), each.tries,
                                      each.priority, each.delay_ms / 1000, failure))
            cursor = listing.cursor
        return jobs[:most]

    async def retry(self, queue: str, *, tries: int = 0, timeout: float = DEFAULT_TIMEOUT) -> int:
        """Moves the dead letters of a queue back into it, and returns how many."""
        dead, moved = f"{queue}.dead", 0
        # Jobs that fail again meanwhile are left alone, or this might never end.
        count = (await self.queue_stat(dead, timeout=timeout)).ready
        while moved < count and (jobs := await self.take(dead, count - moved, timeout=timeout)):
            try:
                await self.push(queue, jobs, tries=tries, timeout=timeout)
            except BaseException:
                with contextlib.suppress(Error):
                    await self.release(jobs, timeout)
                raise
            await self.finish(jobs, timeout)
            moved += len(jobs)
        return moved

    async def purge(self, queue: str, *, batch: str | None = None, timeout: float = DEFAULT_TIMEOUT) -> int:
        """Removes all jobs, or one batch with its results, and returns how many jobs those were."""
        return await purge(self._client, queue, 0 if batch is None else batch_id(batch), timeout)
