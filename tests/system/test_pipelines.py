"""chordctl ends when the reader of its output has gone, and takes nothing with it."""

import subprocess

import pytest
from harness import wait_for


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
