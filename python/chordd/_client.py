"""The connection that carries a node's calls, and outlasts the daemon if it is to."""

import asyncio
import contextlib
from collections.abc import Callable, Iterable
from typing import Any

from . import _protos
from ._connection import DEFAULT_TIMEOUT, LONGEST_TIMEOUT, REDIAL_PAUSE, Answer, Connection
from ._errors import Closed, Error, Failed, InvalidArgument, NoDaemon, TooLarge
from ._values import Consistency, Data, Job, to_bytes

OnChange = Callable[[bool], object] | None
JOBS_AT_ONCE = 1000
#: Longer waits are made of several.
LONGEST_WAIT = 240.0


def ignore_outcome(answer: "asyncio.Future[Answer]") -> None:
    """So that asyncio does not complain of an exception that nobody has looked at."""
    if not answer.cancelled():
        answer.exception()


class Client:
    def __init__(self, paths: list[str], reconnect: bool, on_change: OnChange = None) -> None:
        self.on_change = on_change
        self.paths = paths
        self.reconnect = False
        self.wants_reconnect = reconnect
        self.max_message_bytes = 0
        self.version = 0
        #: By their tokens; what a daemon that has restarted must be told.
        self.leases: dict[int, bytes] = {}
        self.settled = asyncio.Event()
        self.redialling: asyncio.Task[None] | None = None
        self.connection = Connection(paths, self.on_unawaited, self.on_close)

    async def greet(self, timeout: float = DEFAULT_TIMEOUT) -> None:
        try:
            response, _ = await self.connection.call(_protos.Request(hello={}), timeout=timeout)
        except BaseException:
            self.connection.close(NoDaemon("the daemon does not answer"))
            raise
        self.connection.check_open()
        self.max_message_bytes, self.version = response.hello.max_message_bytes, response.hello.version
        self.reconnect = self.wants_reconnect
        self.settled.set()

    def on_unawaited(self, response: Any, _: bytes) -> None:
        if response.jobs.jobs and not self.connection.error:
            request = _protos.Request(settle={"tokens": [each.token for each in response.jobs.jobs],
                                              "verdict": "UNUSED"})
            self.connection.begin(request).add_done_callback(ignore_outcome)

    def on_close(self, error: Error) -> None:
        if self.on_change and self.settled.is_set() and not isinstance(error, Closed):
            self.connection.loop.call_soon(self.on_change, False)
        if self.reconnect and self.settled.is_set():
            self.settled.clear()
            self.redialling = asyncio.create_task(self.redial())

    async def redial(self) -> None:
        while not self.settled.is_set():
            await asyncio.sleep(REDIAL_PAUSE)
            with contextlib.suppress(Error):
                self.connection = Connection(self.paths, self.on_unawaited, self.on_close)
                leases = [{"token": token, "lease": lease} for token, lease in self.leases.items()]
                for start in range(0, len(leases), JOBS_AT_ONCE):
                    request = _protos.Request(adopt={"jobs": leases[start:start + JOBS_AT_ONCE]})
                    self.connection.begin(request).add_done_callback(ignore_outcome)
                await self.greet()
        if self.on_change:
            self.connection.loop.call_soon(self.on_change, True)

    def close(self) -> None:
        self.reconnect = False
        if self.redialling:
            self.redialling.cancel()
        self.connection.close(Closed("the node is closed"))
        self.connection.error = Closed("the node is closed")
        self.settled.set()

    async def await_daemon(self, timeout: float) -> None:
        if not self.settled.is_set():
            with contextlib.suppress(asyncio.TimeoutError):
                await asyncio.wait_for(self.settled.wait(), min(timeout, LONGEST_TIMEOUT))

    async def call(self, timeout: float, payload: bytes = b"", *, wait: float = 0, consistency: Consistency = "usual",
                   **call: object) -> Answer:
        if consistency not in ("usual", "strict", "stale"):
            raise InvalidArgument(f"a consistency is 'usual', 'strict' or 'stale', not {consistency!r}")
        if consistency != "usual":
            self.require_version_2("strict or stale calls")
        request = _protos.Request(consistency=consistency.upper(), **call)
        await self.await_daemon(timeout)
        return await self.connection.call(request, payload, timeout, wait)

    def require_version_2(self, feature: str) -> None:
        if self.version < 2:
            raise Failed(f"the daemon is of release 0.1, which has no {feature}; upgrade it")

    def checked(self, data: Data, what: str = "message") -> bytes:
        payload = to_bytes(data)
        if len(payload) > self.max_message_bytes:
            raise TooLarge(f"the {what} is too large: the limit is {self.max_message_bytes} bytes "
                           "(setting limits.message)")
        return payload

    async def take(self, queue: str, most: int, wait: float | None, timeout: float, slots: int = 0,
                   ahead: int = 0) -> tuple[list[Job], Any]:
        """Returns the response too."""
        now = self.connection.loop.time
        deadline = now() + (float("inf") if wait is None else wait)
        while True:
            step = min(max(deadline - now(), 0), LONGEST_WAIT)
            try:
                response, bundle = await self.call(timeout, wait=step, take={
                    "queue": to_bytes(queue), "most": min(most, JOBS_AT_ONCE), "wait_ms": round(1000 * step),
                    "slots": slots, "ahead": ahead})
            except NoDaemon:
                if self.reconnect and now() < deadline:
                    await asyncio.sleep(REDIAL_PAUSE)
                    continue
                raise
            if response.jobs.jobs or step < LONGEST_WAIT or not response.HasField("jobs"):
                break
        self.leases.update((each.token, each.lease) for each in response.jobs.jobs)
        return [Job(payload, f"{each.id:016x}", each.tries, each.priority, each.wants_output, each.token)
                for each, payload in zip(response.jobs.jobs, _protos.Bundle.FromString(bundle).messages)], response

    async def settle(self, jobs: Iterable[Job], verdict: str, timeout: float,
                     outcomes: Iterable[dict[str, Any]] = ()) -> Any:
        """A verdict may be given twice, so it is given again to a daemon that has restarted."""
        tokens = [job.token for job in jobs]
        payload = _protos.Outcomes(outcomes=list(outcomes)).SerializeToString()
        deadline = self.connection.loop.time() + timeout
        # A job whose output has not arrived stays leased.
        still_leased = verdict == "FINISHED" and bool(payload)
        try:
            while True:
                try:
                    response, _ = await self.call(timeout, payload, settle={"tokens": tokens, "verdict": verdict})
                    still_leased = False
                    return response
                except NoDaemon:
                    if not self.reconnect or self.connection.loop.time() >= deadline:
                        raise
                    await asyncio.sleep(REDIAL_PAUSE)
        finally:
            for token in [] if still_leased else tokens:
                self.leases.pop(token, None)

    async def release_all(self, timeout: float) -> None:
        self.require_version_2("call to release all jobs")
        self.leases.clear()
        await self.call(timeout, release_all={})
