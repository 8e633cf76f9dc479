"""Meters that speak IEEE C37.118.2 over TCP, as PMUs and concentrators do.

with FeederDevices(definition, rate=30, port=4712) as devices:
    Path("gateway.toml").write_text(devices.gateway_config(url, feeder_id))
    devices.wait_for_clients(60)
    devices.publish(t, v, i)
"""

import binascii
import json
import socket
import socketserver
import struct
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from simulator.grid import SimulationError

_DATA, _CFG_1, _CFG_2 = 0xAA01, 0xAA21, 0xAA31
_TURN_OFF, _TURN_ON, _SEND_CFG_1, _SEND_CFG_2 = 1, 2, 4, 5
_SEND_TIMEOUT_SECONDS = 10


@dataclass(frozen=True)
class Pmu:
    """One device. Its phasors are its `voltages`, then its `currents`. The steps are the size of an integer count."""

    name: str
    idcode: int
    voltages: Sequence[str]
    currents: Sequence[str]
    polar: bool = True
    floating: bool = True
    volts_step: float = 1.0
    amps_step: float = 0.01

    def describe(self) -> bytes:
        """Its part of a configuration frame: no analog or digital channels, integer frequency, 60 Hz."""
        names = [*self.voltages, *self.currents]
        units = [round(self.volts_step * 1e5)] * len(self.voltages)
        units += [1 << 24 | round(self.amps_step * 1e5)] * len(self.currents)
        return b"".join(
            [
                _name(self.name),
                struct.pack("!5H", self.idcode, self.polar | self.floating << 1, len(names), 0, 0),
                *map(_name, names),
                struct.pack(f"!{len(units)}I2H", *units, 0, 0),
            ]
        )

    def report(self, phasors: ArrayLike, stat: int) -> bytes:
        """Its part of a data frame. NaN is sent as the standard's mark for a missing value."""
        values = np.asarray(phasors, complex)
        pairs = np.column_stack([abs(values), np.angle(values)] if self.polar else [values.real, values.imag])
        if self.floating:
            packed = pairs.astype(">f4").tobytes()
        else:
            steps = np.array([self.volts_step] * len(self.voltages) + [self.amps_step] * len(self.currents))
            counts = np.rint(pairs / np.column_stack([steps, np.full_like(steps, 1e-4) if self.polar else steps]))
            counts = counts.clip(-32767, [65535 if self.polar else 32767, 32767])
            counts[np.isnan(values)] = 0 if self.polar else 0x8000, 0x8000
            packed = (counts.astype(int) & 0xFFFF).astype(">u2").tobytes()
        return struct.pack("!H", stat) + packed + bytes(4)


@dataclass(frozen=True)
class Stream:
    """What one PMU, or one concentrator of several, sends. `rate` is in frames a second."""

    idcode: int
    pmus: Sequence[Pmu]
    rate: float = 30
    time_base: int = 1_000_000

    def configuration_frame(self, t: float, sync: int = _CFG_2) -> bytes:
        rate = round(self.rate) if self.rate >= 1 else -round(1 / self.rate)
        body = b"".join(pmu.describe() for pmu in self.pmus)
        return self._frame(sync, t, struct.pack("!IH", self.time_base, len(self.pmus)) + body + struct.pack("!h", rate))

    def data_frame(self, t: float, phasors: Sequence[ArrayLike], stats: Sequence[int] | None = None) -> bytes:
        """`phasors` and `stats` have an entry for each PMU."""
        parts = zip(self.pmus, phasors, stats or [0] * len(self.pmus), strict=True)
        return self._frame(_DATA, t, b"".join(pmu.report(values, stat) for pmu, values, stat in parts))

    def _frame(self, sync: int, t: float, body: bytes) -> bytes:
        if len(body) + 16 > 0xFFFF:
            raise ValueError(f"{len(self.pmus)} PMUs do not fit in one frame of 65,535 bytes")
        carry, fraction = divmod(round(t % 1 * self.time_base), self.time_base)
        frame = struct.pack("!3H2I", sync, len(body) + 16, self.idcode, int(t) + carry, fraction) + body
        return frame + struct.pack("!H", binascii.crc_hqx(frame, 0xFFFF))


