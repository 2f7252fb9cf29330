"""Messages, topics, streams, queues and the store of a chordd network, through the daemon of this host.

    with chordd.connect() as node:
        node.put("colour", b"blue")
        node.send("alpha", node.get("colour"))

chordd.aio has the same for asyncio. Payloads are bytes or text, and nothing is ever unpickled or evaluated.
"""

from . import aio
from ._blocking import Node, connect
from ._blocking_parts import Inbox, Stream
from ._errors import (Closed, Error, Failed, InUse, InvalidArgument, JobFailed, NameTaken, NoDaemon, NoListener,
                      NotConnected, NotFound, Overloaded, ProvisionalWarning, Refused, TimedOut, TooLarge,
                      UnknownName, Unreachable, WrongIdentity)
from ._reports import (Coordinate, Event, Hop, Link, Member, Nat, Peer, Pong, Resolution, Status, StoreHealth,
                       StoreRange)
from ._values import (Consistency, Data, Destination, Headers, Job, JobFailure, Message, QueuedJob, QueueStat,
                      Recipients, Stored, Transferred, printable)

__all__ = ["Closed", "Consistency", "Coordinate", "Data", "Destination", "Error", "Event", "Failed", "Headers", "Hop",
           "InUse", "Inbox", "InvalidArgument", "Job", "JobFailed", "JobFailure", "Link", "Member", "Message",
           "NameTaken", "Nat", "NoDaemon", "NoListener", "Node", "NotConnected", "NotFound", "Overloaded", "Peer",
           "Pong", "ProvisionalWarning", "QueueStat", "QueuedJob", "Recipients", "Refused", "Resolution", "Status",
           "StoreHealth", "StoreRange", "Stored", "Stream", "TimedOut", "TooLarge", "Transferred", "UnknownName",
           "Unreachable", "WrongIdentity", "aio", "connect", "printable"]
