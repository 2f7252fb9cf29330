"""How `queue work` and `reply` treat their commands, and how listeners outlast their daemon."""

import os
import signal
import subprocess
from pathlib import Path

import pytest
from harness import assert_one_line, wait_for


@pytest.fixture
def hub(network):
    daemon = network.start("hub")
    daemon.ready()
    return daemon


def work(daemon, script, *flags):
    return daemon.listen("work", "q", *flags, "--", "sh", "-c", script, command="queue")


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def jobs(daemon, queue="q"):
    return [(each["state"], each["tries"]) for each in daemon.json("queue", "peek", queue)]


def test_a_broken_worker_sends_no_good_job_to_the_dead_letters(network):
    _, hosts = network.grow(1, 3)
    work(hosts[0], "exit 1")
    for host in hosts[1:]:
        work(host, "sleep 1.5; cat", "--results", "done")
    hosts[0].output("queue", "push", "q", "--lines", "--tries", 2, stdin=b"job\n" * 12)
    assert hosts[0].output("queue", "pop", "done", "--wait", "--count", 12, "--timeout", "30s") == b"job\n" * 12
    assert jobs(hosts[0], "q.dead") == []


def test_a_command_is_over_when_it_exits_and_what_it_leaves_runs_on(hub, network):
    gate = network.directory / "gate"
    script = (f"(for i in $(seq 600); do [ -e {gate} ] && break; sleep 0.1; done; echo; echo >&2; rm {gate})"
              " & echo quick")
    work(hub, script, "--results", "done")
    hub.output("queue", "push", "q", "x")
    assert hub.output("queue", "pop", "done", "--wait", "--timeout", "20s") == b"quick\n"
    gate.touch()
    wait_for(lambda: not gate.exists())
    hub.listen("--", "sh", "-c", script, command="reply")
    assert hub.output("request", "hub", "x") == b"quick\n"
    gate.touch()
    wait_for(lambda: not gate.exists())


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_worker_leaves_nothing_of_its_command(hub, how):
    deaf = '''setsid sh -c 'trap "" TERM; echo $$; exec sleep 60' &'''
    worker = work(hub, f"""trap 'echo warned' TERM; {deaf} timeout 60 sh -c 'echo $$; exec sleep 60' & wait""")
    hub.output("queue", "push", "q", "x", "--tries", 2)
    left = [int(worker.stdout.readline()) for _ in range(2)]
    worker.send_signal(how)
    assert worker.stdout.readline() == b"warned\n"
    assert worker.wait(30) == -how
    wait_for(lambda: not any(map(is_running, left)), 30 if how == signal.SIGKILL else 0)
    wait_for(lambda: jobs(hub) == [("ready", 1 if how == signal.SIGKILL else 0)])


def test_a_job_that_hangs_is_ended(hub):
    work(hub, 'read n; echo stuck >&2; sleep $n; echo $n', "--job-timeout", "500ms")
    result = hub.ctl("map", "q", "--tries", 1, stdin=b"600\n0\n")
    assert result.stdout == b"0\n" and b"timed out after 500ms (--job-timeout): stuck" in result.stderr


def test_a_caller_hears_at_once_why_there_is_no_reply(hub):
    hub.listen("--", "sh", "-c", "read n; head -c $n /dev/zero", command="reply")
    assert len(hub.output("request", "hub", 1 << 20)) == 1 << 20
    assert_one_line(hub.ctl("request", "hub", (1 << 20) + 1, "--timeout", "4m"), 1, "output is over the limit")
    assert_one_line(hub.ctl("request", "hub", "x", "--timeout", "4m"), 1, "exited with 1")


def test_a_caller_hears_at_once_that_the_command_was_stopped(hub):
    replier = hub.listen("--", "sh", "-c", "echo begun >&2; exec sleep 600", command="reply")
    caller = hub.spawn("request", "hub", "x", "--timeout", "4m", stderr=subprocess.PIPE)
    assert replier.stderr.readline() == b"begun\n"
    replier.terminate()
    assert b"was stopped" in caller.communicate(timeout=30)[1]


def test_a_command_is_stopped_although_nobody_reads_its_standard_error(hub):
    worker = work(hub, "echo $$; exec yes >&2")
    hub.output("queue", "push", "q", "x")
    command = int(worker.stdout.readline())
    wait_for(lambda: "(yes) S" in Path(f"/proc/{command}/stat").read_text())
    worker.terminate()
    assert worker.wait(30) == -signal.SIGTERM and not is_running(command)


