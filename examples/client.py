"""A client of the local API, made from the .proto files alone; docs/library.md says how to compile those.

client.py SOCKET             prints what arrives
client.py SOCKET NAME TEXT   sends
"""

import socket
import struct
import sys
from typing import Any

from proto.api_pb2 import Request, Response
from proto.messaging_pb2 import Bundle


class Client:
    def __init__(self, path: str) -> None:
        connection = socket.socket(socket.AF_UNIX)
        connection.connect(path)
        self.stream = connection.makefile("rwb")
        self.last_id = 0

    def read(self) -> tuple[Any, bytes]:
        lengths = self.stream.read(8)
        if len(lengths) < 8:
            sys.exit("the daemon has gone")
        length, header_length = struct.unpack(">II", lengths)
        frame = self.stream.read(length - 4)
        return Response.FromString(frame[:header_length]), frame[header_length:]

    def call(self, payload: bytes = b"", **call: object) -> Any:
        """With one request at a time, and none after listen, the next frame is its response."""
        self.last_id += 1
        header = Request(id=self.last_id, **call).SerializeToString()
        self.stream.write(struct.pack(">II", 4 + len(header) + len(payload), len(header)) + header + payload)
        self.stream.flush()
        response, _ = self.read()
        if response.HasField("error"):
            sys.exit(response.error.message.decode())
        return response


def main(path: str, name: str = "", text: str = "") -> None:
    client = Client(path)
    if name:
        sent = client.call(Bundle(messages=[text.encode()]).SerializeToString(), send={"names": [name.encode()]})
        for failure in sent.receipt.failures:
            sys.exit(failure.error.message.decode())
        return
    own_name = client.call(status={}).status.self.name
    client.call(listen={"channel": b"default"})
    print(own_name, "is listening", flush=True)
    while True:
        response, payload = client.read()
        for message in Bundle.FromString(payload).messages:
            print(getattr(response.delivery, "from"), message, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
