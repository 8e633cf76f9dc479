"""The gateway on real sockets, against a stand-in for the service that can be told to fail."""

import asyncio
import json
import socket
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from service.feeder.definition import validate_definition
from service.feeder.samples import decode_json
from simulator.c37118 import DeviceServer, Pmu, Stream
from tests.ybus.c37118.wire import cfg_3_body, cfg_3_frames, sealed
from ybus.gateway import backoff, commanding, forwarding, uplink
from ybus.gateway.config import GatewayConfig
from ybus.gateway.tally import Tally
from ybus.refusal import Refusal

DEFINITION = validate_definition({"units": "pu", "buses": [{"id": "sub", "kind": "slack"}, {"id": "mill"}]})
PMU = Pmu("mill", 1, ["V1"], ["I1"], floating=False, volts_step=1e-3)
STREAM = Stream(7, [PMU])


class Service(ThreadingHTTPServer):
    """`faults` are statuses for the next posts, or "lost" for one that is stored and not answered."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.shares, self.faults, self.outage, self.tokens = [], [], None, set()

    @property
    def times(self):
        return [share["t"] for share in self.shares]


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.answer(self.server.outage or 200, DEFINITION.document())

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.tokens.add(self.headers["Authorization"])
        fault = self.server.outage or (self.server.faults.pop(0) if self.server.faults else None)
        if isinstance(fault, int):
            self.answer(fault, {})
            return
        decoded = decode_json(body, DEFINITION, time.time())
        refused = {rejection["index"] for rejection in decoded.rejected}
        self.server.shares += [share for k, share in enumerate(json.loads(body)["samples"]) if k not in refused]
        if fault is None:
            self.answer(202 if decoded.accepted else 422, {"accepted": decoded.accepted, "rejected": decoded.rejected})

    def answer(self, status, document):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(document).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def service(monkeypatch):
    monkeypatch.setattr(backoff, "FIRST_PAUSE_SECONDS", 0.02)
    monkeypatch.setattr(backoff, "LONGEST_PAUSE_SECONDS", 0.1)
    monkeypatch.setattr(uplink, "GATHER_SECONDS", 0.01)
    with Service() as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def device():
    with DeviceServer(STREAM) as server:
        yield server


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def tcp(device, **more):
    return {"tcp": f"127.0.0.1:{device.port}", "idcode": 7, "timeout": 60} | more


def settings(service, source, meters=(), **more):
    table = {"url": f"http://127.0.0.1:{service.server_port}", "feeder": "north"} | more
    return GatewayConfig.model_validate({"service": table, "source": [source], "meter": meters})


@contextmanager
def gateway(service, source, **more):
    tally, stop, loop = Tally(), asyncio.Event(), asyncio.new_event_loop()
    with ThreadPoolExecutor(1) as thread:
        work = forwarding.forward(settings(service, source, **more), "secret", stop, tally)
        running = thread.submit(loop.run_until_complete, work)
        try:
            yield tally
        finally:
            loop.call_soon_threadsafe(stop.set)
            running.result()
            loop.close()


def frames(times, stream=STREAM, stat=0):
    return b"".join(stream.data_frame(t, [[1, 0.5j]], [stat]) for t in times)


def test_what_was_not_acknowledged_is_sent_again_in_order_with_the_token(service, device):
    service.faults = [503, 429, "lost", 401]
    with gateway(service, tcp(device)) as tally:
        assert device.wait_for_client(60)
        device.send(frames(range(50)))
        until(lambda: tally.acknowledged == 50)
    assert list(dict.fromkeys(service.times)) == list(range(50))
    assert len(service.times) > 50
    assert service.tokens == {"Bearer secret"}
    assert tally.summary() == ["received 50 frames; the service acknowledged 50", "dropped nothing"]


def test_a_full_buffer_drops_its_oldest_frames_and_says_how_many(service, device, caplog, monkeypatch):
    monkeypatch.setattr(forwarding, "DROPS_EVERY_SECONDS", 0.05)
    service.outage = 503
    with gateway(service, tcp(device), buffer_mib=0.01) as tally:
        assert device.wait_for_client(60)
        device.send(frames(range(200)))
        until(lambda: tally.received == 200 and "the oldest in a full buffer" in caplog.text)
        service.outage = None
        until(lambda: tally.acknowledged)
    kept = len(service.times)
    assert 20 < kept < 40
    assert service.times == list(range(200 - kept, 200))
    assert tally.dropped == {"frames, the oldest in a full buffer": 200 - kept}


def test_frames_still_held_at_the_end_are_delivered_or_reported(service, device, monkeypatch):
    monkeypatch.setattr(uplink, "GATHER_SECONDS", 600)
    for service.outage, delivered in ((None, 5), (503, 0)):
        device.hang_up()
        with gateway(service, tcp(device)) as tally:
            assert device.wait_for_client(60)
            device.send(frames(range(5)))
            until(lambda tally=tally: tally.received == 5)
        assert (tally.acknowledged, tally.dropped.total()) == (delivered, 5 - delivered)


def test_it_returns_to_a_device_that_restarts_with_another_configuration(service):
    changed = Stream(7, [replace(PMU, floating=True, polar=False)])
    first = DeviceServer(STREAM)
    with gateway(service, tcp(first)) as tally:
        with first:
            assert first.wait_for_client(60)
            first.send(frames([1]) + frames([2])[:10])
            until(lambda: tally.acknowledged == 1)
        with DeviceServer(changed, port=first.port) as second:
            assert second.wait_for_client(60)
            second.send(frames([3], changed))
            until(lambda: tally.acknowledged == 2)
    assert [(share["t"], share["v"]["re"]) for share in service.shares] == [(1, [1]), (3, [1])]
    assert tally.dropped.total() == 10


def test_a_device_that_ignores_the_commands_is_left_with_a_hint(service, device, caplog):
    with gateway(service, tcp(device, idcode=8, timeout=0.2)):
        until(lambda: "is 8 the stream's IDCODE?" in caplog.text)
    assert not service.shares


def test_a_new_scale_that_only_the_status_word_announces_is_fetched_before_any_frame_is_read_with_the_old(
    service, device
):
    with gateway(service, tcp(device)) as tally:
        assert device.wait_for_client(60)
        device.send(frames([0]))
        until(lambda: tally.acknowledged == 1)
        device.stream = Stream(7, [replace(PMU, volts_step=1e-4)])
        until(lambda: device.send(frames([time.time()], device.stream, 0x0400)) or tally.acknowledged > 3)
    assert [share["v"]["re"][0] for share in service.shares] == pytest.approx([1] * len(service.shares))
    assert "came before their new configuration" in "".join(tally.dropped)


def test_shares_that_the_service_refuses_are_reported_and_not_sent_again(service, device):
    year_2100 = 4_102_444_800
    with gateway(service, tcp(device, name="pdc")) as tally:
        assert device.wait_for_client(60)
        device.send(frames([year_2100]))
        until(lambda: tally.dropped)
        device.send(frames([1, year_2100, 2]))
        until(lambda: tally.acknowledged == 2)
    assert service.times == [1, 2]
    assert tally.dropped == {"shares from pdc that the service refused as future_time": 2}


def test_an_announced_change_costs_no_frame_until_it_is_made_and_none_is_read_with_the_old_scale(service, device):
    with gateway(service, tcp(device)) as tally:
        assert device.wait_for_client(60)
        device.send(frames([0]) + frames(range(1, 10), stat=0x0400))
        until(lambda: tally.acknowledged == 10)
        assert not tally.dropped
        device.stream = Stream(7, [replace(PMU, volts_step=1e-4)])
        until(lambda: device.send(frames([time.time()], device.stream)) or tally.acknowledged > 12)
    assert [share["v"]["re"][0] for share in service.shares] == pytest.approx([1] * len(service.shares))
    assert "configuration changed" in "".join(tally.dropped)


def free_udp_address():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()


def test_a_device_that_offers_only_cfg_3_is_commanded_over_udp_and_again_after_a_silence(service, monkeypatch):
    monkeypatch.setattr(commanding, "ASK_AGAIN_SECONDS", 0.05)
    commands = []

    def await_command(wanted):
        while not commands or commands[-1] != wanted:
            frame, sender = device.recvfrom(100)
            commands.append(int.from_bytes(frame[14:16]))
        return sender

    with socket.socket(type=socket.SOCK_DGRAM) as device:
        device.bind(("127.0.0.1", 0))
        device.settimeout(60)
        source = {"udp": f"127.0.0.1:{free_udp_address()[1]}", "device": f"127.0.0.1:{device.getsockname()[1]}"}
        with gateway(service, source | {"idcode": 7, "timeout": 1}) as tally:
            for count, step in enumerate((0.01, 0.02), 1):
                sender = await_command(6)
                body = cfg_3_body("mill", [("busbar", 0x01, 1e-3, 0), ("feeder", 0x09, step, 0)], False)
                for fragment in cfg_3_frames(body, 3):
                    device.sendto(fragment, sender)
                await_command(2)
                counts = struct.pack(">5H8x", 0, 1000, 0, round(100 / step), 0)
                device.sendto(sealed(0xAA02, counts, soc=count), sender)
                until(lambda count=count: tally.acknowledged == count)
        await_command(1)
    assert commands[0] == 5
    assert [share["i"]["re"][0] for share in service.shares] == pytest.approx([100, 100])


def test_a_udp_stream_that_returns_from_a_silence_is_not_read_with_its_old_scale(service, caplog):
    caplog.set_level("INFO", "ybus.gateway")
    address, changed = free_udp_address(), Stream(7, [replace(PMU, volts_step=2e-3)])
    with (
        gateway(service, {"udp": f"127.0.0.1:{address[1]}", "timeout": 0.2}) as tally,
        socket.socket(type=socket.SOCK_DGRAM) as sender,
    ):
        until(lambda: "listening" in caplog.text)
        sender.sendto(STREAM.configuration_frame(0) + frames([0]), address)
        until(lambda: tally.acknowledged == 1)
        caplog.clear()
        until(lambda: "no usable frame" in caplog.text)
        sender.sendto(frames([1], changed) + changed.configuration_frame(0) + frames([2], changed), address)
        until(lambda: tally.acknowledged == 2)
    assert [(share["t"], share["v"]["re"]) for share in service.shares] == [(0, [1]), (2, [1])]


def test_it_listens_on_udp_and_only_to_its_senders(service, caplog):
    caplog.set_level("INFO", "ybus.gateway")
    address = free_udp_address()
    with (
        gateway(service, {"name": "pmus", "udp": f"127.0.0.1:{address[1]}", "senders": "127.0.0.1"}) as tally,
        socket.socket(type=socket.SOCK_DGRAM) as sender,
        socket.socket(type=socket.SOCK_DGRAM) as stranger,
    ):
        until(lambda: "listening" in caplog.text)
        stranger.bind(("127.0.0.2", 0))
        stranger.sendto(STREAM.configuration_frame(0) + frames([9]), address)
        for datagram in (frames([0]), STREAM.configuration_frame(0), frames([1])[:-1], frames([2, 3])):
            sender.sendto(datagram, address)
        until(lambda: tally.acknowledged == 2)
    assert service.times == [2, 3]
    assert tally.dropped == {
        "datagrams to pmus from hosts that are not among its senders": 1,
        "data frames with no CFG-2 or CFG-3 to describe them, from pmus": 1,
        "bytes outside any frame with a good checksum, from pmus": len(frames([1])) - 1,
    }


@pytest.mark.parametrize(
    ("outage", "meters", "message"),
    [(401, [], "set YBUS_TOKEN"), (404, [], "404"), (None, [{"bus": "mil"}], 'bus "mil", which the feeder does not')],
)
def test_settings_that_prove_wrong_at_the_start_are_refused(service, device, outage, meters, message):
    service.outage = outage
    with pytest.raises(Refusal, match=message):
        asyncio.run(forwarding.forward(settings(service, tcp(device), meters), None, asyncio.Event(), Tally()))
