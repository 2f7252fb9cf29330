"""`chordctl map`, and the commands that look after queues."""

import os
import pty
import re
import signal
import subprocess
import urllib.request

import pytest
from harness import BIN, SANITIZED, SLOWNESS, assert_one_line, wait_for


def lines(count, form=b"%d\n"):
    return b"".join(form % i for i in range(1, count + 1))


def work(daemon, script, *flags):
    return daemon.listen("work", "q", *flags, "--", "sh", "-c", script, command="queue")


def start_map(daemon, jobs, *flags):
    path = daemon.network.directory / f"input{len(daemon.network.processes)}"
    path.write_bytes(jobs)
    with path.open("rb") as stdin:
        return daemon.spawn("map", "q", *flags, stdin=stdin, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def stat(daemon, queue="q"):
    found = daemon.json("queue", "stat", queue)[0]
    return found["ready"], found["leased"], found["dead"]


@pytest.fixture
def hub(network):
    daemon = network.start("hub")
    daemon.ready()
    return daemon


def test_the_output_is_exactly_right_while_workers_daemons_and_super_peers_are_killed(network):
    count = int(os.environ.get("CHORD_MAP_LINES", 5_000 if SANITIZED else 15_000))
    supers, (boss, *desktops) = network.grow(5, 9)
    commands = [["cat"]] * 7 + [["false"]]

    def start_worker(i):
        return desktops[i].spawn("queue", "work", "q", "--reconnect", "--", *commands[i], stderr=subprocess.DEVNULL)

    workers = [start_worker(i) for i in range(8)]
    mapper = start_map(boss, lines(count), "--reconnect")
    output = []
    for turn in range(5):
        output += [mapper.stdout.readline() for _ in range(count // 12)]
        workers[turn].kill()
        workers[turn] = start_worker(turn)
        victim = [boss, *desktops][turn * 2]
        victim.stop(signal.SIGKILL)
        supers[turn].stop(signal.SIGKILL)
        victim.start("--role", "edge")
        output += [mapper.stdout.readline() for _ in range(count // 12)]
        supers[turn].start("--role", "super").ready()
    assert b"".join(output) + mapper.stdout.read() == lines(count)
    assert mapper.wait() == 0, mapper.stderr.read()
    assert stat(boss) == (0, 0, 0)


def test_several_people_get_their_own_outputs(network):
    _, hosts = network.grow(3, 3)
    work(hosts[0], "tr a-z A-Z", "-j", "3")
    mappers = [start_map(host, lines(300, host.name.encode() + b" %d\n")) for host in hosts]
    for host, mapper in zip(hosts, mappers):
        assert mapper.communicate(timeout=60) == (lines(300, host.name.upper().encode() + b" %d\n"), b"")
    assert hosts[0].json("store", "status")[0]["jobs"] == 0


def test_unordered_outputs_do_not_wait_for_a_slow_job(hub, network):
    gate = network.directory / "gate"
    work(hub, f'read n; while [ $n = 1 ] && [ ! -e {gate} ]; do sleep 0.05; done; echo $n', "-j", "2")
    mapper = start_map(hub, lines(3), "--unordered")
    assert [mapper.stdout.readline(), mapper.stdout.readline()] == [b"2\n", b"3\n"]
    gate.touch()
    assert mapper.communicate(timeout=30)[0] == b"1\n"


@pytest.mark.parametrize("text", [b"a\n\nb c\n", b"a\r\n\r\nb c\r\n", b"\xef\xbb\xbfa\n\nb c", b"a\n\nb c\r"])
def test_a_file_gives_the_same_jobs_however_it_was_saved(hub, text):
    work(hub, 'echo "[$(cat)]"')
    assert hub.output("map", "q", stdin=text) == b"[a]\n[]\n[b c]\n"


def test_input_that_cannot_be_jobs_is_refused_and_leaves_none(hub):
    assert_one_line(hub.ctl("map", "q", stdin="a\n".encode("utf-16")), 1, "UTF-16")
    work(hub, "cat")
    result = hub.ctl("map", "q", stdin=b"a\n" + b"x" * (1 << 20) + b"x\nb\n")
    assert_one_line(result, 1, "line 2", "too large")
    assert result.stdout == b"a\n"
    assert stat(hub) == (0, 0, 0)
    assert hub.output("map", "q") == b""


def test_a_job_that_fails_for_good_is_named_and_can_be_tried_again(hub):
    worker = work(hub, 'read n; [ $n != 2 ] || { printf "$CHORD_JOB\\033[2J no good\\n" >&2; exit 7; }; echo $n')
    result = hub.ctl("map", "q", "--tries", 2, stdin=lines(3))
    assert (result.returncode, result.stdout) == (1, b"1\n3\n")
    (letter,) = hub.json("queue", "peek", "q.dead")
    assert (f"line 2 (job {letter['id']}) failed: on hub, the command exited with 7: {letter['id']}\\x1b[2J no good\n"
            in result.stderr.decode())
    assert (letter["text"], letter["last_failure"]["worker"], letter["last_failure"]["exit_status"]) == ("2", "hub", 7)
    worker.terminate()
    worker.wait()
    assert hub.output("queue", "retry", "q") == b"retried 1 job\n"
    hub.output("queue", "work", "q", "--count", 1, "--results", "done", "--", "printenv", "CHORD_JOB")
    assert [(each["id"], each["text"])
            for each in hub.json("queue", "peek", "done")] == [(letter["id"], letter["id"] + "\n")]
    assert stat(hub) == (0, 0, 0)


def test_a_job_that_is_popped_or_purged_fails_rather_than_hangs(hub):
    mapper = start_map(hub, lines(2))
    assert b"waiting for a worker" in mapper.stderr.readline()
    hub.output("queue", "pop", "q")
    assert hub.output("queue", "purge", "q") == b"purged 1 job\n"
    errors = mapper.communicate(timeout=30)[1].decode()
    assert mapper.returncode == 1 and re.search("line 1 .*returns no output.*\nchordctl: line 2 .*purged", errors)


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_map_withdraws_its_jobs_and_stops_those_that_run(hub, how):
    hub.output("queue", "push", "q", "of somebody else", "--delay", "1h")
    worker = work(hub, 'trap "echo stopped >&2; exit" TERM; echo begun >&2; sleep 600 & wait')
    mapper = start_map(hub, lines(1_000_000))
    assert worker.stderr.readline() == b"begun\n"
    assert stat(hub)[0] < 1000, "the input is streamed"
    mapper.send_signal(how)
    assert mapper.wait(30) == -how
    wait_for(lambda: stat(hub) == (0, 0, 0), 30 if how == signal.SIGKILL else 0)
    assert worker.stderr.readline() == b"stopped\n"
    assert [each["text"] for each in hub.json("queue", "peek", "q")] == ["of somebody else"]


def test_a_named_batch_goes_on_and_is_collected_elsewhere(network):
    _, (first, second) = network.grow(3, 2)
    runs = network.directory / "runs"
    mapper = start_map(first, lines(1500), "--batch", "night")
    assert b"waiting for a worker" in mapper.stderr.readline()
    wait_for(lambda: stat(first)[0] == 1500)
    mapper.terminate()
    assert b"jobs go on" in mapper.communicate()[1]
    first.stop()
    work(second, f"echo >> {runs}; cat", "-j", "2")
    wait_for(lambda: stat(second) == (0, 0, 0), 60)
    for other_input in (b"1\nother\n", lines(1499), lines(1501)):
        result = second.ctl("map", "q", "--batch", "night", stdin=other_input)
        assert result.returncode == 1 and b"other input" in result.stderr
    assert second.output("map", "q", "--batch", "night", stdin=lines(1500)) == lines(1500)
    assert len(runs.read_text()) == 1500
    assert second.output("map", "q", "--batch", "night", stdin=b"anew\n") == b"anew\n"


def test_a_named_batch_is_collected_without_its_input_or_removed(hub):
    for name in ("kept", "unwanted"):
        assert hub.ctl("map", "q", "--batch", name, "--timeout", "300ms", stdin=lines(3)).returncode == 1
    assert hub.output("queue", "purge", "q", "--batch", "unwanted") == b"purged 3 jobs\n"
    work(hub, "cat")
    wait_for(lambda: stat(hub) == (0, 0, 0))
    glance = subprocess.run(["sh", "-c", '"$0" --socket "$1" map q --batch kept | head -1', BIN / "chordctl",
                             hub.socket],
                            stdin=subprocess.DEVNULL, capture_output=True, timeout=60)
    assert glance.stdout == b"1\n"
    assert hub.output("map", "q", "--batch", "kept") == lines(3)
    assert_one_line(hub.ctl("map", "q", "--batch", "kept"), 1, "no batch 'kept'")


def test_a_map_whose_jobs_the_store_cannot_take_says_so_and_keeps_its_time_limit(network):
    (lost, survivor), _ = network.grow(2)
    survivor.output("kv", "put", "colour", "blue")
    lost.stop(signal.SIGKILL)
    limited, endless = start_map(survivor, lines(1), "--timeout", "1s"), start_map(survivor, lines(1))
    assert b"timed out after 0 of 0 jobs, as the queue takes none" in limited.communicate(timeout=30)[1]
    assert limited.returncode == 1
    assert b"will keep trying" in endless.stderr.readline()
    endless.terminate()
    assert b"left to withdraw" in endless.communicate(timeout=30)[1]
    assert re.search(rb"under three copies +only what the next two rows show", survivor.ctl("store", "status").stdout)


def test_a_batch_whose_queue_was_purged_runs_anew(hub):
    assert hub.ctl("map", "q", "--batch", "b", "--timeout", "500ms", stdin=lines(3)).returncode == 1
    assert hub.output("queue", "purge", "q") == b"purged 3 jobs\n"
    work(hub, "cat")
    assert hub.output("map", "q", "--batch", "b", stdin=lines(3)) == lines(3)


def test_a_store_that_a_batch_has_filled_can_be_purged(network):
    hub = network.start("hub", "super", None, "--set", "store.quota=1MiB")
    hub.ready()
    assert b"full" in hub.ctl("map", "q", "--batch", "b", stdin=lines(100_000)).stderr
    hub.output("queue", "purge", "q")
    assert stat(hub) == (0, 0, 0)


def test_a_terminal_shows_progress(hub, network):
    work(hub, "sleep 0.1; cat")
    (network.directory / "input").write_bytes(lines(12))
    screen, terminal = pty.openpty()
    with (network.directory / "input").open("rb") as stdin:
        mapper = hub.spawn("map", "q", stdin=stdin, stdout=subprocess.PIPE, stderr=terminal)
    assert mapper.communicate(timeout=30 * SLOWNESS)[0] == lines(12)
    assert re.search(rb"\r\d+ of 12 done, [\d.]+/s, 1 worker, \d+s left", os.read(screen, 65536))


def test_queues_are_listed_and_measured_and_come_through_a_backup(network):
    address = f"{network.subnet}.200:7481"
    hub = network.start("hub", "super", None, "--http", address)
    hub.ready()
    odd = 'a"<b>\\'
    hub.output("queue", "push", odd, "late", "--delay", "1h")
    hub.output("queue", "push", odd, "low", "--priority", "-1")
    hub.output("queue", "push", odd, "high", "--priority", 3, "--tries", 1)
    hub.output("queue", "work", odd, "--count", 1, "--", "false")
    work(hub, "cat", "-j", "3")
    expected = [[odd, 1, 0, 1, 1, 0, 0, False], ["q", 0, 0, 0, 0, 1, 3, False]]
    wait_for(lambda: [list(each.values()) for each in hub.json("queue", "ls")] == expected)

    def fetch(path):
        return urllib.request.urlopen(f"http://{address}{path}", timeout=30).read().decode()

    metrics = fetch("/metrics")
    assert r'chordd_queue_jobs{queue="a\"<b>\\.dead",state="ready"} 1' in metrics
    assert 'chordd_queue_workers{queue="q"} 1' in metrics
    assert "<td>a&#34;&#60;b&#62;\\</td><td>1</td><td>0</td><td>1</td><td>1</td>" in fetch("/")

    def listing():
        return [{**job, "delay_ms": job["delay_ms"] > 3_000_000}
                for queue in (odd, odd + ".dead") for job in hub.json("queue", "peek", queue)]

    before, backup = listing(), hub.output("store", "export")
    assert before[2]["last_failure"]["exit_status"] == 1
    for queue in (odd, odd + ".dead"):
        hub.output("queue", "purge", queue)
    assert listing() == []
    hub.output("store", "import", stdin=backup)
    assert listing() == before
