"""Where frames come from: a TCP connection that the gateway opens and commands, or UDP datagrams sent to it."""

import asyncio
import os
import socket
import time
from contextlib import suppress
from typing import Any

from ybus.c37118 import Command, DataFrame, Decoder, command_frame
from ybus.gateway.backoff import Backoff
from ybus.gateway.buffer import Arrival, Buffer
from ybus.gateway.config import SourceConfig
from ybus.gateway.tally import Tally, log
from ybus.refusal import Refusal

MAX_UDP_SENDERS = 512
_READ_BYTES = 2**16
_UDP_RECEIVE_BUFFER_BYTES = 2**22
_ASK_AGAIN_SECONDS = 1.0
_MISSED_FRAMES_BEFORE_RECONNECTING = 3


class _Intake:
    """One sender's bytes on their way into the buffer."""

    def __init__(self, source: SourceConfig, buffer: Buffer, tally: Tally) -> None:
        self.decoder = Decoder()
        self._source, self._buffer, self._tally = source, buffer, tally
        self._change_flags: dict[int, list[bool | None]] = {}

    def feed(self, piece: bytes, *, last: bool = False) -> bool:
        """Whether these bytes completed a usable frame."""
        label, received = self._source.label, self._tally.received
        for data in self.decoder.feed(piece, last=last):
            if self._source.idcode not in (None, data.frame.idcode):
                self._tally.drop(f"frames from {label} with an IDCODE other than {self._source.idcode}")
            elif self._is_reconfigured(data):
                self.decoder.forget(data.frame.idcode)
                self._tally.drop(f"frames from {label} that signal a change of configuration")
            else:
                self._buffer.add(Arrival(label, data))
        for cause, count in self.decoder.losses.items():
            self._tally.drop(f"{cause}, from {label}", count)
        self.decoder.losses.clear()
        return self._tally.received > received

    def _is_reconfigured(self, data: DataFrame) -> bool:
        """New scales or channels need not change a frame's size, so only STAT bit 10 gives them away.

        Devices differ on whether the change comes when the bit is set or when it is cleared, so both edges count.
        """
        idcode, flags = data.frame.idcode, data.change_flags()
        before = flags if self.decoder.just_configured(idcode) else self._change_flags[idcode]
        self._change_flags[idcode] = [old if new is None else new for old, new in zip(before, flags, strict=True)]
        return any({old, new} == {True, False} for old, new in zip(before, flags, strict=True))


class TcpSource:
    """Connects, asks for CFG-2, turns the data on, and starts over whenever the device fails or falls silent."""

    def __init__(self, source: SourceConfig, buffer: Buffer, tally: Tally) -> None:
        assert source.tcp is not None
        assert source.idcode is not None
        self._address, self._idcode = source.tcp, source.idcode
        self._source, self._buffer, self._tally = source, buffer, tally
        self._backoff = Backoff(source.label)

    async def run(self) -> None:
        while True:
            try:
                async with asyncio.timeout(self._source.timeout):
                    reader, writer = await asyncio.open_connection(*self._address)
                try:
                    cause = await self._receive(reader, writer)
                finally:
                    self._send(writer, Command.STOP)
                    writer.close()
            except OSError as error:
                cause = describe(error)
            await self._backoff.failed(cause)

    async def _receive(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> str:
        """Returns why the connection ended."""
        intake = _Intake(self._source, self._buffer, self._tally)
        clock = asyncio.get_running_loop().time
        patience, started, asked = self._source.timeout, False, clock()
        self._send(writer, Command.SEND_CFG_2)
        try:
            async with asyncio.timeout(patience) as silence:
                while piece := await reader.read(_READ_BYTES):
                    if intake.feed(piece):
                        silence.reschedule(clock() + patience)
                        self._backoff.succeeded("receiving frames")
                    configuration = intake.decoder.configuration(self._idcode)
                    if configuration is not None:
                        asked = -_ASK_AGAIN_SECONDS
                        if not started:
                            started = True
                            self._send(writer, Command.START)
                            patience = max(patience, _MISSED_FRAMES_BEFORE_RECONNECTING / (configuration.rate or 1e9))
                            silence.reschedule(clock() + patience)
                    elif clock() - asked >= _ASK_AGAIN_SECONDS:
                        asked = clock()
                        self._send(writer, Command.SEND_CFG_2)
                    # read() does not yield while bytes are waiting, and the uplink must have its turn.
                    await asyncio.sleep(0)
        except TimeoutError:
            if started:
                return f"no usable frame for {patience:g} s"
            return f"no CFG-2 within {patience:g} s; is {self._idcode} the stream's IDCODE?"
        finally:
            intake.feed(b"", last=True)
        return "the device closed the connection"

    def _send(self, writer: asyncio.StreamWriter, command: Command) -> None:
        if not writer.is_closing():
            writer.write(command_frame(self._idcode, command, time.time()))


class UdpSource(asyncio.DatagramProtocol):
    """Listens for devices that send of their own accord, and repeat their CFG-2 from time to time."""

    def __init__(self, source: SourceConfig, buffer: Buffer, tally: Tally) -> None:
        assert source.udp is not None
        self._address = source.udp
        self._source, self._buffer, self._tally = source, buffer, tally
        self._intakes: dict[tuple[str, int], _Intake] = {}
        self._heard = False

    async def run(self) -> None:
        label = self._source.label
        try:
            transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(lambda: self, self._address)
        except OSError as error:
            raise Refusal(f"cannot listen on udp {self._address}: {describe(error)}") from None
        try:
            with suppress(OSError):
                listener = transport.get_extra_info("socket")
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _UDP_RECEIVE_BUFFER_BYTES)
            log.info("%s: listening", label)
            silent = False
            while True:
                self._heard = False
                await asyncio.sleep(self._source.timeout)
                if self._heard and silent:
                    log.info("%s: receiving frames", label)
                elif not self._heard and not silent:
                    log.warning("%s: no usable frame for %g s", label, self._source.timeout)
                silent = not self._heard
        finally:
            transport.close()

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        host, port = addr[:2]
        if self._source.senders and host.removeprefix("::ffff:") not in self._source.senders:
            self._tally.drop(f"datagrams to {self._source.label} from hosts that are not among its senders")
            return
        # Taken out and put back, so that the first is the one heard from longest ago.
        intake = self._intakes.pop((host, port), None) or _Intake(self._source, self._buffer, self._tally)
        self._intakes[host, port] = intake
        if len(self._intakes) > MAX_UDP_SENDERS:
            del self._intakes[next(iter(self._intakes))]
        self._heard |= intake.feed(data, last=True)


def describe(error: OSError) -> str:
    if isinstance(error, TimeoutError):
        return "no answer"
    return os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or str(error)
