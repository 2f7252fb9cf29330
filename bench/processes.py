"""Starts the processes of a benchmark, and reads what they use."""

import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Self

ROOT = Path(__file__).resolve().parent.parent
BUILD = Path(os.environ.get("CHORD_BUILD", ROOT / "build"))
CLIENT = BUILD / "bench/bench-client"
Process = subprocess.Popen[bytes]


class Group:
    """Processes with a folder on a real disk. Both go at the end of a `with`."""

    def __init__(self) -> None:
        self.temporary = tempfile.TemporaryDirectory(prefix="bench.", dir="/var/tmp")
        self.folder = Path(self.temporary.name)
        self.processes: list[Process] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self.processes:
            process.kill()
        for process in self.processes:
            process.wait()
        self.temporary.cleanup()

    def spawn(self, *command: object) -> Process:
        with open(self.folder / f"{len(self.processes)}.log", "wb") as log:
            self.processes.append(subprocess.Popen(list(map(str, command)), cwd=self.folder,
                                                   stdin=subprocess.DEVNULL, stdout=log, stderr=log))
        return self.processes[-1]

    def begin_client(self, *words: object) -> Process:
        """For the client's commands that pause halfway."""
        process = subprocess.Popen([CLIENT, *map(str, words)], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.processes.append(process)
        assert process.stdout is not None and process.stdout.readline() == b"ready\n", "the client has failed"
        return process


def output_of(*command: object, stdin: str = "") -> str:
    return subprocess.run(list(map(str, command)), input=stdin, stdout=subprocess.PIPE, text=True, check=True,
                          timeout=900).stdout


def client(*words: object) -> list[float]:
    return list(map(float, output_of(CLIENT, *words).split()))


def wait_for(condition: Callable[[], object], pause: float = 0.05) -> float:
    """Returns the seconds that it took."""
    start = time.monotonic()
    while not condition():
        if time.monotonic() - start > 120:
            raise TimeoutError("what was awaited has not come in two minutes")
        time.sleep(pause)
    return time.monotonic() - start


def cpu_seconds(processes: Iterable[Process]) -> float:
    # Linux numbers the CPU clock of a process thus; see clock_getcpuclockid.
    return sum(time.clock_gettime(~process.pid << 3 | 2) for process in processes)


def private_kib(process: Process) -> int:
    lines = Path(f"/proc/{process.pid}/smaps_rollup").read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith("Private_"))
