"""The file of `chordctl store export`; docs/operations.md describes its format."""

import hashlib
from collections.abc import Iterator
from typing import BinaryIO

from ._connection import LARGEST_FRAME
from ._errors import Failed

FIRST_LINE = b"chordd-store 1\n"
CHECKSUM_BYTES = 16


def chained(checksum: bytes, content: bytes) -> bytes:
    return hashlib.sha256(checksum + content).digest()[:CHECKSUM_BYTES]


class Writer:
    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.checksum = chained(b"", FIRST_LINE)
        file.write(FIRST_LINE)

    def add(self, block: bytes) -> None:
        """An empty one ends the file."""
        self.checksum = chained(self.checksum, block)
        self.file.write(len(block).to_bytes(4, "big") + block + self.checksum)


def blocks_of(file: BinaryIO) -> Iterator[bytes]:
    """Each once its checksum is found right."""
    def read(size: int) -> bytes:
        data = b""
        while len(data) < size and (more := file.read(size - len(data))):
            data += more
        return data

    if read(len(FIRST_LINE)) != FIRST_LINE:
        raise Failed("this is no backup from 'chordctl store export', or it is damaged or of a later version")
    checksum = chained(b"", FIRST_LINE)
    while True:
        block = read(min(int.from_bytes(read(4), "big"), LARGEST_FRAME))
        checksum = chained(checksum, block)
        if read(CHECKSUM_BYTES) != checksum or (not block and file.read(1)):
            raise Failed("the backup is cut short, or damaged")
        if not block:
            return
        yield block
