"""An exception for each error code of the local API."""

import warnings
from collections.abc import Mapping
from typing import Any

from ._values import JobFailure


class Error(Exception):
    """The base of this package's exceptions. Its wording may change; test the class."""

    #: For NotFound: no majority of replicas vouches for that.
    provisional: bool = False
    #: For a message to several: how many it has reached, and the error of each of the others.
    reached: int = 0
    failures: Mapping[str, "Error"] = {}

    def __str__(self) -> str:
        return str(self.args[0]) if self.args else ""


class Failed(Error):
    """None of the other causes; see the message."""


class InvalidArgument(Error, ValueError):
    """A malformed name, address or setting."""


class NoDaemon(Error, ConnectionError):
    """Nothing answers at the socket, or the daemon has gone away."""


class TimedOut(Error, TimeoutError):
    """No answer in time. What was asked for may or may not have happened."""


class NotConnected(Error):
    """This peer is not in a network."""


class UnknownName(Error):
    """Nobody has the name."""


class NameTaken(Error):
    """Another key holds the name."""


class WrongIdentity(Error):
    """The name belongs to another key than the pinned one."""


class Unreachable(Error):
    """The peer is not where it was last seen, or a majority of replicas is missing."""


class NoListener(Error):
    """No program listens there."""


class Overloaded(Error):
    """A bounded queue or table is full."""


class TooLarge(Error, ValueError):
    """Over a size limit."""


class Refused(Error):
    """The other peer does not admit this one."""


class InUse(Error):
    """Somebody else has it."""


class NotFound(Error, KeyError):
    """There is no such key, request or batch."""


class Closed(Error):
    """The node has been closed, or was made before this process was forked."""


class JobFailed(Error):
    """A job of a map has failed on all its tries. `number` is its place in the input, from 1."""

    def __init__(self, number: int, id: str, failure: JobFailure) -> None:
        super().__init__(number, id, failure)
        self.number = number
        self.id = id
        self.failure = failure

    def __str__(self) -> str:
        return f"job {self.number} ({self.id}) failed: {self.failure}"


class ProvisionalWarning(UserWarning):
    """The store or a queue has answered, or has been written to, without the majority of its replicas."""


_BY_CODE: list[type[Error]] = [
    Failed, InvalidArgument, NoDaemon, TimedOut, NotConnected, UnknownName, NameTaken, WrongIdentity,
    Unreachable, NoListener, Overloaded, TooLarge, Refused, InUse, NotFound]
#: Those that say only that the network is in trouble for now.
PASSING = (TimedOut, Unreachable, NotConnected)


def error_from(message: Any) -> Error:
    kind: type[Error] = _BY_CODE[message.code] if 0 <= message.code < len(_BY_CODE) else Failed
    return kind(message.message.decode(errors="backslashreplace"))


def check_receipt(receipt: Any) -> int:
    """Returns how many it has reached, or raises the first failure."""
    if not receipt.failures:
        return int(receipt.reached)
    error = error_from(receipt.failures[0].error)
    error.reached = receipt.reached
    error.failures = {each.recipient.decode(errors="replace"): error_from(each.error) for each in receipt.failures}
    raise error


def warn_if_provisional(response: Any) -> None:
    if response.provisional:
        warnings.warn("no majority of replicas vouches for this; see 'chordctl store status'", ProvisionalWarning)
