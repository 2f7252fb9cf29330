"""What the two forms of `map` share: cutting the items into parts, and presenting the results."""

import time
from collections.abc import AsyncIterator, Iterator
from typing import Any

from ._batch import Batch
from ._errors import InvalidArgument, JobFailed
from ._values import Data

#: Items that come slowly are not kept waiting for more.
GATHERING_TIME = 0.05
BYTES_GATHERED = 1 << 20


def check_items(items: object, batch: str | None, tries: int) -> None:
    if tries < 0:
        raise InvalidArgument("the number of tries cannot be negative")
    if isinstance(items, (str, bytes, bytearray, memoryview)):
        raise TypeError("map takes several items, such as a list; it would make a job of each character of this one")
    if batch == "":
        raise InvalidArgument("the name of a batch is empty")


class Part:
    """The next jobs of a batch."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        # The first goes at once, in case the second is long in coming.
        self.room = batch.room() if batch.submitted else min(batch.room(), 1)
        self.deadline = time.monotonic() + GATHERING_TIME
        self.payloads: list[bytes] = []
        self.size = 0
        self.ends_input = False

    def wants_more(self) -> bool:
        has_time = not self.payloads or time.monotonic() < self.deadline
        return not self.ends_input and len(self.payloads) < self.room and self.size < BYTES_GATHERED and has_time

    def add(self, item: Data) -> None:
        self.payloads.append(self.batch.client.checked(item, "job"))
        self.size += len(self.payloads[-1])

    def fill(self, items: Iterator[Data]) -> None:
        while self.wants_more():
            try:
                self.add(next(items))
            except StopIteration:
                self.ends_input = True

    async def fill_async(self, items: AsyncIterator[Data]) -> None:
        while self.wants_more():
            try:
                self.add(await anext(items))
            except StopAsyncIteration:
                self.ends_input = True


def present(result: bytes | JobFailed, text: bool, return_exceptions: bool) -> Any:
    if isinstance(result, JobFailed):
        if return_exceptions:
            return result
        raise result
    return result.decode() if text else result
