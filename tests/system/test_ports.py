"""`expose`, `forward` and `connect` on loopback. test_ports_nat.py has real programs behind NAT."""

import os
import resource
import select
import signal
import socket
import struct
import subprocess
import threading
import time

import pytest
from harness import SANITIZED, assert_one_line, in_parallel, wait_for


class Port:
    """A listener on one host that is exposed as `test`, and forwarded to on another."""

    def __init__(self, server, client, *expose):
        self.listener = socket.create_server(("127.0.0.1", 0), backlog=4096)
        self.listener.settimeout(30)
        self.exposer = Serving(server, "expose", "test", self.listener.getsockname()[1],
                               *(expose or ["--allow", client.name]))
        self.forwarder = Serving(client, "forward", 0, server.name, "test")

    def dial(self):
        return socket.create_connection(("127.0.0.1", int(self.forwarder.greeting.split(":")[-1])), timeout=30)

    def pair(self):
        near, far = self.dial(), self.listener.accept()[0]
        far.settimeout(30)
        return near, far


class Serving:
    """A command whose log goes to a file."""

    def __init__(self, daemon, *arguments):
        self.file = daemon.network.directory / f"port{len(daemon.network.processes)}.log"
        with self.file.open("wb") as log:
            self.process = daemon.spawn(*arguments, stderr=log)
        self.greeting = self.await_line("listening")

    def await_line(self, *words):
        def find():
            lines = self.file.read_text().splitlines()
            return next((line for line in lines if all(word in line for word in words)), None)

        return wait_for(find)


@pytest.fixture
def hosts(network):
    return network.grow(1, 2)[1]


@pytest.fixture
def port(hosts):
    return Port(*hosts)


def read_all(connection):
    return b"".join(iter(lambda: connection.recv(1 << 20), b""))


def reset(connection):
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    connection.close()


def await_reset(connection):
    """Without reading or writing."""
    watch = select.poll()
    watch.register(connection, 0)
    assert any(events & select.POLLERR for _, events in watch.poll(30_000))


def fill(connection):
    """Writes until nothing has been taken for a second, and returns how much was."""
    sent = 0
    while select.select([], [connection], [], 1)[1]:
        sent += connection.send(bytes(1 << 16))
        assert sent < 200e6
    return sent


@pytest.mark.parametrize("first", [0, 1], ids=["caller", "service"])
def test_either_half_closes_on_its_own(port, hosts, first):
    ends = port.pair()
    data = os.urandom(20_000_000)
    ends[first].sendall(b"question")
    ends[first].shutdown(socket.SHUT_WR)
    assert read_all(ends[1 - first]) == b"question"
    threading.Thread(target=lambda: (ends[1 - first].sendall(data), ends[1 - first].close())).start()
    assert read_all(ends[first]) == data
    caller = f"e1@{hosts[1].status()['fingerprint']}"
    port.exposer.await_line("#1", caller, "connected")
    port.exposer.await_line("#1", caller, "closed", "20000000")
    port.forwarder.await_line("#1 127.0.0.1:", "closed")


@pytest.mark.parametrize("first", [0, 1], ids=["caller", "service"])
@pytest.mark.parametrize("state", ["idle", "half closed", "stalled"])
def test_a_reset_is_passed_on(port, first, state):
    ends = port.pair()
    ends[0].sendall(b"x")
    assert ends[1].recv(1) == b"x"
    if state == "half closed":
        ends[first].shutdown(socket.SHUT_WR)
        assert ends[1 - first].recv(1) == b""
    if state == "stalled":
        fill(ends[first])
    reset(ends[first])
    await_reset(ends[1 - first])


@pytest.mark.parametrize("victim", ["exposer", "forwarder", "daemon"])
def test_a_process_that_dies_does_not_pass_for_the_end_of_the_data(port, hosts, victim):
    ends = port.pair()
    ends[0].sendall(b"x")
    assert ends[1].recv(1) == b"x"
    if victim == "daemon":
        hosts[0].stop()
    else:
        getattr(port, victim).process.kill()
    for each in ends:
        with pytest.raises(ConnectionResetError):
            each.recv(1)


