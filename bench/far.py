"""Long links between the benchmark's network namespace and others of its own, made of TUN devices."""

import fcntl
import heapq
import os
import select
import struct
import subprocess
import threading
import time
from typing import Self

from processes import output_of

TUNSETIFF = 0x400454CA
IFF_TUN_WITHOUT_HEADER = 0x1001
Matrix = list[list[float]]


def address_of(host: int) -> str:
    return f"198.18.0.{host + 1}"


def open_tun(name: str) -> int:
    descriptor = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(descriptor, TUNSETIFF, struct.pack("16sH22x", name.encode(), IFF_TUN_WITHOUT_HEADER))
    return descriptor


class FarHosts:
    """A host for each row of the round trips, which are in seconds. Host 0 is the benchmark's own namespace."""

    def __init__(self, round_trips: Matrix) -> None:
        self.round_trips = round_trips
        self.holders = [subprocess.Popen(["unshare", "--net", "sh", "-c", "echo; exec cat"], stdin=subprocess.PIPE,
                                         stdout=subprocess.PIPE) for _ in round_trips[1:]]
        self.ends = [open_tun(f"far{host}") for host in range(len(round_trips))]
        for host, holder in enumerate(self.holders, 1):
            assert holder.stdout is not None and holder.stdout.readline()
            output_of("ip", "link", "set", f"far{host}", "netns", holder.pid)
        for host in range(len(round_trips)):
            output_of(*self.enter(host), "ip", "-batch", "-",
                      stdin=f"address add {address_of(host)}/24 dev far{host}\nlink set far{host} up\nlink set lo up\n")
        self.closing = False
        self.thread = threading.Thread(target=self.carry)
        self.thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.closing = True
        self.thread.join()
        for end in self.ends:
            os.close(end)
        for holder in self.holders:
            holder.communicate()

    def enter(self, host: int) -> list[str]:
        """The start of a command that runs there."""
        return ["nsenter", "--target", str(self.holders[host - 1].pid), "--net"] if host > 0 else []

    def carry(self) -> None:
        under_way: list[tuple[float, int, bytes]] = []
        while not self.closing:
            pause = min(0.1, max(0, under_way[0][0] - time.monotonic())) if under_way else 0.1
            for end in select.select(self.ends, [], [], pause)[0]:
                packet = os.read(end, 65536)
                # The last byte of an IPv4 packet's destination.
                host = packet[19] - 1
                if packet[0] >> 4 == 4 and 0 <= host < len(self.ends):
                    delay = self.round_trips[self.ends.index(end)][host] / 2
                    heapq.heappush(under_way, (time.monotonic() + delay, self.ends[host], packet))
            while under_way and under_way[0][0] <= time.monotonic():
                os.write(*heapq.heappop(under_way)[1:])
