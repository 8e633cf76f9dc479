"""Many WebSockets from one thread, cheaply enough that the load generator leaves the cores to the service."""

import selectors
import socket
import time
from collections import deque
from collections.abc import Callable, Sequence

from websockets.client import ClientProtocol
from websockets.frames import Frame, Opcode
from websockets.uri import parse_uri


def framed(body: bytes, *, text: bool = False) -> bytes:
    return Frame(Opcode.TEXT if text else Opcode.BINARY, body).serialize(mask=True)


class Sockets:
    """`delays` are the seconds from when each message was due to be sent until it was acknowledged."""

    def __init__(self, port: int, paths: Sequence[str]) -> None:
        self.delays: list[float] = []
        self.unanswered = 0
        self._selector, self._links = selectors.DefaultSelector(), []
        for path in paths:
            protocol = ClientProtocol(parse_uri(f"ws://127.0.0.1:{port}{path}"))
            link = socket.create_connection(("127.0.0.1", port))
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            protocol.send_request(protocol.connect())
            link.sendall(b"".join(protocol.data_to_send()))
            while not protocol.events_received():
                protocol.receive_data(link.recv(2**16))
            if protocol.handshake_exc:
                raise protocol.handshake_exc
            self._links.append((link, due := deque[float]()))
            self._selector.register(link, selectors.EVENT_READ, (protocol, due))

    def send(self, number: int, frame: bytes, due_at: float) -> None:
        link, due = self._links[number]
        due.append(due_at)
        self.unanswered += 1
        link.sendall(frame)

    def listen(self, seconds: float) -> None:
        for key, _ in self._selector.select(max(0, seconds)):
            (protocol, due), data = key.data, key.fileobj.recv(2**16)
            if not data:
                raise ConnectionError("the service closed a stream")
            protocol.receive_data(data)
            for frame in protocol.events_received():
                if frame.opcode is Opcode.TEXT:
                    if b'"ack"' not in frame.data:
                        raise RuntimeError(bytes(frame.data))
                    self.delays.append(time.perf_counter() - due.popleft())
                    self.unanswered -= 1
            if pongs := b"".join(protocol.data_to_send()):
                key.fileobj.sendall(pongs)

    def await_answers(self) -> None:
        while self.unanswered:
            self.listen(1)

    def play(self, frame_of: Callable[[int, int], bytes], ticks: int, step: float, start: float) -> None:
        """Each socket sends once a `step`, and their turns are spread evenly over it."""
        count = len(self._links)
        for tick in range(ticks):
            for number in range(count):
                due_at = start + step * (tick + number / count)
                self.listen(0)
                while (early := due_at - time.perf_counter()) > 0:
                    self.listen(early)
                self.send(number, frame_of(number, tick), due_at)
        self.await_answers()

    def __enter__(self) -> "Sockets":
        return self

    def __exit__(self, *_: object) -> None:
        for link, _due in self._links:
            link.close()
        self._selector.close()
