"""Where frames come from: a TCP connection that the gateway opens, or UDP datagrams sent to it."""

import asyncio
import os
import socket
import time
from contextlib import suppress
from typing import Any

from ybus.c37118 import Command, Decoder
from ybus.c37118.decoder import MISSED_FRAMES_IN_A_SILENCE
from ybus.gateway import commanding
from ybus.gateway.backoff import Backoff
from ybus.gateway.buffer import Arrival, Buffer
from ybus.gateway.commanding import Commander
from ybus.gateway.config import SourceConfig
from ybus.gateway.tally import Tally, log
from ybus.refusal import Refusal

MAX_UDP_SENDERS = 512
_ANSWER_SECONDS = 1.0
_READ_BYTES = 2**16
_UDP_RECEIVE_BUFFER_BYTES = 2**22


class _Intake:
    """One sender's bytes on their way into the buffer."""

    def __init__(self, source: SourceConfig, buffer: Buffer, tally: Tally) -> None:
        self.decoder = Decoder(patience=source.timeout if source.udp else None)
        self._source, self._buffer, self._tally = source, buffer, tally
        self._announcing = False
        self._held: list[Arrival] = []
        self._held_until = 0.0

    @property
    def patience(self) -> float:
        """The seconds without a usable frame after which the device is taken to be away."""
        configuration = None if self._source.idcode is None else self.decoder.configuration(self._source.idcode)
        return max(self._source.timeout, MISSED_FRAMES_IN_A_SILENCE * configuration.period if configuration else 0)

    def feed(self, piece: bytes, *, last: bool = False) -> bool:
        """Whether these bytes completed a usable frame."""
        label, usable = self._source.label, False
        for data in self.decoder.feed(piece, last=last, now=time.monotonic()):
            self._release_if_answered()
            if self._source.idcode not in (None, data.frame.idcode):
                self._tally.drop(f"frames from {label} with an IDCODE other than {self._source.idcode}")
            elif data.outdated:
                self._tally.drop(f"frames from {label}: {data.outdated}")
            else:
                usable = True
                self._admit(Arrival(label, data, self._source.accept or ()))
        self._release_if_answered()
        for cause, count in self.decoder.losses.items():
            self._tally.drop(f"{cause}, from {label}", count)
        self.decoder.losses.clear()
        return usable

    def close(self) -> None:
        self.feed(b"", last=True)
        self._release()

    def _admit(self, arrival: Arrival) -> None:
        """When a change is announced, frames wait for the device to confirm that it has not yet been made."""
        idcode = arrival.data.frame.idcode
        announced = self.decoder.is_announcing(idcode) and not self._announcing
        self._announcing = self.decoder.is_announcing(idcode)
        if announced and self._source.is_commanded and not self.decoder.just_configured(idcode):
            self._held_until = time.monotonic() + _ANSWER_SECONDS
        elif not self._held:
            self._buffer.add(arrival)
            return
        self._held.append(arrival)

    def _release_if_answered(self) -> None:
        if self._held and (
            self.decoder.just_configured(self._held[0].data.frame.idcode) or time.monotonic() > self._held_until
        ):
            self._release()

    def _release(self) -> None:
        for arrival in self._held:
            if self.decoder.configuration(arrival.data.frame.idcode) in (None, arrival.data.configuration):
                self._buffer.add(arrival)
            else:
                self._tally.drop(f"frames from {arrival.source} that came before their new configuration")
        self._held.clear()


def _silence(commander: Commander, source: SourceConfig, seconds: float) -> str:
    if commander.started:
        return f"no usable frame for {seconds:g} s"
    return f"no CFG-2 or CFG-3 within {seconds:g} s; is {source.idcode} the stream's IDCODE?"


class TcpSource:
    """Connects, asks for the configuration, turns the data on, and starts over if the device fails or falls silent."""

    def __init__(self, source: SourceConfig, buffer: Buffer, tally: Tally) -> None:
        assert source.tcp is not None
        assert source.idcode is not None
        self._address, self._idcode = source.tcp, source.idcode
        self._source, self._buffer, self._tally = source, buffer, tally
        self._backoff = Backoff(source.label)

    async def run(self) -> None:
        while True:
            commander = Commander(self._idcode, self._source.cfg)
            try:
                async with asyncio.timeout(self._source.timeout):
                    reader, writer = await asyncio.open_connection(*self._address)
                try:
                    cause = await self._receive(reader, writer, commander)
                finally:
                    if not writer.is_closing():
                        writer.write(commander.frame(Command.STOP))
                    writer.close()
            except OSError as error:
                cause = describe(error)
            await self._backoff.failed(cause)

    async def _receive(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, commander: Commander) -> str:
        """Returns why the connection ended."""
        intake = _Intake(self._source, self._buffer, self._tally)
        heard_at = time.monotonic()
        try:
            while (left := heard_at + intake.patience - time.monotonic()) > 0:
                for command in commander.due(intake.decoder, time.monotonic()):
                    writer.write(command)
                try:
                    async with asyncio.timeout(min(left, commanding.ASK_AGAIN_SECONDS)):
                        piece = await reader.read(_READ_BYTES)
                except TimeoutError:
                    continue
                if not piece:
                    return "the device closed the connection"
                if intake.feed(piece):
                    heard_at = time.monotonic()
                    self._backoff.succeeded("receiving frames")
                # read() does not yield while bytes are waiting, and the uplink must have its turn.
                await asyncio.sleep(0)
        finally:
            intake.close()
        return _silence(commander, self._source, intake.patience)