def test_an_answer_that_is_followed_by_a_reset_arrives(port):
    for _ in range(20):
        near, far = port.pair()
        near.sendall(b"a request that is never read")
        select.select([far], [], [], 30)
        far.sendall(b"413")
        far.close()
        assert near.recv(3) == b"413"


def test_idle_and_stalled_connections_outlast_every_timeout_and_hold_up_no_other(network):
    brief = ["--set", "channel.timeout=3s"]
    hosts = [network.start("hub", "super", None, *brief)]
    hosts.append(network.start("laptop", "edge", hosts[0], *brief))
    in_parallel(lambda each: each.ready(), hosts)
    port = Port(*hosts)
    idle, stalled = port.pair(), port.pair()
    sent = fill(stalled[0])
    stalled[0].close()
    for _ in range(8):
        near, far = port.pair()
        near.sendall(b"hi")
        assert far.recv(2) == b"hi"
        time.sleep(1)
    idle[1].sendall(b"still here")
    assert idle[0].recv(99) == b"still here"
    assert len(read_all(stalled[1])) == sent


def test_a_thousand_connections_at_once(port, hosts):
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    count = 200 if SANITIZED else 1000
    before = [each.descriptors() for each in hosts]
    near = [port.dial() for _ in range(count)]
    far = [port.listener.accept()[0] for _ in range(count)]
    for number, each in enumerate(near):
        each.sendall(b"%d " % number * 10_000)
        each.shutdown(socket.SHUT_WR)
    for each in far:
        each.settimeout(60)
        each.sendall(read_all(each)[:-1])
        each.close()
    for number, each in enumerate(near):
        assert read_all(each) == (b"%d " % number * 10_000)[:-1]
        each.close()
    wait_for(lambda: all(each.descriptors() <= was for each, was in zip(hosts, before)))


def test_connect_works_on_pipes_files_and_a_unix_socket(network, hosts):
    path = network.directory / "echo.sock"
    listener = socket.create_server(str(path), family=socket.AF_UNIX)

    def echo():
        for _ in range(2):
            with listener.accept()[0] as connection:
                for piece in iter(lambda: connection.recv(1 << 16), b""):
                    connection.sendall(piece)

    threading.Thread(target=echo, daemon=True).start()
    Serving(hosts[0], "expose", "echo", path, "--allow-all")
    data = os.urandom(30_000_000)
    assert hosts[1].output("connect", "e0", "echo", stdin=data) == data
    (network.directory / "in").write_bytes(data[:100_000])
    with (network.directory / "in").open("rb") as source, (network.directory / "out").open("wb") as sink:
        assert hosts[0].spawn("connect", "e0", "echo", stdin=source, stdout=sink).wait(30) == 0
    assert (network.directory / "out").read_bytes() == data[:100_000]


