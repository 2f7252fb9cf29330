"""Records what two daemons of an open network say to each other, and plays one side of it again."""

import json
import socket
import ssl
import struct
import subprocess
import threading

from harness import frame

REPLY = 1


def tls_context(identity, folder, server=False):
    certificate = folder / "certificate.pem"
    subprocess.run(["openssl", "req", "-x509", "-key", identity, "-subj", "/CN=chord", "-out", certificate], check=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    context.load_cert_chain(certificate, identity)
    return context


class Link:
    """Frames that are small enough to travel whole, over TLS. It is used from one thread."""

    def __init__(self, connection):
        self.connection = connection
        self.unread = b""
        self.closed = False
        connection.settimeout(0.01)

    def send(self, header, payload):
        self.connection.sendall(frame(header, payload))

    def receive(self):
        """The frames that have come by now, each as its header and its payload."""
        try:
            block = self.connection.recv(65536)
            self.unread += block
            self.closed = not block
        except TimeoutError:
            pass
        frames = []
        while len(self.unread) >= 8 and len(self.unread) >= 4 + (sizes := struct.unpack_from(">II", self.unread))[0]:
            frames.append((self.unread[8:8 + sizes[1]], self.unread[8 + sizes[1]:4 + sizes[0]]))
            self.unread = self.unread[4 + sizes[0]:]
        return frames


class Recorder(threading.Thread):
    """Stands at an address between a guest and its host, with the keys of both, for one link."""

    def __init__(self, address, guest, host):
        super().__init__(daemon=True)
        self.listener = socket.create_server(address)
        self.guest, self.host = guest, host
        self.lines = []
        self.start()

    def run(self):
        folder = self.host.network.directory
        as_host = tls_context(self.host.state / "identity.key", folder, server=True)
        guest = Link(as_host.wrap_socket(self.listener.accept()[0], server_side=True))
        host = Link(tls_context(self.guest.state / "identity.key", folder).wrap_socket(self.host.connect()))
        while not guest.closed and not host.closed:
            for speaker, source, sink in (("guest", guest, host), ("host", host, guest)):
                for header, payload in source.receive():
                    self.lines.append(json.dumps({"from": speaker, "header": header.hex(), "payload": payload.hex()}))
                    sink.send(header, payload)


class Player:
    """Speaks as the recorded guest to a live host. A request of the host's gets the answer recorded for its kind."""

    def __init__(self, recording, identity, host, header_type):
        self.header_type = header_type
        self.link = Link(tls_context(identity, host.network.directory).wrap_socket(host.connect()))
        self.frames = [(each["from"], bytes.fromhex(each["header"]), bytes.fromhex(each["payload"]))
                       for each in map(json.loads, recording.read_text().splitlines())]
        self.answers = {}
        self.answer_to = {}
        self.answered_then = set()
        self.stock = {}
        asked = {}
        for speaker, header, payload in self.parsed():
            if speaker == "host" and header.kind == REPLY:
                self.answered_then.add(header.request)
            elif speaker == "host" and header.request:
                asked[header.request] = header.kind
            elif speaker == "guest" and header.kind == REPLY and header.request in asked:
                self.stock[asked[header.request]] = (header, payload)

    def parsed(self):
        """Without the two frames of admission."""
        return [(speaker, self.header_type.FromString(header), payload) for speaker, header, payload in self.frames[2:]]

    def listen(self):
        for raw, payload in self.link.receive():
            header = self.header_type.FromString(raw)
            if header.kind == REPLY:
                self.answers[header.request] = payload
            elif header.request and header.kind in self.stock:
                answer, content = self.stock[header.kind]
                answer.request = header.request
                self.link.send(answer.SerializeToString(), content)

    def play(self):
        self.link.send(*self.frames[0][1:])
        for (_, raw, _), (speaker, header, payload) in zip(self.frames[2:], self.parsed()):
            if speaker == "host" or header.kind == REPLY:
                continue
            # A request may be repeated at any time, and is, until it is answered as it was then.
            for turn in range(3000):
                if turn % 50 == 0:
                    self.link.send(raw, payload)
                self.listen()
                if header.request not in self.answered_then - self.answers.keys():
                    break
            else:
                raise AssertionError(f"no answer to a request of kind {header.kind}")
            self.answer_to[header.kind] = self.answers.get(header.request)
