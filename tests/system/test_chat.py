"""chord-chat, full screen under tmux and line by line."""

import os
import shlex
import signal
import subprocess

import pytest
from harness import BIN, assert_one_line, run, wait_for


class Window:
    """One client in a tmux server of its own."""

    def __init__(self, network, label, *arguments):
        self.socket = network.directory / f"{label}.tmux"
        self.environment = {**os.environ, "LC_ALL": "C.UTF-8", "XDG_STATE_HOME": str(network.directory)}
        command = shlex.join(map(str, [BIN / "chord-chat", *arguments]))
        self.tmux("new-session", "-d", "-x", 100, "-y", 20, f"{command}; echo exit status $?; sleep 300")

    def tmux(self, *arguments):
        return subprocess.run(["tmux", "-f", "/dev/null", "-S", self.socket, *map(str, arguments)], check=True,
                              env=self.environment, capture_output=True, text=True).stdout

    def screen(self):
        return self.tmux("capture-pane", "-p")

    def shows(self, *texts):
        try:
            wait_for(lambda: all(text in self.screen() for text in texts))
        finally:
            print(self.screen())

    def press(self, *keys):
        self.tmux("send-keys", *keys)

    def say(self, text):
        self.press("-l", text)
        self.press("Enter")


def embedded(network, name, via):
    return ["--name", name, "--join", via.address, "--network-key", network.key, "--listen", "127.0.0.1:0"]


@pytest.fixture
def window(network):
    opened = []

    def open_window(*arguments):
        opened.append(Window(network, len(opened), *arguments))
        return opened[-1]

    yield open_window
    for each in opened:
        each.tmux("kill-server")


def test_three_clients_talk_and_carry_on_after_their_super_peer_is_killed(network, window):
    (first,), (daemon,) = network.grow(1, 1)
    alice, bob = [window(*embedded(network, name, first)) for name in ("alice", "bob")]
    carol = window("--socket", daemon.socket)
    for each in (alice, bob, carol):
        each.shows("3 online", "connected through s0")
    network.start("s1", "super", first).ready()
    alice.say("hello all")
    bob.say("/msg e0 just for you")
    for each in (alice, bob, carol):
        each.shows("<alice> hello all")
    carol.shows("[private from bob] just for you")
    assert "just for you" not in alice.screen()

    first.stop(signal.SIGKILL)
    for each in (alice, bob, carol):
        each.shows("connected through s1")
    carol.say("still here")
    alice.say("/msg bob so am I")
    alice.shows("<e0> still here")
    bob.shows("<e0> still here", "[private from alice] so am I")
    bob.say("/nick robert")
    alice.shows("bob has left", "robert is online")
    bob.say("/quit")
    bob.shows("exit status 0")
    alice.shows("2 online")


def test_the_screen_edits_scrolls_resizes_and_shows_text_as_text(network, window):
    (hub,), _ = network.grow(1)
    alice = window(*embedded(network, "alice", hub))
    alice.shows("you are in the chat")
    alice.press("-l", "日本語 wrld")
    alice.press("Left", "Left", "Left", "o", "Enter", "Up", "C-w", "!", "Enter")
    alice.shows("<alice> 日本語 world", "<alice> 日本語 !")
    alice.tmux("set-buffer", "notes:\n/quit\n")
    alice.tmux("paste-buffer", "-p")
    alice.shows("> notes: /quit")
    alice.press("C-u")
    hub.output("broadcast", "--channel", "chat", stdin=b"\x1b]0;title\x07\x1b[2J\xc2\x9b")
    alice.shows("<s0> \\x1b]0;title\\x07\\x1b[2J\\xc2\\x9b", "world")
    hub.output("broadcast", "--channel", "chat", "--lines", stdin=b"".join(b"line %d.\n" % i for i in range(40)))
    alice.shows("line 39.")
    alice.press("PPage", "PPage", "PPage")
    alice.shows("world", "[more below]")
    for columns, rows in [(2, 2), (30, 10)]:
        alice.tmux("resize-window", "-x", columns, "-y", rows)
    alice.say("語" * 20)
    wait_for(lambda: alice.screen().count("語") == 20 and "<alice>" in alice.screen())


def test_an_undeliverable_message_and_a_taken_name_are_said_so(network, window):
    (hub,), _ = network.grow(1)
    twin = window(*embedded(network, "s0", hub))
    twin.shows("taken", "/nick")
    twin.say("/nick alice")
    twin.shows("you are in the chat as alice")
    twin.say("/msg nobody hello")
    twin.say("/msg s0 hello")
    twin.say("/nick S0")
    twin.shows("not delivered: ", "nobody", "s0 is not in the chat", "'S0' is taken")


def test_without_a_terminal_it_goes_line_by_line_and_keeps_its_key(network):
    (hub,), _ = network.grow(1)
    receiver = hub.listen("--channel", "chat", "--count", 4)
    for _ in range(2):
        done = run("chord-chat", *embedded(network, "../alice", hub), stdin=b"one\r\n/who\n/msg s0 two",
                   env={"XDG_STATE_HOME": str(network.directory)})
        assert done.returncode == 0 and b"online: ../alice" in done.stdout and b"!!!" not in done.stdout
    assert sorted(receiver.stdout.read().split()) == [b"one", b"one", b"two", b"two"]
    assert len(os.listdir(network.directory / "chord-chat")) == 1
    done = run("chord-chat", *embedded(network, "s0", hub), stdin=b"/nick carol\nhello\n",
               env={"XDG_STATE_HOME": str(network.directory)})
    assert done.returncode == 0 and b"<carol> hello" in done.stdout
    failing = b"fine\n/msg nobody hi\n/usr/bin is full\n/nick ,\n"
    assert_one_line(run("chord-chat", "--socket", hub.socket, stdin=failing), 1, "not delivered or carried out: 3")
    assert_one_line(run("chord-chat", "--socket", network.directory / "none"), 3, "no daemon")
    assert_one_line(run("chord-chat", "--join", "alpha"), 2, "--name")
