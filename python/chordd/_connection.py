"""Frames on the daemon's socket."""

import asyncio
import os
import socket
import struct
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

from google.protobuf.message import DecodeError

from . import _protos
from ._errors import Closed, Error, InvalidArgument, NoDaemon, TimedOut, error_from

DEFAULT_TIMEOUT = 10.0
#: The daemon tries nothing for longer.
LONGEST_TIMEOUT = 300.0
#: The daemon keeps the timeout and has the better error, so it is given a little longer.
GRACE = 1.0
REDIAL_PAUSE = 0.1
LARGEST_FRAME = 9 << 20
LENGTHS = struct.Struct(">II")
FORKED = "this node was made before the process was forked; call chordd.connect() again in the child"

Answer = tuple[Any, bytes]
_open_sockets: "weakref.WeakSet[socket.socket]" = weakref.WeakSet()
_process = os.getpid()


def _leave_sockets_to_parent() -> None:
    """Or the daemon would keep the parent's jobs leased for as long as the child lives."""
    global _process
    _process = os.getpid()
    with open(os.devnull, "rb") as nothing:
        for each in list(_open_sockets):
            if each.fileno() >= 0:
                os.dup2(nothing.fileno(), each.fileno(), inheritable=False)


os.register_at_fork(after_in_child=_leave_sockets_to_parent)


def check_not_forked(maker: int) -> None:
    if maker != _process:
        raise Closed(FORKED)


def milliseconds(seconds: float) -> int:
    """Of a timeout."""
    if not isinstance(seconds, (int, float)) or not seconds >= 0:
        raise InvalidArgument(f"a timeout is a number of seconds, not {seconds!r}")
    return max(1, round(1000 * min(seconds, LONGEST_TIMEOUT)))


def usual_sockets() -> list[str]:
    """Where chordctl looks."""
    if given := os.environ.get("CHORD_SOCKET"):
        return [given]
    places = []
    if os.geteuid() != 0:
        state = Path(os.path.expanduser("~/.local/state/chordd"))
        places = [f"{base}/chordd/chordd.sock"
                  for base in (os.environ.get("XDG_RUNTIME_DIR"), f"/run/user/{os.geteuid()}")
                  if base] + [str(state / f"chordd-{socket.gethostname()}.sock"), str(state / "chordd.sock")]
    return [*places, "/run/chordd/chordd.sock"]


def dial(paths: list[str]) -> socket.socket:
    causes = []
    for path in paths:
        candidate = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
        try:
            candidate.connect(path)
            return candidate
        except OSError as error:
            candidate.close()
            causes.append((isinstance(error, FileNotFoundError), f"{path} ({error.strerror or error})"))
    raise NoDaemon(f"cannot reach a daemon at {min(causes)[1]}; is chordd running, and may this user open its socket?")


