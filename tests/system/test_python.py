"""The Python package, installed from its wheel outside the checkout, against real daemons."""

import asyncio
import importlib
import inspect
import io
import os
import shutil
import signal
import subprocess
import sys
import threading
import time

import pytest
from harness import BIN, ROOT, in_parallel, wait_for

PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check", "--quiet"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("python")
    shutil.copytree(ROOT / "python", folder / "source")
    subprocess.run([*PIP, "wheel", *OFFLINE, "--wheel-dir", folder, folder / "source"], check=True)
    subprocess.run([*PIP, "install", *OFFLINE, "--target", folder / "site", next(folder.glob("*.whl"))], check=True)
    return folder / "site"


@pytest.fixture(scope="module")
def chordd(site):
    sys.path.insert(0, str(site))
    return importlib.import_module("chordd")


@pytest.fixture
def hosts(network):
    return network.grow(1, 2)[1]


@pytest.fixture
def nodes(chordd, hosts):
    with chordd.connect(hosts[0].socket) as first, chordd.connect(hosts[1].socket) as second:
        yield first, second


def start_script(site, daemon, *arguments):
    return daemon.network.spawn([sys.executable, "-u", *arguments], cwd="/", stdout=subprocess.PIPE,
                                stderr=subprocess.PIPE,
                                env={"PYTHONPATH": str(site), "CHORD_SOCKET": str(daemon.socket)},
                                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))


def in_background(function, *arguments, **options):
    thread = threading.Thread(target=function, args=arguments, kwargs=options, daemon=True)
    thread.start()
    return thread


def test_the_package_is_of_this_release_and_its_two_forms_agree(chordd, site, tmp_path):
    subprocess.run([ROOT / "scripts/python-protos", tmp_path / "now"], check=True)
    assert (tmp_path / "now").read_bytes() == (site / "chordd/protos.binpb").read_bytes(), "run scripts/python-protos"
    version = subprocess.run([BIN / "chordd", "--version"], capture_output=True, text=True).stdout.split()[1]
    assert (site / f"chordd-{version}.dist-info").exists() and (site / "chordd/py.typed").exists()

    def calls(node):
        return {name: list(inspect.signature(each).parameters) for name, each in inspect.getmembers(node, callable)
                if not name.startswith("_") and each.__doc__}

    assert calls(chordd.Node) == calls(chordd.aio.Node) and {"put", "map", "work"} <= set(calls(chordd.Node))


def test_pip_installs_it_from_a_git_url(tmp_path):
    shutil.copytree(ROOT / "python", tmp_path / "repository/python")
    subprocess.run("git init -q && git add . && git -c user.name=test -c user.email=test@example.org commit -qm test",
                   shell=True, cwd=tmp_path / "repository", check=True)
    subprocess.run([*PIP, "install", *OFFLINE, "--target", tmp_path / "site",
                    f"git+file://{tmp_path}/repository#subdirectory=python"], check=True)
    subprocess.run([sys.executable, "-c", "import chordd; chordd.connect"], cwd=tmp_path / "site", check=True)


def test_the_store_and_its_backup(chordd, nodes, hosts):
    alice, bob = nodes
    assert alice.put("colour", "blü") == chordd.Stored(1, False) and bob.get("colour") == "blü".encode()
    alice.put(b"\xff", b"", ttl=3600)
    assert bob.keys() == [b"colour", b"\xff"] and bob.get("absent", None) is None
    with pytest.raises(KeyError, match="no such key"):
        bob.get("absent")
    with pytest.raises(chordd.TooLarge):
        alice.put("k", bytes(alice.max_message_bytes + 1))
    with pytest.raises(TypeError, match="not int"):
        alice.put("k", 5)
    alice.push("q", ["a", "b"])
    backup = io.BytesIO()
    assert alice.export_store(backup) == chordd.Transferred(2, 2)
    alice.delete("colour")
    hosts[0].output("store", "import", stdin=backup.getvalue())
    assert bob.get("colour") and sum(each.keys for each in bob.store_status()) == 2
    assert bob.import_store(io.BytesIO(hosts[0].output("store", "export"))) == chordd.Transferred(2, 2)
    with pytest.raises(chordd.Failed, match="cut short"):
        bob.import_store(io.BytesIO(backup.getvalue()[:-1]))


