import tempfile
from pathlib import Path

import pytest

pytest.register_assert_rewrite("harness")


@pytest.fixture
def network():
    from harness import Network

    # Not pytest's own directory, whose paths can be too long for a socket.
    with tempfile.TemporaryDirectory(prefix="chord.") as directory:
        made = Network(Path(directory))
        yield made
        made.close()


@pytest.fixture
def lab(network):
    from lab import Lab

    return Lab(network)


def pytest_sessionfinish(session):
    """ctest sees a file as one test. This status makes its summary list one of which a part was skipped."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.exitstatus == pytest.ExitCode.OK and reporter.stats.get("skipped"):
        session.exitstatus = 77