def test_a_job_whose_output_is_too_large_runs_once(hub):
    worker = work(hub, "echo ran >&2; head -c 1048577 /dev/zero", "--results", "done")
    hub.output("queue", "push", "q", "x")
    (letter,) = wait_for(lambda: hub.json("queue", "peek", "q.dead"))
    assert "over the limit" in letter["last_failure"]["reason"]
    worker.terminate()
    assert worker.stderr.read().count(b"ran") == 1


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_with_reconnect_a_result_outlasts_a_restart_of_the_daemon(network, how):
    (hub,), (desktop,) = network.grow(1, 1)
    gate = network.directory / "gate"
    worker = work(desktop, f"echo begun >&2; while [ ! -e {gate} ]; do sleep 0.05; done; echo $CHORD_TRY",
                  "--reconnect", "--results", "done")
    hub.output("queue", "push", "q", "x")
    assert worker.stderr.readline() == b"begun\n"
    desktop.stop(how)
    assert b"gone away" in worker.stderr.readline()
    gate.touch()
    desktop.start("--role", "edge")
    assert hub.output("queue", "pop", "done", "--wait", "--timeout", "30s") == b"1\n"
    wait_for(lambda: jobs(hub) == [])
    assert hub.output("map", "q", stdin=b"next\n") == b"1\n"


def test_without_reconnect_the_command_is_stopped_with_the_daemon(hub):
    worker = work(hub, "echo $$; exec sleep 600")
    hub.output("queue", "push", "q", "x")
    command = int(worker.stdout.readline())
    hub.stop()
    assert worker.wait(10) == 3 and not is_running(command)


def test_listeners_outlast_a_restart_of_their_daemon(network):
    (hub,), (edge,) = network.grow(1, 1)
    listeners = [edge.listen(*words, command=command) for command, *words in [
        ["recv", "--reconnect", "--count", 1], ["sub", "t", "--reconnect", "--count", 1],
        ["reply", "--reconnect", "--channel", "c", "--count", 1, "--", "cat"], ["pipe", "listen", "--reconnect"],
        ["events", "--reconnect"]]]
    popper = edge.spawn("queue", "pop", "q", "--wait", "--reconnect", stdout=subprocess.PIPE)
    edge.stop(signal.SIGKILL)
    edge.start("--role", "edge").ready()
    for each in listeners:
        assert b"gone away" in each.stderr.readline() and each.stderr.readline() == b"listening\n"
    hub.output("send", "e0", "sent")
    hub.output("pub", "t", "published")
    assert hub.output("request", "e0", "asked", "--channel", "c") == b"asked"
    hub.output("pipe", "connect", "e0", stdin=b"piped")
    hub.output("queue", "push", "q", "pushed")
    assert [each.communicate(timeout=30)[0] for each in [*listeners[:4], popper]] == [
        b"sent\n", b"published\n", b"", b"piped", b"pushed\n"]
    edge.output("rename", "other")
    assert any(b"other" in line for line in listeners[4].stdout)


def test_jobs_that_were_fetched_ahead_go_back_when_one_takes_long(hub):
    work(hub, 'read n; [ $n != slow ] || exec sleep 600', "--results", "done")
    hub.output("queue", "push", "q", "--lines", stdin=b"quick\n" * 100 + b"slow\n" + b"quick\n" * 50)
    wait_for(lambda: jobs(hub) == [("leased", 1)] + [("ready", 0)] * 50)


def test_slots_run_at_once_and_long_jobs_are_not_fetched_ahead(hub):
    cores = len(os.sched_getaffinity(0))
    hub.output("queue", "push", "q", "--lines", stdin=b"0.3\n" * cores + b"600\n" * (cores + 2))
    worker = work(hub, "read n; echo $n; sleep $n", "-j", "auto")
    assert [worker.stdout.readline() for _ in range(2 * cores)][-1] == b"600\n"
    wait_for(lambda: len(jobs(hub)) == cores + 2)
    assert jobs(hub) == [("leased", 1)] * cores + [("ready", 0)] * 2


def test_a_busy_host_takes_no_job(hub, network):
    spinner = network.spawn(["timeout", "60", "sh", "-c", "while :; do :; done"])
    wait_for(lambda: os.getloadavg()[0] > 0.05)
    spinner.terminate()
    hub.output("queue", "push", "q", "x")
    assert hub.output("queue", "work", "q", "--max-load", "0.001", "--timeout", "500ms", "--", "cat") == b""
    assert hub.output("queue", "work", "q", "--max-load", "10000", "--count", 1, "--", "cat") == b"x"


def test_a_command_gets_words_in_square_brackets_as_they_are(hub):
    hub.listen("work", "q", "--", "echo", "[a,b]", "[]", "[:lower:]", command="queue")
    assert hub.output("map", "q", stdin=b"x\n") == b"[a,b] [] [:lower:]\n"
    hub.listen("work", "bare", "echo", "[a,b]", "[[c]]", command="queue")
    assert hub.output("map", "bare", stdin=b"x\n") == b"[a,b] [[c]]\n"
    hub.output("kv", "put", "[key]", "[a,b]")
    assert (hub.output("kv", "ls", "["), hub.output("kv", "get", "[key]")) == (b"[key]\n", b"[a,b]")
