"""The calls of the asyncio node for the store."""

import math
from collections.abc import AsyncIterator, Iterable
from typing import Any, BinaryIO

from . import _backup, _protos
from ._calls import PeerCalls
from ._client import JOBS_AT_ONCE
from ._connection import DEFAULT_TIMEOUT
from ._errors import InvalidArgument, NotFound, warn_if_provisional
from ._reports import StoreRange, add_range
from ._values import Consistency, Data, Stored, Transferred, to_bytes


def span_ms(seconds: float, what: str) -> int:
    if not 0 <= seconds <= 3650 * 86400:
        raise InvalidArgument(f"{what} is from 0 seconds to ten years, not {seconds}")
    return math.ceil(1000 * seconds)


def add_counts(counts: Transferred, entries: Iterable[Any]) -> Transferred:
    """The last failure of a job is an entry too, whose queue has an "@" in its name."""
    keys, jobs = counts.keys, counts.jobs
    for each in entries:
        keys += each.HasField("key")
        jobs += each.HasField("queue") and b"@" not in each.queue
    return Transferred(keys, jobs)


def stored_in(response: Any) -> Stored:
    return Stored(response.stored.copies, response.provisional)


class StoreCalls(PeerCalls):
    async def _scan(self, timeout: float, consistency: Consistency, **scan: Any) -> AsyncIterator[bytes]:
        cursor = None
        while cursor != b"":
            response, page = await self._call(timeout, consistency=consistency, scan={"cursor": cursor or b"", **scan})
            if not scan.get("own"):
                warn_if_provisional(response)
            cursor = response.cursor
            yield page

    async def put(self, key: Data, value: Data, *, ttl: float | None = None, consistency: Consistency = "usual",
                  timeout: float = DEFAULT_TIMEOUT) -> Stored:
        """Stores a value, for `ttl` seconds or for ever."""
        if ttl is not None and ttl <= 0:
            raise InvalidArgument("a key must live for longer than no time; give None for ever")
        response, _ = await self._call(timeout, self._client.checked(value, "value"), consistency=consistency,
                                       put={"key": to_bytes(key), "ttl_ms": span_ms(ttl or 0, "a time to live")})
        warn_if_provisional(response)
        return stored_in(response)

    async def get(self, key: Data, default: Any = ..., *, consistency: Consistency = "usual",
                  timeout: float = DEFAULT_TIMEOUT) -> bytes | Any:
        """Raises NotFound, which is a KeyError, unless there is a default and the key is known to be absent."""
        try:
            response, value = await self._call(timeout, consistency=consistency, get=to_bytes(key))
        except NotFound as error:
            if default is ... or error.provisional:
                raise
            return default
        warn_if_provisional(response)
        return value

    async def delete(self, key: Data, *, consistency: Consistency = "usual",
                     timeout: float = DEFAULT_TIMEOUT) -> Stored:
        """Succeeds whether or not there was such a key."""
        response, _ = await self._call(timeout, consistency=consistency, erase=to_bytes(key))
        warn_if_provisional(response)
        return stored_in(response)

    async def keys(self, prefix: Data = b"", *, consistency: Consistency = "usual",
                   timeout: float = DEFAULT_TIMEOUT) -> list[bytes]:
        """Those that begin with the prefix, in order. The timeout is for each step through the store."""
        return sorted([each.key async for page in self._scan(timeout, consistency, prefix=to_bytes(prefix))
                       for each in _protos.Entries.FromString(page).entries])

    async def store_status(self, timeout: float = DEFAULT_TIMEOUT) -> list[StoreRange]:
        """Every range of the store, in the order of their IDs."""
        ranges: list[StoreRange] = []
        cursor = None
        while cursor != b"":
            part = (await self._call(timeout, store_status=cursor or b""))[0].store_range
            add_range(ranges, part)
            cursor = part.cursor
        return ranges

    async def forget(self, name: str, timeout: float = DEFAULT_TIMEOUT) -> None:
        """Declares a host lost for good, with whatever only it had."""
        await self._call(timeout, forget=to_bytes(name))

    async def export_store(self, file: BinaryIO, *, consistency: Consistency = "strict",
                           timeout: float = DEFAULT_TIMEOUT) -> Transferred:
        """Writes a backup as `chordctl store export` does."""
        writer, counts = _backup.Writer(file), Transferred(0, 0)
        async for page in self._scan(timeout, consistency, everything=True):
            counts = add_counts(counts, _protos.Entries.FromString(page).entries)
            if page:
                writer.add(page)
        writer.add(b"")
        return counts

    async def import_store(self, file: BinaryIO, *, timeout: float = DEFAULT_TIMEOUT) -> Transferred:
        """Stores a backup. What comes before a flaw is stored."""
        counts = Transferred(0, 0)
        for block in _backup.blocks_of(file):
            entries = _protos.Entries.FromString(block).entries
            for start in range(0, len(entries), JOBS_AT_ONCE):
                part = _protos.Entries(entries=entries[start:start + JOBS_AT_ONCE])
                warn_if_provisional((await self._call(timeout, part.SerializeToString(), restore={}))[0])
            counts = add_counts(counts, entries)
        return counts
