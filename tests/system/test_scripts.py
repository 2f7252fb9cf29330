"""The scripts that install, judge and sum up say what happened."""

import os
import pty
import shutil
import subprocess
import sys

import pytest
from harness import BIN, ROOT

APT = """#!/bin/sh
echo "$*" >>"$CALLS"
case $* in
  *--simulate*) printf '%s\\n' 'Inst npm (9.2 Debian)' 'Inst nodejs [18.1] (18.2 Debian)' && exit "$PLAN" ;;
  *--yes*) echo 'Unpacking npm' && touch "$CALLS.$UNPACKS" ;;
esac
"""
DPKG_QUERY = '#!/bin/sh\ntest -e "$CALLS.$4" && echo installed 9.2\n'


@pytest.fixture
def install(tmp_path):
    """Runs a copy of the installer on a made-up host that has no package. Returns its result and apt's calls."""
    (tmp_path / "scripts").mkdir()
    script = shutil.copy(ROOT / "scripts/install-packages", tmp_path / "scripts")
    for name, text in {"apt-get": APT, "dpkg-query": DPKG_QUERY, "sudo": '#!/bin/sh\nexec "$@"\n'}.items():
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)

    def run(plan=0, unpacks="npm", **streams):
        calls = tmp_path / "calls"
        environment = {**os.environ, "PATH": f"{tmp_path}:{os.environ['PATH']}", "CALLS": str(calls),
                       "PLAN": str(plan), "UNPACKS": unpacks}
        streams = streams or {"stdin": subprocess.DEVNULL, "capture_output": True}
        return subprocess.run([script, "npm"], env=environment, text=True, timeout=30, **streams), calls.read_text()

    return run


def test_the_installer_says_what_it_will_install_and_keeps_the_noise_in_a_log(install, tmp_path):
    result, calls = install()
    installing = calls.splitlines()[-1].split()
    assert result.returncode == 0 and installing[-1] == "npm"
    assert {"--yes", "Dpkg::Options::=--force-confold"} <= set(installing)
    assert "Packages to install (1):\n  npm\nPackages to upgrade (1):\n  nodejs\n" in result.stdout
    assert "Unpacking" not in result.stdout and "Unpacking npm" in (tmp_path / "build/install.log").read_text()


@pytest.mark.parametrize("answer, agreed", [(b"\n", True), (b"Y\n", True), (b"n\n", False), (b"\x04", False)])
def test_on_a_terminal_the_installer_asks(install, answer, agreed):
    keyboard, terminal = pty.openpty()
    os.write(keyboard, answer)
    result, calls = install(stdin=terminal, capture_output=True)
    os.close(keyboard)
    os.close(terminal)
    assert (result.returncode == 0, "--yes" in calls) == (agreed, agreed)


def test_the_installer_changes_nothing_if_apt_has_no_plan(install):
    result, calls = install(plan=100)
    assert result.returncode == 1 and "Nothing was changed" in result.stderr and "--yes" not in calls


def test_the_installer_does_nothing_the_second_time(install):
    (_, calls), (result, later_calls) = install(), install()
    assert (result.returncode, result.stdout, later_calls) == (0, "", calls)


def test_the_installer_notices_that_apt_has_chosen_a_stand_in(install):
    result, _ = install(unpacks="yarn")
    assert result.returncode == 1 and "something else in place of npm" in result.stderr


def test_a_test_that_cannot_have_namespaces_shows_as_skipped_in_the_summary(tmp_path):
    (tmp_path / "unshare").write_text("#!/bin/sh\nexit 1\n")
    (tmp_path / "unshare").chmod(0o755)
    # A folder of its own keeps this run's logs apart from those of the run that it is part of.
    (tmp_path / "CTestTestfile.cmake").write_text(f'include("{BIN.parent}/tests/CTestTestfile.cmake")\n')
    result = subprocess.run(["ctest", "--test-dir", tmp_path, "--tests-regex", "system.test_ports_nat$"], text=True,
                            env={**os.environ, "PATH": f"{tmp_path}:{os.environ['PATH']}"}, capture_output=True)
    assert "The following tests did not run:" in result.stdout and "test_ports_nat (Skipped)" in result.stdout


@pytest.mark.parametrize("ratio, target, status", [
    (3, (">=", 3), 0), (2, (">=", 3), 1), (3, (">=", 3, 1.6), 0), (2, (">=", 3, 1.6), 3), (1.5, (">=", 3, 1.6), 1),
    (0.7, ("<=", 0.5, 0.85), 3), (0.9, ("<=", 0.5, 0.85), 1)])
def test_the_benchmark_tells_a_known_miss_from_a_new_one(ratio, target, status):
    program = f"import report; r = report.Report(True); r.add('', [{ratio}], [1], {target}); exit(r.exit_status())"
    assert subprocess.run([sys.executable, "-B", "-c", program], cwd=ROOT / "bench").returncode == status
