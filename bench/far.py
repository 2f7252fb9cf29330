"""A long link between the benchmark's network namespace and one of its own, made of two TUN devices."""

import fcntl
import os
import queue
import select
import struct
import subprocess
import threading
import time
from typing import Self

from processes import output_of

TUNSETIFF = 0x400454CA
IFF_TUN_WITHOUT_HEADER = 0x1001
NEAR, FAR = "198.18.0.1", "198.18.0.2"


def open_tun(name: str) -> int:
    descriptor = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(descriptor, TUNSETIFF, struct.pack("16sH22x", name.encode(), IFF_TUN_WITHOUT_HEADER))
    return descriptor


class FarLink:
    """`enter` is the start of a command that runs at the far end."""

    def __init__(self, round_trip: float) -> None:
        self.holder = subprocess.Popen(["unshare", "--net", "sh", "-c", "echo; exec cat"], stdin=subprocess.PIPE,
                                       stdout=subprocess.PIPE)
        assert self.holder.stdout is not None and self.holder.stdout.readline()
        self.enter = ["nsenter", "--target", str(self.holder.pid), "--net"]
        self.ends = [open_tun("near"), open_tun("far")]
        output_of("ip", "link", "set", "far", "netns", self.holder.pid)
        for enter, device, address in [(list[str](), "near", NEAR), (self.enter, "far", FAR)]:
            output_of(*enter, "ip", "-batch", "-",
                      stdin=f"address add {address}/24 dev {device}\nlink set {device} up\nlink set lo up\n")
        self.closing = False
        self.packets: queue.Queue[tuple[float, int, bytes] | None] = queue.Queue()
        self.threads = [threading.Thread(target=self.receive, args=(round_trip / 2,)),
                        threading.Thread(target=self.send)]
        for thread in self.threads:
            thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.closing = True
        for thread in self.threads:
            thread.join()
        for end in self.ends:
            os.close(end)
        self.holder.communicate()

    def receive(self, delay: float) -> None:
        while not self.closing:
            for end in select.select(self.ends, [], [], 0.1)[0]:
                self.packets.put((time.monotonic() + delay, sum(self.ends) - end, os.read(end, 65536)))
        self.packets.put(None)

    def send(self) -> None:
        for due, end, packet in iter(self.packets.get, None):
            time.sleep(max(0, due - time.monotonic()))
            os.write(end, packet)
