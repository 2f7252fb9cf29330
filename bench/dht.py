"""A network of OpenDHT nodes on one address, of which the last two are this process's writer and reader."""

import itertools
import queue
import statistics
import time
from typing import Any

import opendht
from processes import Group, wait_for

KEYS = [opendht.InfoHash.get(str(number)) for number in range(200)]
VALUE = b"x" * 128


def join(port: int) -> Any:
    runner = opendht.DhtRunner()
    runner.run(port=port, ipv4="127.0.0.1")
    runner.bootstrap("127.0.0.1", "4222")
    return runner


class Network(Group):
    def grow(self, count: int) -> None:
        for port in range(4222, 4220 + count):
            self.spawn("dhtnode", "--service", "--port", port, "--bootstrap", "127.0.0.1:4222")
            time.sleep(0.05)
        self.writer, self.reader = join(4220), join(4221)
        for key in KEYS:
            wait_for(lambda: self.writer.put(key, opendht.Value(VALUE)))

    def __exit__(self, *_: object) -> None:
        self.writer.join()
        self.reader.join()
        super().__exit__()

    def gets(self, seconds: float, in_flight: int) -> list[float]:
        """How long each get took until it had the value."""
        ended: queue.Queue[float] = queue.Queue()
        keys = itertools.cycle(KEYS)

        def begin() -> None:
            start, found = time.monotonic(), []

            def on_value(_: object) -> bool:
                found.append(time.monotonic() - start)
                return False

            self.reader.get(next(keys), on_value, lambda *_: ended.put(found[0] if found else 0))

        for _ in range(in_flight):
            begin()
        times, deadline = [], time.monotonic() + seconds
        while time.monotonic() < deadline:
            times.append(ended.get(timeout=60))
            begin()
        for _ in range(in_flight):
            ended.get(timeout=60)
        return [each for each in times if each]

    def measure(self, seconds: float) -> list[float]:
        return [statistics.median(self.gets(seconds, 1)) * 1e6, len(self.gets(seconds, 32)) / seconds]
