"""NATS clients at chordd's port, beside the same clients at a real server."""

import json
import os
import random
import resource
import signal
import socket
import ssl
import subprocess

import pytest
from harness import BIN, ROOT, assert_one_line, run, wait_for
from nats_client import Raw, accepts, start_real_server, start_with_port

CLIENTS = {"c": [BIN.parent / "tests/nats-session"], "javascript": ["node", ROOT / "tests/clients/session.js"]}
CLIENT_ENVIRONMENT = {**os.environ, "NODE_PATH": str(ROOT / "build/clients/node_modules")}
STAYS_RELAYED = ["--set", "link.direct=0", "--set", "vivaldi.enabled=false"]


@pytest.fixture
def ends(network):
    """Two edge peers with the port, at different super peers."""
    network.supers, _ = network.grow(3)
    return [start_with_port(network, f"e{i}", "edge", network.supers[i], *STAYS_RELAYED) for i in range(2)]


@pytest.fixture
def hub(network):
    return start_with_port(network, "hub")


@pytest.mark.parametrize("client", CLIENTS)
def test_a_client_gets_what_it_gets_from_a_real_server(network, ends, client):
    def transcript(*addresses):
        done = subprocess.run([*CLIENTS[client], "features", *addresses], env=CLIENT_ENVIRONMENT, input="", text=True,
                              capture_output=True, timeout=50)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout.splitlines()

    real = start_real_server(network)
    expected = transcript(real, real)
    assert len(expected) > 10
    assert transcript(ends[0].nats, ends[1].nats) == expected


@pytest.mark.parametrize("client", CLIENTS)
def test_clients_carry_on_when_a_super_peer_is_killed_or_their_daemon_restarts(network, ends, client):
    process = network.spawn([*CLIENTS[client], "persist", *(each.nats for each in ends)], env=CLIENT_ENVIRONMENT,
                            stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)

    def assert_answered(word):
        process.stdin.write(word + b"\n")
        assert process.stdout.readline() == word + b"\n"

    assert_answered(b"first")
    network.supers[1].stop(signal.SIGKILL)
    assert_answered(b"without a super peer")
    for daemon, how in zip(ends, [signal.SIGTERM, signal.SIGKILL]):
        daemon.stop(how)
        daemon.start("--role", "edge", "--nats", daemon.nats)
        assert_answered(b"after a restart")
    process.stdin.close()
    assert process.wait(30) == 0


def random_command(draw, has_headers, prefix):
    def subject(tokens):
        return ".".join([prefix, *(draw.choice(tokens) for _ in range(draw.randint(1, 3)))])

    def line(verb, *words):
        return draw.choice([" ", "\t", "  "]).join([draw.choice([verb, verb.lower()]), *map(str, words)]) + "\r\n"

    kind = draw.random()
    if kind < 0.3:
        return line("SUB", subject(["a", "a", "b", "*", "*", ">", "", "a*"]), draw.randint(1, 8))
    if kind < 0.4:
        return line("UNSUB", draw.randint(1, 9), *draw.choice([[], [1], [3]]))
    payload = draw.choice(["", "x", "PING\r\n", "y" * 5000])
    names = [subject(["a", "a", "a", "b", "a*"]), *draw.choice([[], [subject(["a", "b"])]])]
    if kind < 0.6 and has_headers:
        block = "NATS/1.0\r\nK: V\r\n\r\n"
        return line("HPUB", *names, len(block), len(block + payload)) + block + payload + "\r\n"
    return line("PUB", *names, len(payload)) + payload + "\r\n"


def play(seed, addresses):
    """What each of four clients hears at each step, sorted, as NATS serves subscriptions in no order."""
    draw = random.Random(seed)
    options = [{"verbose": draw.random() < 0.5, "pedantic": draw.random() < 0.5, "echo": draw.random() < 0.7,
                "headers": i != 0, "no_responders": i == 1} for i in range(4)]
    clients = [Raw(addresses[i % 2]).connect(**each) for i, each in enumerate(options)]
    account = []
    for _ in range(150):
        number = draw.randrange(4)
        command = random_command(draw, options[number]["headers"], f"s{seed}")
        clients[number].send(command)
        # Of several subscriptions that match, NATS gives its status to any one, so they are all ended then.
        heard = [clients[number].flush(), *(each.flush() for each in clients)]
        if any(b" 503" in item for items in heard for item in items):
            account.append((command, "no responders"))
            clients[number].send("".join(f"UNSUB {sid}\r\n" for sid in range(1, 9)))
            clients[number].flush()
        else:
            account.append((command, [sorted(items) for items in heard]))
    return account