def test_connect_ends_its_output_while_its_input_is_open(port, hosts):
    process = hosts[1].spawn("connect", "e0", "test", stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    far = port.listener.accept()[0]
    far.sendall(b"bye")
    far.shutdown(socket.SHUT_WR)
    assert process.stdout.read() == b"bye"
    process.stdin.write(b"late")
    process.stdin.close()
    assert (read_all(far), process.wait(30)) == (b"late", 0)


def test_each_refusal_names_its_cause_and_is_logged(network, port, hosts):
    def refusal(caller, *words):
        return caller.ctl("connect", *words, "--timeout", "4m")

    hub = network.daemons[0]
    assert_one_line(refusal(hub, "e0", "test"), 1, "does not allow 's0'")
    port.exposer.await_line(f"s0@{hub.status()['fingerprint']}", "refused")
    assert_one_line(refusal(hosts[1], "e0", "ssh"), 1, "does not expose 'ssh'")
    wait_for(lambda: "refused e1@" in hosts[0].log())
    assert_one_line(refusal(hosts[1], "nobody", "test"), 1, "nobody")
    assert_one_line(refusal(hosts[1], "e0", "127.0.0.1:22"), 1, "does not expose")
    assert_one_line(hosts[1].ctl("pipe", "connect", "e0", "--channel", "test"), 1, "nobody accepts streams")
    port.listener.close()
    assert_one_line(refusal(hosts[1], "e0", "test"), 1, "Connection refused")
    with pytest.raises(ConnectionResetError):
        port.dial().recv(1)
    port.forwarder.await_line("refused", "Connection refused")


def test_a_name_that_has_passed_to_another_key_is_not_let_in_even_if_it_never_called(network, port, hosts):
    hosts[1].stop()
    heir = network.start("e1", "edge", network.daemons[0])
    key = heir.ready()["fingerprint"]
    assert_one_line(heir.ctl("connect", "e0", "test"), 1, "has changed")
    port.exposer.await_line(f"e1@{key}", "refused")
    assert not select.select([port.listener], [], [], 0)[0]
    hosts[0].ctl("connect", f"e1@{key}", "nothing")
    assert_one_line(heir.ctl("connect", "e0", "test"), 1, "does not allow", key)
    hosts[0].output("trust", f"e1@{key}")
    heir.spawn("connect", "e0", "test")
    port.listener.accept()


def test_a_fingerprint_lets_in_that_key_alone(network, hosts):
    hub = network.daemons[0]
    port = Port(*hosts, "--allow", f"s0@{hub.status()['fingerprint']},absent")
    port.exposer.await_line("no key is known for absent")
    assert_one_line(hosts[1].ctl("connect", "e0", "test"), 1, "does not allow")
    hub.spawn("connect", "e0", "test")
    port.listener.accept()


def test_trusting_another_key_ends_the_old_ones_connections_and_a_new_name_is_no_way_back(network, port, hosts):
    ends = port.pair()
    hosts[1].output("rename", "other")
    assert_one_line(hosts[1].ctl("connect", "e0", "test"), 1, "does not allow 'other'")
    hosts[0].output("trust", f"e1@{network.daemons[0].status()['fingerprint']}")
    for each in ends:
        await_reset(each)


def test_a_reset_reaches_a_caller_that_has_finished_and_does_not_read(port):
    near, far = port.pair()
    near.shutdown(socket.SHUT_WR)
    assert far.recv(1) == b""
    fill(far)
    reset(far)
    await_reset(near)


def test_with_reconnect_a_service_outlasts_its_daemon(network, hosts):
    port = Port(*hosts, "--allow", "e1", "--reconnect")
    hosts[0].stop(signal.SIGKILL)
    network.launch(hosts[0], "edge", network.daemons[0]).ready()
    wait_for(lambda: port.exposer.file.read_text().count("listening") == 2)
    near, far = port.pair()
    near.sendall(b"x")
    assert far.recv(1) == b"x"


@pytest.mark.parametrize("status, words, cause", [
    (2, ["expose", "ssh", "22"], "--allow"), (2, ["expose", "ssh", "22", "--allow", ""], "nobody"),
    (2, ["expose", "ssh", "22", "--allow", "a,,b"], "name"),
    (2, ["expose", "ssh", "22", "--allow", "a", "--allow-all"], "--allow"),
    (2, ["expose", "ssh", "localhost", "--allow-all"], "HOST:PORT"),
    (2, ["expose", "a b", "22", "--allow-all"], "service"), (1, ["expose", "test", "22", "--allow-all"], "already"),
    (2, ["forward", "70000", "e1", "ssh"], "65535"), (2, ["forward", "0", "a b", "ssh"], "name")], ids=str)
def test_wrong_usage_is_explained(hosts, port, status, words, cause):
    assert_one_line(hosts[0].ctl(*words), status, cause)