class DeviceServer(socketserver.ThreadingTCPServer):
    """Answers the commands that carry its stream's IDCODE, and sends data to the clients that turned it on."""

    allow_reuse_address = True
    daemon_threads = True

    def __init__(self, stream: Stream, host: str = "127.0.0.1", port: int = 0) -> None:
        self.stream = stream
        self._changed = threading.Condition()
        self._wants_data: dict[socket.socket, bool] = {}
        super().__init__((host, port), socketserver.BaseRequestHandler)
        self.port: int = self.server_address[1]

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()
        self.hang_up()

    def wait_for_client(self, timeout: float | None = None) -> bool:
        """Whether a client turned the data on within `timeout` seconds."""
        with self._changed:
            return self._changed.wait_for(lambda: any(self._wants_data.values()), timeout)

    def send(self, data: bytes) -> None:
        """Like a real device, it keeps nothing for a client that is absent, and drops one that stops reading."""
        with self._changed:
            for client in [client for client, wanted in self._wants_data.items() if wanted]:
                try:
                    client.sendall(data)
                except OSError:
                    self._drop(client)

    def hang_up(self) -> None:
        with self._changed:
            for client in list(self._wants_data):
                self._drop(client)

    def finish_request(self, request: Any, client_address: Any) -> None:
        request.settimeout(_SEND_TIMEOUT_SECONDS)
        with self._changed:
            self._wants_data[request] = False
        received = b""
        with suppress(OSError):
            while True:
                try:
                    if not (piece := request.recv(4096)):
                        break
                except TimeoutError:
                    continue
                received += piece
                while len(received) >= (size := max(int.from_bytes(received[2:4]), 18)):
                    self._obey(request, received[:size])
                    received = received[size:]
        with self._changed:
            self._drop(request)

    def _obey(self, client: socket.socket, frame: bytes) -> None:
        sync, _, idcode, _, _, command = struct.unpack_from("!3H2IH", frame)
        intact = binascii.crc_hqx(frame[:-2], 0xFFFF) == int.from_bytes(frame[-2:])
        with self._changed:
            if not intact or sync >> 4 != 0xAA4 or idcode != self.stream.idcode or client not in self._wants_data:
                return
            if command in (_SEND_CFG_1, _SEND_CFG_2):
                sync = _CFG_1 if command == _SEND_CFG_1 else _CFG_2
                client.sendall(self.stream.configuration_frame(time.time(), sync))
            elif command in (_TURN_ON, _TURN_OFF):
                self._wants_data[client] = command == _TURN_ON
                self._changed.notify_all()

    def _drop(self, client: socket.socket) -> None:
        self._wants_data.pop(client, None)
        with suppress(OSError):
            client.shutdown(socket.SHUT_RDWR)


class FeederDevices:
    """A PMU at each metered bus of a feeder definition, behind concentrators of `per_stream` PMUs each.

    The concentrators listen on `port` and the ports after it, or on free ports if it is 0. OSError if one is taken.
    """

    def __init__(
        self,
        definition: Mapping[str, Any],
        *,
        rate: float = 30,
        host: str = "127.0.0.1",
        port: int = 0,
        per_stream: int = 100,
    ) -> None:
        if definition.get("meters"):
            raise SimulationError('these devices are a PMU at each bus, so the definition must not list "meters"')
        self._host = host
        self._buses: dict[int, str] = {}
        self._channels: dict[int, list[int]] = {}
        nodes = sum(len(bus.get("phases") or "1") for bus in definition["buses"])
        pmus = []
        first = 0
        for idcode, bus in enumerate(definition["buses"], 1):
            phases = (bus.get("phases") or "1").upper()
            meter = bus.get("meter") or "both"
            voltages = [f"V{phase}" for phase in phases if meter in ("both", "voltage")]
            currents = [f"I{phase}" for phase in phases if meter in ("both", "current")]
            if voltages or currents:
                pmus.append(Pmu(bus["id"], idcode, voltages, currents))
                self._buses[idcode] = bus["id"]
                self._channels[idcode] = [first + k for k in range(len(voltages))]
                self._channels[idcode] += [nodes + first + k for k in range(len(currents))]
            first += len(phases)
        self.servers: list[DeviceServer] = []
        with ExitStack() as stack:
            for index, start in enumerate(range(0, len(pmus), per_stream)):
                stream = Stream(1001 + index, pmus[start : start + per_stream], rate)
                self.servers.append(stack.enter_context(DeviceServer(stream, host, port and port + index)))
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def wait_for_clients(self, timeout: float | None = None) -> bool:
        """Whether every stream was turned on, waiting up to `timeout` seconds for each."""
        return all(server.wait_for_client(timeout) for server in self.servers)

    def publish(self, t: ArrayLike, v: ArrayLike, i: ArrayLike) -> None:
        """Send one sample, or a row of `v` and `i` for each of `t`, in the definition's units. NaN is missing."""
        rows = np.hstack([np.atleast_2d(v), np.atleast_2d(i)])
        for when, row in zip(np.atleast_1d(t).tolist(), rows, strict=True):
            for server in self.servers:
                phasors = [row[self._channels[pmu.idcode]] for pmu in server.stream.pmus]
                server.send(server.stream.data_frame(when, phasors))

    def gateway_config(self, url: str, feeder_id: str) -> str:
        """The TOML with which `ybus gateway` forwards these devices."""
        tables: list[tuple[str, dict[str, Any]]] = [("[service]", {"url": url, "feeder": feeder_id})]
        for server in self.servers:
            tables.append(("[[source]]", {"tcp": f"{self._host}:{server.port}", "idcode": server.stream.idcode}))
        tables += [("[[meter]]", {"bus": bus, "station": idcode}) for idcode, bus in self._buses.items()]
        return "\n".join(
            header + "\n" + "".join(f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in keys.items())
            for header, keys in tables
        )


def _name(text: str) -> bytes:
    return text.encode("ascii", "replace")[:16].ljust(16)