def test_random_sessions_are_answered_as_by_a_real_server(network, ends):
    real = start_real_server(network)
    for seed in range(1, int(os.environ.get("CHORD_NATS_SEEDS", 12)) + 1):
        for ours, theirs in zip(play(seed, [each.nats for each in ends]), play(seed, [real, real])):
            assert ours == theirs, f"seed {seed}"


@pytest.mark.parametrize("text", [
    "POST / HTTP/1.1\r\nHost: localhost\r\n\r\nPUB t 1\r\nx\r\n", "PUB t 1048577\r\n", "SUB " + "x" * 5000 + " 1\r\n",
    'CONNECT {"no_responders":true}\r\n', 'CONNECT {"protocol":7}\r\n'], ids=lambda text: text[:12])
def test_a_violation_ends_the_connection_in_the_words_of_a_real_server(network, hub, text):
    listener = Raw(hub.nats).connect()
    listener.send("SUB > 1\r\n")
    listener.flush()
    ours, theirs = Raw(hub.nats), Raw(start_real_server(network))
    for each in (ours, theirs):
        each.send(text)
    assert ours.rest() == theirs.rest() != []
    assert listener.flush() == []


def test_nats_clients_and_chordctl_hear_each_other(ends):
    client = Raw(ends[0].nats).connect(headers=True)
    client.send("SUB lab.> 1\r\nSUB _INBOX.me 2\r\n")
    client.flush()
    subscriber = ends[1].listen("--pattern", "lab.*.temp", "--group", "g", "--json", "--count", 1, command="sub")
    client.send("HPUB lab.a@b,c.temp 21 23\r\nNATS/1.0\r\nUnit: C\r\n\r\n21\r\n")
    assert json.loads(subscriber.stdout.read()) == {"from": "e0", "channel": "default", "scope": "topic", "text": "21",
                                                    "topic": "lab.a@b,c.temp", "headers": {"Unit": "C"}}
    client.flush()
    ends[1].output("pub", "lab.x", "hi", "--header", "K=a=b")
    assert client.next() == b"HMSG lab.x 1 20 22\r\nNATS/1.0\r\nK: a=b\r\n\r\nhi\r\n"

    caller = ends[1].spawn("request", "--topic", "lab.ask", "?", stdout=subprocess.PIPE)
    client.send(b"PUB %s 1\r\n!\r\n" % client.next().split()[3])
    assert caller.stdout.read() == b"!"
    ends[1].listen("--topic", "upper", "--", "sh", "-c", "grep . | tr a-z A-Z | grep .", command="reply")
    client.send("PUB upper _INBOX.me 2\r\nhi\r\n")
    assert client.next() == b"MSG _INBOX.me 2 3\r\nHI\n\r\n"
    assert_one_line(ends[0].ctl("request", "--topic", "upper", "", "--timeout", "4m"), 1, "exited with 1")
    assert_one_line(ends[0].ctl("request", "--topic", "nobody", "?", "--timeout", "4m"), 1, "nobody subscribes")


def test_jetstream_is_refused_at_once_even_if_somebody_listens_to_everything(hub):
    client = Raw(hub.nats).connect()
    client.send("SUB > 1\r\nPUB $JS.API.INFO r 0\r\n\r\n")
    assert b"JetStream not enabled" in client.next()


def test_what_a_client_sends_just_before_it_goes_arrives_in_order(ends):
    listener = ends[1].listen("--pattern", "t.*", "--count", 20_000, command="sub")
    client = Raw(ends[0].nats).connect()
    client.send("SUB own 1\r\n" + "".join(f"PUB t.{i // 3 % 999} 5\r\n{i:05}\r\n" for i in range(20_000)))
    client.socket.shutdown(socket.SHUT_WR)
    assert listener.stdout.read() == b"".join(b"%05d\n" % i for i in range(20_000))


def test_a_consumer_that_does_not_read_is_cut_off_and_others_go_on(hub):
    stalled, publisher = Raw(hub.nats).connect(), Raw(hub.nats).connect()
    stalled.send("SUB t 1\r\n")
    stalled.flush()
    publisher.send((b"PUB t 1000000\r\n" + bytes(1_000_000) + b"\r\n") * 40)
    assert publisher.flush() == []
    heard = stalled.rest()
    assert heard[-1] == b"-ERR 'Slow Consumer'\r\n" and len(heard) < 20