def test_a_provisional_write_warns(chordd, network):
    alone = ["--set", "store.alone_after=1s"]
    first = network.start("first", "super", None, *alone)
    others = [network.start(f"other{i}", "super", first, *alone) for i in range(2)]
    in_parallel(lambda each: each.ready(), [first, *others])
    with chordd.connect(first.socket) as node:
        wait_for(lambda: node.put("k", "v").copies == 3)
        wait_for(lambda: all(each.condition == "sound" for each in node.store_status()))
        for each in others:
            each.stop(signal.SIGKILL)
        with pytest.warns(chordd.ProvisionalWarning):
            assert node.put("k", "w", timeout=60).provisional
        with pytest.raises(chordd.Unreachable):
            node.put("k", "x", consistency="strict", timeout=0.5)


def test_messages_requests_and_topics(chordd, nodes):
    alice, bob = nodes
    with pytest.raises(chordd.NoListener):
        alice.send("e1", "unheard")
    with bob.listen() as inbox, bob.subscribe(pattern="lab.*", group="g") as readings:
        with pytest.raises(chordd.UnknownName) as missed:
            alice.send(["e1", "nobody"], "both")
        assert (missed.value.reached, list(missed.value.failures)) == (1, ["nobody"])
        assert alice.send(chordd.Destination.all(), b"\0all") == 2
        assert [(each.payload, each.sender, each.scope) for each in (inbox.receive(5), next(inbox))] == [
            (b"both", "e0", "multicast"), (b"\0all", "e0", "all")]
        with pytest.raises(TimeoutError):
            inbox.receive(0)
        assert alice.publish("lab.a", "21", headers=[("A", "1, 2"), ("A", "3")]) == 1
        reading = readings.receive(5)
        assert (reading.headers, reading.header_items) == ({"A": "1, 2, 3"}, (("A", "1, 2"), ("A", "3")))

        def answer(requests):
            for each in requests:
                bob.reply(each, each.text.upper()) if each.payload else bob.refuse(each, "it is empty")

        threads = [in_background(answer, each) for each in (inbox, readings)]
        assert (alice.request("e1", "hi"), alice.ask("lab.b", "ho").text) == (b"HI", "HO")
        for call, where in [(alice.request, "e1"), (alice.ask, "lab.b")]:
            with pytest.raises(chordd.Failed, match="refused the request: it is empty"):
                call(where, "", timeout=200)
    for thread in threads:
        thread.join(30)
        assert not thread.is_alive()


def test_the_peer_describes_itself(chordd, nodes):
    alice, _ = nodes
    status = alice.status()
    assert (status.name, status.role, status.super_peer, status.problem) == ("e0", "edge", "s0", None)
    assert [(each.peer.name, each.kind) for each in alice.links()] == [("s0", "super")]
    assert [each.name for each in alice.ring()] == ["s0"] == [alice.trace("e1")[-1].peer.name]
    assert sorted(each.peer.name for each in alice.members()) == ["e0", "e1", "s0"]
    assert alice.ping("e1").hops == 2 and alice.resolve("e1").super_peer.name == "s0"
    with alice.events() as events:
        alice.rename("alice")
        assert any(each.kind == "self_changed" and each.peer.name == "alice" for each in events)


def test_bursts_from_several_threads_travel_as_bundles_and_keep_their_order(chordd, nodes, hosts):
    alice, bob = nodes
    inbox = bob.listen()
    threads = [in_background(lambda name=name: [alice.post("e1", f"{name} {i}") for i in range(20_000)])
               for name in "abc"]
    got = [inbox.receive(30).text.split() for _ in range(60_000)]
    for thread in threads:
        thread.join()
    alice.flush()
    for name in "abc":
        assert [int(number) for each, number in got if each == name] == list(range(20_000))
    assert hosts[0].counter("bytes_sent") < 60_000 * 20
    alice.post("nobody", "x")
    with pytest.raises(chordd.UnknownName):
        alice.flush()


