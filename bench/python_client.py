"""Drives the Python package, as bench-client does the library. Usage: python_client.py flood|request SECONDS FROM TO"""

import multiprocessing
import statistics
import sys
import time
from multiprocessing.connection import Connection

import chordd

PAYLOAD = bytes(128)


def serve(socket: str, report: Connection) -> None:
    """Answers requests, and counts messages until an empty one."""
    with chordd.connect(socket) as node, node.listen() as inbox:
        report.send(node.status().name)
        for count, message in enumerate(inbox):
            if not message.payload:
                return report.send(count)
            if message.token:
                node.reply(message, message.payload)


def main(kind: str, seconds: float, sender: str, receiver: str) -> None:
    reports, report = multiprocessing.Pipe(False)
    multiprocessing.Process(target=serve, args=(receiver, report), daemon=True).start()
    name = reports.recv()
    with chordd.connect(sender) as node:
        start, times = time.monotonic(), []
        while (begun := time.monotonic()) < start + seconds:
            if kind == "flood":
                for _ in range(1000):
                    node.post(name, PAYLOAD)
            else:
                assert node.request(name, PAYLOAD) == PAYLOAD
            times.append(time.monotonic() - begun)
        node.send(name, b"")
        count = reports.recv()
        assert count == len(times) * (1000 if kind == "flood" else 1)
        print(count / (time.monotonic() - start) if kind == "flood" else 1e6 * statistics.median(times))


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]), sys.argv[3], sys.argv[4])