def test_beyond_loopback_it_demands_a_token_and_speaks_tls(network):
    folder = network.directory
    assert_one_line(run("chordd", "--nats", "0.0.0.0:4222", "--check-config"), 2, "nats_token_file")
    (folder / "token").write_bytes(b"\xef\xbb\xbfsecret\r\n")
    subprocess.run("openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=hub"
                   " -addext subjectAltName=DNS:hub".split(), cwd=folder, check=True, capture_output=True)
    hub = start_with_port(network, "hub", "auto", None, f"--set=nats_token_file={folder}/token",
                          f"--set=nats_certificate={folder}/cert.pem", f"--set=nats_key={folder}/key.pem")

    def secured():
        client = Raw(hub.nats)
        assert client.info["auth_required"] and client.info["tls_required"]
        client.use(ssl.create_default_context(cafile=folder / "cert.pem").wrap_socket(client.socket,
                                                                                      server_hostname="hub"))
        return client

    silent, member = secured(), secured().connect(auth_token="secret")
    member.send("SUB t 1\r\nPUB t 2\r\nhi\r\n")
    assert member.flush() == [b"MSG t 1 2\r\nhi\r\n"]
    for text in ['CONNECT {"auth_token":"wrong"}\r\nPUB t 0\r\n\r\n', "PUB t 0\r\n\r\n", "CONNECT {}\r\n"]:
        stranger = secured()
        stranger.send(text)
        assert stranger.next() == b"-ERR 'Authorization Violation'\r\n"
    assert silent.next() == b"-ERR 'Authentication Timeout'\r\n"
    assert member.flush() == []


def test_connections_and_subscriptions_are_bounded(hub):
    client = Raw(hub.nats).connect()
    client.send("".join(f"SUB t.{i} {i}\r\n" for i in range(65_537)))
    assert client.flush() == [b"-ERR 'maximum subscriptions exceeded'\r\n"]
    hub.limit(resource.RLIMIT_NOFILE, 200)
    others = [Raw(hub.nats) for _ in range(50)]
    assert others[-1].rest() == [b"-ERR 'maximum connections exceeded'\r\n"]
    assert others[-2].flush() == []


def test_the_clients_of_a_peer_that_is_cut_off_still_hear_each_other(network):
    daemon = network.prepare("alone")
    address = daemon.address.replace(":7471", ":4222")
    network.launch(daemon, "edge", None, "--nats", address, "--join", f"{network.subnet}.249")
    client = wait_for(lambda: accepts(address)).connect()
    client.send("SUB t 1\r\nPUB t 2\r\nhi\r\n")
    assert client.flush() == [b"MSG t 1 2\r\nhi\r\n"]


@pytest.mark.parametrize("verb", ["PUB", "PUB with a reply"])
def test_a_fresh_inbox_that_is_named_in_a_payload_gets_its_message(ends, verb):
    asker, answerer = (Raw(each.nats).connect() for each in ends)
    answerer.send("SUB tell 1\r\n")
    answerer.flush()
    for sid in range(5):
        inbox = f"_INBOX.fresh{sid}"
        asker.send(f"SUB {inbox} {sid}\r\nPUB tell {'' if verb == 'PUB' else 'other'} {len(inbox)}\r\n{inbox}\r\n")
        answerer.send(b"PUB %s 1\r\n!\r\n" % answerer.next().split()[-1])
        answerer.flush()
        assert asker.flush() == [f"MSG {inbox} {sid} 1\r\n!\r\n".encode()]


@pytest.mark.parametrize("commands", [
    "SUB r 1\r\nPUB none r 0\r\n\r\nUNSUB 1\r\n", "SUB r 1\r\nUNSUB 1 1\r\nPUB none r 0\r\n\r\nPUB r 0\r\n\r\n",
    "SUB r q 1\r\nPUB none r 0\r\n\r\n", 'CONNECT {"Pedantic":true,"verbose":null}\r\nPUB a..b 0\r\n\r\n'],
    ids=["unsubscribed", "overtaken", "group", "pedantic"])
def test_commands_in_one_write_are_answered_as_by_a_real_server(network, hub, commands):
    ours, theirs = (Raw(each).connect(headers=True, no_responders=True)
                    for each in (hub.nats, start_real_server(network)))
    for each in (ours, theirs):
        each.send(commands)
    assert ours.flush() == theirs.flush()


def test_reply_with_a_timeout_succeeds_once_it_has_answered(hub):
    replier = hub.listen("--topic", "echo", "--timeout", "2s", "--", "cat", command="reply")
    hub.output("request", "--topic=echo", "x")
    assert replier.wait(30) == 0