def test_a_lone_post_leaves_without_a_flush(nodes):
    alice, bob = nodes
    with bob.listen() as inbox:
        for number in range(1000):
            alice.post("e1", str(number))
            assert inbox.receive(10).text == str(number)
        alice.post("e1", "first", reliable=True)
        alice.send("e1", "second", reliable=True)
        assert [inbox.receive(10).text for _ in range(2)] == ["first", "second"]
        alice.flush()


def test_a_stream_is_a_file_and_one_that_is_abandoned_is_not_taken_for_whole(chordd, nodes, hosts):
    alice, bob = nodes
    data = b"first\n" + os.urandom(5_000_000)
    with bob.stream_offers() as offers:
        def echo():
            with bob.accept(offers.receive(30)) as stream:
                stream.write(stream.readline().upper())
                shutil.copyfileobj(stream, stream)

        in_background(echo)
        assert hosts[0].output("pipe", "connect", "e1", stdin=data) == b"FIRST\n" + data[6:]

    listener = hosts[1].listen("listen", command="pipe")
    with pytest.raises(ZeroDivisionError), alice.open_stream("e1") as stream:
        stream.write(b"half")
        1 / 0
    assert listener.wait(30) == 1


def test_jobs_are_taken_and_settled_by_hand(chordd, nodes):
    alice, bob = nodes
    alice.push("q", "usual", tries=1)
    alice.push("q", [b"urgent"], priority=5)
    alice.push("q", "later", delay=3600)
    urgent, usual = bob.take("q", 9)
    assert (urgent.text, usual.tries) == ("urgent", 1)
    bob.finish(urgent)
    bob.fail(usual, "no good")
    (letter,) = wait_for(lambda: alice.peek("q.dead"))
    assert (letter.id, str(letter.last_failure)) == (usual.id, "on e1, no good")
    assert alice.retry("q") == 1
    wait_for(lambda: {name: (each.ready, each.delayed) for name, each in alice.queues().items()} == {"q": (1, 1)})
    assert alice.purge("q") == 2 and bob.take("q", wait=0.1) == []


