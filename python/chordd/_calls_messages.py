"""The calls of the asyncio node for messages, topics and streams."""

from typing import Any

from . import _protos
from ._calls import PeerCalls
from ._connection import DEFAULT_TIMEOUT, LONGEST_TIMEOUT
from ._errors import Failed, InvalidArgument, check_receipt
from ._inbox import Inbox
from ._stream import Stream
from ._values import Data, Destination, Headers, Message, Recipients, messages_from, printable, send_fields, to_bytes

#: As the services of NATS say that a request has failed.
REFUSAL_HEADER = "Nats-Service-Error"


def read_messages(response: Any, bundle: bytes) -> list[Message]:
    return messages_from(response.delivery, bundle)


class MessageCalls(PeerCalls):
    def _bundle(self, data: Data) -> bytes:
        return bytes(_protos.Bundle(messages=[self._client.checked(data)]).SerializeToString())

    async def _listen(self, channel: str, timeout: float, **source: Any) -> Inbox[Message]:
        call = {"listen": {"channel": to_bytes(channel), **source}}
        return await self._open_inbox(Inbox(await self._paths(timeout), call, read_messages), timeout)

    async def _open_stream(self, timeout: float, **call: object) -> Stream:
        stream = Stream(await self._paths(timeout))
        self._streams.add(stream)
        return await stream._open(timeout, **call)

    async def send(self, to: Recipients, payload: Data, *, channel: str = "default", reliable: bool = False,
                   timeout: float = DEFAULT_TIMEOUT) -> int:
        """Sends to a name, a list of names or a Destination, and returns how many it has reached.

        If it has missed any, it raises the first one's error, whose `failures` has them all.
        """
        # A reliable message waits for as long as those before it get through.
        wait = LONGEST_TIMEOUT if reliable and (self._outbox.under_way or self._outbox.unsent) else 0
        response, _ = await self._call(timeout, self._bundle(payload), wait=wait,
                                       send=send_fields(to, channel, reliable))
        return check_receipt(response.receipt)

    async def post(self, to: Recipients, payload: Data, *, channel: str = "default", reliable: bool = False,
                   headers: Headers = (), timeout: float = DEFAULT_TIMEOUT) -> None:
        """Sends without waiting for the receipt, and a burst as bundles. `flush` raises what has failed."""
        if not self._outbox.is_open():
            await self._outbox.make_room(timeout)
        self._outbox.add(to, payload, channel, reliable, headers, timeout)

    async def flush(self) -> None:
        """Waits for the fate of all that has been posted, and raises the first failure since the last flush."""
        await self._outbox.flush()

    async def listen(self, channel: str = "default", *, timeout: float = DEFAULT_TIMEOUT) -> Inbox[Message]:
        """The messages and requests that arrive on a channel from now on."""
        return await self._listen(channel, timeout)

    async def publish(self, topic: str, payload: Data, *, headers: Headers = (), reply_to: str = "",
                      channel: str = "default", timeout: float = DEFAULT_TIMEOUT) -> int:
        """Returns how many peers it has reached. With `reply_to`, reaching none raises NoListener."""
        fields = send_fields(Destination.topic(topic), channel, False, headers, reply_to)
        if fields["headers"] or reply_to:
            self._client.require_version_2("headers or topics to reply to")
        return check_receipt((await self._call(timeout, self._bundle(payload), send=fields))[0].receipt)

    async def subscribe(self, topic: str | None = None, *, pattern: str | None = None, group: str = "",
                        channel: str = "default", timeout: float = DEFAULT_TIMEOUT) -> Inbox[Message]:
        """What is published from now on to a topic, or to those that match. One member of a group gets each."""
        if (topic is None) == (pattern is None):
            raise InvalidArgument("give either a topic or a pattern")
        if pattern is not None or group:
            self._client.require_version_2("patterns or groups")
        source = {"topic": to_bytes(topic)} if topic is not None else {"pattern": to_bytes(pattern or "")}
        return await self._listen(channel, timeout, group=to_bytes(group), **source)

    async def request(self, name: str, payload: Data, *, channel: str = "default",
                      timeout: float = DEFAULT_TIMEOUT) -> bytes:
        """Sends a request to a peer over a reliable channel, and returns the reply."""
        return (await self._call(timeout, self._bundle(payload), request=send_fields(name, channel)))[1]

    async def ask(self, topic: str, payload: Data, *, headers: Headers = (), channel: str = "default",
                  timeout: float = DEFAULT_TIMEOUT) -> Message:
        """Publishes a request, and returns the first reply. Raises NoListener at once if nobody subscribes."""
        fields = send_fields(Destination.topic(topic), channel, False, headers)
        reply = read_messages(*await self._call(timeout, self._bundle(payload), ask=fields))[0]
        if REFUSAL_HEADER in reply.headers:
            raise Failed(f"'{reply.sender}' refused the request: {printable(reply.headers[REFUSAL_HEADER])}")
        return reply

    async def reply(self, request: Message, payload: Data) -> None:
        """Answers a request. It does not wait to learn whether the reply arrives."""
        if not request.is_request:
            raise InvalidArgument("that message is not a request")
        if request.reply_to:
            return await self.post(Destination.topic(request.reply_to), payload, channel=request.channel)
        await self._call(DEFAULT_TIMEOUT, self._client.checked(payload, "reply"), reply=request.token)

    async def refuse(self, request: Message, reason: str) -> None:
        """Answers a request with an error, which its sender gets as Failed."""
        if not request.is_request:
            raise InvalidArgument("that message is not a request")
        line = printable(reason[:512])
        if request.reply_to:
            return await self.post(Destination.topic(request.reply_to), b"", channel=request.channel,
                                   headers={REFUSAL_HEADER: line, f"{REFUSAL_HEADER}-Code": "500"})
        await self._call(DEFAULT_TIMEOUT, refuse={"token": request.token, "reason": to_bytes(line)})

    async def open_stream(self, to: Recipients, *, channel: str = "default",
                          timeout: float = DEFAULT_TIMEOUT) -> Stream:
        """Offers a stream to a name or to several, and returns once each has accepted or failed."""
        return await self._open_stream(timeout, open_stream=send_fields(to, channel))

    async def stream_offers(self, channel: str = "default", *, timeout: float = DEFAULT_TIMEOUT) -> Inbox[Message]:
        """The streams that are offered from now on, each as a message for `accept`."""
        return await self._listen(channel, timeout, streams={})

    async def accept(self, offer: Message, timeout: float = DEFAULT_TIMEOUT) -> Stream:
        """Takes up an offer. Raises NotFound if another program has, or it was withdrawn."""
        if offer.scope != "stream":
            raise InvalidArgument("that message is not the offer of a stream")
        return await self._open_stream(timeout, accept_stream=offer.token)