class UdpSource(asyncio.DatagramProtocol):
    """Listens for devices that send of their own accord, and repeat their configuration from time to time."""

    def __init__(self, source: SourceConfig, buffer: Buffer, tally: Tally) -> None:
        assert source.udp is not None
        self._address = source.udp
        self._source, self._buffer, self._tally = source, buffer, tally
        self._senders = set(source.senders or ())
        self._intakes: dict[tuple[str, int], _Intake] = {}
        self._heard = False

    async def run(self) -> None:
        try:
            transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(lambda: self, self._address)
        except OSError as error:
            raise Refusal(f"cannot listen on udp {self._address}: {describe(error)}") from None
        try:
            with suppress(OSError):
                listener = transport.get_extra_info("socket")
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _UDP_RECEIVE_BUFFER_BYTES)
            log.info("%s: listening", self._source.label)
            await self._watch(transport)
        finally:
            transport.close()

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        host, port = addr[:2]
        if self._admits(host.removeprefix("::ffff:")):
            self._take(data, host, port)
        else:
            self._tally.drop(f"datagrams to {self._source.label} from hosts that are not among its senders")

    def _admits(self, host: str) -> bool:
        return not self._senders or host in self._senders

    def _take(self, data: bytes, host: str, port: int) -> None:
        # Taken out and put back, so that the first is the one heard from longest ago.
        intake = self._intakes.pop((host, port), None) or _Intake(self._source, self._buffer, self._tally)
        self._intakes[host, port] = intake
        if len(self._intakes) > MAX_UDP_SENDERS:
            del self._intakes[next(iter(self._intakes))]
        self._heard |= intake.feed(data, last=True)

    async def _watch(self, transport: asyncio.DatagramTransport) -> None:
        label, silent = self._source.label, False
        while True:
            self._heard = False
            await asyncio.sleep(self._source.timeout)
            if self._heard and silent:
                log.info("%s: receiving frames", label)
            elif not self._heard and not silent:
                log.warning("%s: no usable frame for %g s", label, self._source.timeout)
            silent = not self._heard


class CommandedUdpSource(UdpSource):
    """Commands one device from the port on which it listens, and starts over when the device falls silent."""

    def __init__(self, source: SourceConfig, buffer: Buffer, tally: Tally) -> None:
        super().__init__(source, buffer, tally)
        self._backoff = Backoff(source.label)
        self._intake = _Intake(source, buffer, tally)
        self._arrived = asyncio.Event()
        self._heard_at = 0.0
        self._device_host: str | None = None

    def _admits(self, host: str) -> bool:
        return host == self._device_host or host in self._senders

    def _take(self, data: bytes, host: str, port: int) -> None:
        # A device may answer commands from one port and send its data from another.
        if self._intake.feed(data, last=True):
            self._heard_at = time.monotonic()
            self._backoff.succeeded("receiving frames")
        self._arrived.set()

    async def _watch(self, transport: asyncio.DatagramTransport) -> None:
        assert self._source.device is not None
        family = transport.get_extra_info("socket").family
        while True:
            try:
                found = await asyncio.get_running_loop().getaddrinfo(*self._source.device, family=family)
                cause = await self._command(transport, found[0][4])
            except OSError as error:
                cause = f"device {self._source.device}: {describe(error)}"
            await self._backoff.failed(cause)

    async def _command(self, transport: asyncio.DatagramTransport, device: tuple[Any, ...]) -> str:
        """Returns when the device has fallen silent."""
        assert self._source.idcode is not None
        commander = Commander(self._source.idcode, self._source.cfg)
        self._intake = _Intake(self._source, self._buffer, self._tally)
        self._device_host, self._heard_at = device[0], time.monotonic()
        try:
            while (left := self._heard_at + self._intake.patience - time.monotonic()) > 0:
                for command in commander.due(self._intake.decoder, time.monotonic()):
                    transport.sendto(command, device)
                self._arrived.clear()
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(left, commanding.ASK_AGAIN_SECONDS)):
                        await self._arrived.wait()
        finally:
            transport.sendto(commander.frame(Command.STOP), device)
            self._intake.close()
        return _silence(commander, self._source, self._intake.patience)


def open_source(source: SourceConfig, buffer: Buffer, tally: Tally) -> TcpSource | UdpSource:
    kind = TcpSource if source.tcp else CommandedUdpSource if source.device else UdpSource
    return kind(source, buffer, tally)


def describe(error: OSError) -> str:
    if isinstance(error, TimeoutError):
        return "no answer"
    return os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or str(error)