def test_map_and_work_meet_each_other_and_chordctl(chordd, nodes, hosts):
    alice, bob = nodes
    numbers = [str(i) for i in range(1, 3001)]
    worker = in_background(bob.work, "py", lambda job: str(6000 // int(job)), text=True, slots=2)
    assert list(alice.map("py", iter(numbers), text=True)) == [str(6000 // int(each)) for each in numbers]
    assert hosts[0].output("map", "py", stdin=b"2\n3\n") == b"3000\n2000\n"
    first, failed, last = alice.map("py", ["1", "0", "2"], tries=1, return_exceptions=True)
    assert (first, last, failed.number) == (b"6000", b"3000", 2) and "ZeroDivisionError" in failed.failure.reason
    with pytest.raises(chordd.JobFailed, match="job 1 .* on e1, ValueError"):
        list(alice.map("py", ["x"], tries=1))

    assert hosts[0].ctl("map", "sh", "--batch", "b", "--timeout", "300ms", stdin=b"a\nb\n").returncode == 1
    with pytest.raises(chordd.TimedOut, match="waiting for a worker"):
        list(alice.map("sh", ["withdrawn"], timeout=0.3))
    assert alice.queue_stat("sh").ready == 2
    hosts[1].listen("work", "sh", "--", "tr", "a-z", "A-Z", command="queue")
    assert list(alice.map("sh", ["a", "b"], batch="b")) == [b"A", b"B"]
    bob.close()
    worker.join(30)
    assert not worker.is_alive()


def test_closing_a_node_ends_its_workers_in_other_threads(chordd, hosts):
    for _ in range(30):
        with chordd.connect(hosts[0].socket) as node:
            worker = in_background(node.work, "q", bytes.upper)
            assert list(node.map("q", ["a"])) == [b"A"]
        worker.join(10)
        assert not worker.is_alive()


def test_the_asyncio_form(chordd, hosts):
    async def double(job):
        await asyncio.sleep(0)
        return job * 2

    async def items():
        for i in range(200):
            yield str(i)

    async def main():
        async with chordd.aio.connect(hosts[0].socket) as node:
            await asyncio.gather(*(node.put(f"k{i}", "v") for i in range(50)))
            assert len(await node.keys("k")) == 50
            with pytest.raises(asyncio.TimeoutError):
                await asyncio.wait_for(node.take("q", wait=None), 0.2)
            await node.push("q", "not lost to the take that was cancelled")
            assert (await node.take("q", wait=30))[0].tries == 1
            worker = asyncio.create_task(node.work("double", double, slots=4))
            assert [each async for each in node.map("double", items(), text=True)] == [f"{i}{i}" for i in range(200)]
            worker.cancel()
            async with await node.subscribe("t") as inbox:
                await node.post(chordd.Destination.topic("t"), "hello")
                assert (await anext(inbox)).text == "hello"

    asyncio.run(main())


@pytest.mark.parametrize("wait", ["next(node.listen())", "node.take('q', wait=None)", "list(node.map('none', ['x']))",
                                  "node.work('held', lambda job: (print('begun'), time.sleep(600)))"])
def test_ctrl_c_interrupts_a_wait_and_costs_no_job_a_try(site, hosts, wait):
    hosts[0].output("queue", "push", "held", "x")
    script = start_script(site, hosts[0], "-c", f"""if True:
        import chordd, threading, time
        with chordd.connect() as node:
            threading.Timer(0.5, print, ["waiting"]).start()
            try:
                {wait}
            except KeyboardInterrupt:
                print(node.peek("held")[0].tries, node.queue_stat("none").ready)""")
    assert any(line == b"waiting\n" for line in script.stdout)
    script.send_signal(signal.SIGINT)
    assert script.communicate(timeout=30) == (b"0 0\n", b"")


def test_after_a_fork_it_says_so_and_the_parent_goes_on(site, hosts):
    # Python 3.12 and later warn of any fork beside a thread.
    script = start_script(site, hosts[0], "-W", "ignore:This process", "-c", """if True:
        import chordd, os
        with chordd.connect() as node:
            if os.fork() == 0:
                for call in (node.status, lambda: node.post("e1", "x")):
                    try:
                        call()
                    except chordd.Closed as error:
                        print("forked" in str(error))
                chordd.connect().put("from", "the child")
                raise SystemExit
            os.wait()
            print(node.get("from").decode())""")
    assert script.communicate(timeout=30) == (b"True\nTrue\nthe child\n", b"")


def test_it_reconnects_only_if_told_to(chordd, hosts):
    own, other = hosts
    with chordd.connect(own.socket, reconnect=True) as node, chordd.connect(own.socket) as plain:
        node.push("q", "held")
        jobs, inbox = node.take("q"), node.subscribe("t")
        in_background(node.work, "w", bytes.upper)
        wait_for(lambda: node.queue_stat("w").workers)
        own.stop(signal.SIGKILL)
        with pytest.raises(chordd.NoDaemon):
            plain.status()
        own.start("--role", "edge")
        node.finish(jobs, timeout=30)
        wait_for(lambda: other.json("pub", "t", "again")[0]["reached"])
        assert inbox.receive(30).text == "again" and node.peek("q") == []
        assert other.output("map", "w", stdin=b"x\n") == b"X\n"


def test_the_example_estimates_pi(site, hosts):
    start_script(site, hosts[0], ROOT / "examples/estimate_pi.py", "work")
    output, _ = start_script(site, hosts[1], ROOT / "examples/estimate_pi.py", "10").communicate(timeout=60)
    assert abs(float(output) - 3.1416) < 0.01 and hosts[0].output("kv", "get", "pi") == output.strip()


def test_a_function_that_exits_or_never_runs_fails_its_try_and_the_worker_goes_on(chordd, nodes):
    alice, bob = nodes

    def unruly(payload):
        if payload == b"exit":
            sys.exit(3)
        return (each for each in payload) if payload == b"lazy" else payload

    async def never_run(payload):
        return payload

    with pytest.raises(TypeError, match="chordd.aio"):
        bob.work("q", never_run)
    in_background(bob.work, "q", unruly, slots=2)
    exited, lazy, good = alice.map("q", ["exit", "lazy", "good"], tries=1, return_exceptions=True, timeout=30)
    assert "SystemExit(3)" in str(exited) and "in unruly: sys.exit(3)" in str(exited)
    assert os.path.dirname(chordd.__file__) not in str(exited)
    assert "has not run" in str(lazy) and good == b"good"


def test_items_may_come_from_the_node_and_a_slow_reader_is_no_timeout(nodes):
    alice, bob = nodes
    alice.put("k", "v")
    alice.push("q", (alice.get("k") for _ in range(3)))
    assert alice.queue_stat("q").ready == 3
    with pytest.raises(TypeError, match="json.dumps"):
        alice.push("q", {"seed": 1})
    in_background(bob.work, "slow", lambda payload: time.sleep(0.3) or payload)
    outputs = alice.map("slow", ["a", "b", "c"], timeout=3)
    assert next(outputs) == b"a"
    time.sleep(3.5)
    assert list(outputs) == [b"b", b"c"]


def test_a_worker_that_is_cancelled_while_its_node_closes_costs_no_try(chordd, hosts):
    async def stop_after(turns):
        begun = asyncio.Event()

        async def hang(payload):
            begun.set()
            await asyncio.sleep(600)

        async with chordd.aio.connect(hosts[0].socket) as node:
            worker = asyncio.create_task(node.work("q", hang))
            await asyncio.wait_for(begun.wait(), 30)
            worker.cancel()
            for _ in range(turns):
                await asyncio.sleep(0)

    hosts[0].output("queue", "push", "q", "job", "--tries", 1)
    for turns in range(6):
        asyncio.run(stop_after(turns))
    assert hosts[0].output("queue", "pop", "q", "--wait", "--timeout", "30s") == b"job\n"


def test_text_on_a_stream_is_neither_held_back_nor_taken_for_whole(nodes, hosts):
    listener = hosts[1].listen("listen", command="pipe")
    with nodes[0].open_stream("e1") as stream:
        stream.text().write("grüß\n")
    assert (listener.stdout.read(), listener.wait(30)) == ("grüß\n".encode(), 0)
    listener = hosts[1].listen("listen", command="pipe")
    with pytest.raises(KeyError), nodes[0].open_stream("e1").text() as text:
        text.write("half")
        raise KeyError
    assert listener.wait(30) == 1


def test_posts_outlast_a_child_of_multiprocessing_and_a_signal_handler_may_close(site, hosts):
    listener = hosts[1].listen("--count", 100)
    script = start_script(site, hosts[0], "-c", """
import chordd, multiprocessing, signal
def post():
    node = chordd.connect()
    for i in range(100):
        node.post("e1", "x")
child = multiprocessing.Process(target=post)
child.start()
child.join()
for _ in range(30):
    node = chordd.connect()
    signal.signal(signal.SIGALRM, lambda *_: node.close())
    signal.setitimer(signal.ITIMER_REAL, 0.01)
    try:
        for _ in range(10_000_000):
            node.post("e1", "x", channel="unheard")
    except chordd.Closed:
        print("closed")
""")
    assert script.communicate(timeout=60) == (b"closed\n" * 30, b"")
    assert listener.wait(30) == 0


def test_a_daemon_that_hangs_or_goes_is_noticed(chordd, hosts):
    changes = []
    node = chordd.connect(hosts[0].socket, on_change=changes.append)
    hosts[0].process.send_signal(signal.SIGSTOP)
    node.post("e1", "x", timeout=0.1)
    with pytest.raises(chordd.TimedOut):
        node.flush()
    hosts[0].stop(signal.SIGKILL)
    assert wait_for(lambda: changes) == [False]
    node.close()


def test_a_job_that_was_taken_cannot_be_given_another_priority(chordd, network):
    (hub,), _ = network.grow(1)
    with chordd.connect(hub.socket) as node:
        assert node.push("q", "x", priority=1) == chordd.Stored(1, False)
        with pytest.raises(chordd.InvalidArgument, match="keeps its priority"):
            node.push("other", node.take("q"), priority=9)