class Connection:
    """All of it runs on the event loop that has made it. Cancelling a wait never cuts a frame."""

    def __init__(self, paths: list[str], on_frame: Callable[[Any, bytes], None],
                 on_close: Callable[[Error], None]) -> None:
        """`on_frame` gets what answers no request that is still waited for."""
        self.socket = dial(paths)
        _open_sockets.add(self.socket)
        self.loop = asyncio.get_running_loop()
        self.process = os.getpid()
        self.on_frame = on_frame
        self.on_close = on_close
        self.error: Error | None = None
        self.incoming = bytearray()
        self.outgoing = bytearray()
        self.drained = asyncio.Event()
        self.drained.set()
        self.last_id = 0
        self.awaited: dict[int, asyncio.Future[Answer]] = {}
        self.reading = False
        self.set_reading(True)

    def set_reading(self, reading: bool) -> None:
        if self.error or reading == self.reading:
            return
        self.reading = reading
        if reading:
            self.loop.add_reader(self.socket, self.read)
        else:
            self.loop.remove_reader(self.socket)

    def check_open(self) -> None:
        check_not_forked(self.process)
        if self.error:
            raise type(self.error)(*self.error.args)

    def send(self, request: Any, payload: bytes = b"") -> None:
        self.check_open()
        header = request.SerializeToString()
        if len(header) + len(payload) + 4 > LARGEST_FRAME:
            raise InvalidArgument("that is too large for one request")
        self.outgoing += LENGTHS.pack(4 + len(header) + len(payload), len(header)) + header
        self.outgoing += payload
        if self.drained.is_set():
            self.write()

    def begin(self, request: Any, payload: bytes = b"", timeout: float = DEFAULT_TIMEOUT,
              wait: float = 0) -> "asyncio.Future[Answer]":
        """The daemon may take `wait` on top of the timeout."""
        self.last_id += 1
        request.id = self.last_id
        request.timeout_ms = milliseconds(timeout)
        self.send(request, payload)
        self.awaited[request.id] = answer = self.loop.create_future()

        def give_up() -> None:
            if not answer.done():
                answer.set_exception(TimedOut("the daemon does not answer"))

        timer = self.loop.call_later(min(timeout, LONGEST_TIMEOUT) + wait + GRACE, give_up)
        answer.add_done_callback(lambda _: timer.cancel())
        return answer

    async def call(self, request: Any, payload: bytes = b"", timeout: float = DEFAULT_TIMEOUT,
                   wait: float = 0) -> Answer:
        answer = self.begin(request, payload, timeout, wait)
        try:
            return await answer
        except asyncio.CancelledError:
            # Its jobs would stay leased to a program that knows nothing of them.
            if answer.done() and not answer.cancelled() and answer.exception() is None:
                self.on_frame(*answer.result())
            raise

    def write(self) -> None:
        try:
            del self.outgoing[:self.socket.send(self.outgoing, socket.MSG_NOSIGNAL)]
        except BlockingIOError:
            pass
        except OSError:
            # What the daemon has said last is still to be read, and tells why.
            self.outgoing.clear()
            self.set_reading(True)
        if self.outgoing and self.drained.is_set():
            self.drained.clear()
            self.loop.add_writer(self.socket, self.write)
        elif not self.outgoing and not self.drained.is_set():
            self.drained.set()
            self.loop.remove_writer(self.socket)

    def read(self) -> None:
        try:
            block = self.socket.recv(1 << 17)
        except BlockingIOError:
            return
        except OSError:
            block = b""
        if not block:
            return self.close(NoDaemon("the daemon has gone away"))
        self.incoming += block
        while not self.error and len(self.incoming) >= LENGTHS.size:
            length, header_length = LENGTHS.unpack_from(self.incoming)
            if not 4 + header_length <= length <= LARGEST_FRAME:
                return self.close(NoDaemon("what answers at the socket is not a chordd"))
            if len(self.incoming) < 4 + length:
                return
            header = bytes(self.incoming[8:8 + header_length])
            payload = bytes(self.incoming[8 + header_length:4 + length])
            del self.incoming[:4 + length]
            try:
                self.take(_protos.Response.FromString(header), payload)
            except DecodeError:
                self.close(NoDaemon("the daemon's answer was malformed"))

    def take(self, response: Any, payload: bytes) -> None:
        answer = self.awaited.pop(response.id, None)
        error = error_from(response.error) if response.HasField("error") else None
        if error and response.id == 0:
            self.close(error)
        elif answer is None or answer.done():
            self.on_frame(response, payload)
        elif error:
            error.provisional = response.provisional
            answer.set_exception(error)
        else:
            answer.set_result((response, payload))

    def close(self, error: Error) -> None:
        if self.error:
            return
        self.set_reading(False)
        self.error = error
        self.loop.remove_writer(self.socket)
        self.socket.close()
        self.drained.set()
        for answer in self.awaited.values():
            if not answer.done():
                answer.set_exception(type(error)(*error.args))
        self.awaited.clear()
        self.on_close(error)
