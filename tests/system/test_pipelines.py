"""chordctl ends when the reader of its output has gone, and takes nothing with it."""

import subprocess

import pytest
from harness import BIN, wait_for


@pytest.mark.parametrize("command", [["sub", "t"], ["recv"], ["events"], ["queue", "pop", "q", "--wait"],
                                     ["queue", "work", "q", "--", "cat"], ["pipe", "--listen"]], ids=" ".join)
def test_a_waiting_command_ends_when_its_reader_has_gone(network, command):
    hub = network.start("hub")
    hub.ready()
    process = hub.spawn(*command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    process.stdout.close()
    assert wait_for(process.poll, 10) != 0


def test_a_subscriber_ends_with_head_on_a_quiet_topic(network):
    hub = network.start("hub")
    hub.ready()
    subscriber = hub.listen("t", command="sub")
    hub.output("pub", "t", "only")
    assert subscriber.stdout.readline() == b"only\n"
    subscriber.stdout.close()
    assert wait_for(subscriber.poll, 10) != 0


def test_pop_leaves_the_jobs_that_nobody_read(network):
    hub = network.start("hub")
    hub.ready()
    hub.output("queue", "push", "q", "--lines", "--tries", 1, stdin=b"".join(b"%d\n" % i for i in range(100)))
    popper = hub.spawn("queue", "pop", "q", "--all", stdout=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0)
    read = popper.stdout.read(65536)
    popper.stdout.close()
    assert popper.wait(30) == 1 and b"still in the queue" in popper.stderr.read()
    assert read + hub.output("queue", "pop", "q", "--all") == b"".join(b"%d\n" % i for i in range(100))


def test_pop_waits_for_a_slow_reader_in_a_pipeline(network):
    hub = network.start("hub")
    hub.ready()
    hub.output("queue", "push", "q", "--lines", stdin=b"1\n2\n3\n4\n")
    script = '"$0" --socket "$1" queue pop q --all | (sleep 2; read -r job; echo "$job")'
    done = subprocess.run(["sh", "-c", script, BIN / "chordctl", hub.socket], capture_output=True, timeout=60)
    assert done.stdout == b"1\n" and b"still in the queue" in done.stderr
    assert hub.output("queue", "pop", "q", "--all") == b"2\n3\n4\n"


def test_pop_does_not_wait_for_a_program_that_waits_for_it(network):
    hub = network.start("hub")
    hub.ready()
    hub.output("queue", "push", "q", "--lines", stdin=b"1\n2\n3\n4\n")
    popper = hub.spawn("queue", "pop", "q", "--all", stdout=subprocess.PIPE)
    assert popper.wait(30) == 0
    assert popper.stdout.read() == b"1\n2\n3\n4\n"
