"""Runs the commands of the tutorial, and compares what they print with what it shows."""

import os
import re
import signal
import subprocess
from contextlib import suppress

from harness import BIN, ROOT, SLOWNESS

# In place of the reader's pause, since a busy machine may need longer.
AWAIT_LISTENER = "for _ in {1..600}; do grep -q listening errors && break; sleep 0.05; done; rm errors"


def test_the_tutorial_prints_what_it_shows(network):
    page = (ROOT / "docs/tutorial.md").read_text().replace("127.0.0.1", f"{network.subnet}.1")
    commands, shown = ("".join(re.findall(f"```{kind}\n(.*?)```", page, re.DOTALL)) for kind in ("sh", "text"))
    commands = commands.replace("> got.txt &", "> got.txt 2> errors &").replace("sleep 1", AWAIT_LISTENER)
    printed = network.directory / "printed"
    with printed.open("w") as output:
        shell = subprocess.Popen(["bash", "-xeuc", commands], stdout=output, start_new_session=True,
                                 env={**os.environ, "PATH": f"{BIN}:{os.environ['PATH']}", "TMPDIR": network.directory})
    try:
        assert (shell.wait(120 * SLOWNESS), printed.read_text()) == (0, shown)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
