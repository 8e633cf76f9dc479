"""The gateway's buffer across its own restarts, with a real service."""

import asyncio
import socket
import sqlite3
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import httpx
import pytest

from simulator.c37118 import DeviceServer, Pmu, Stream
from tests.servers import environment, eventually
from ybus.c37118 import Decoder
from ybus.client import Client
from ybus.gateway import forwarding, journal, uplink
from ybus.gateway.buffer import Arrival, Buffer
from ybus.gateway.config import GatewayConfig
from ybus.gateway.journal import Journal, JournalError
from ybus.gateway.tally import Tally
from ybus.refusal import Refusal

DEFINITION = {"units": "pu", "buses": [{"id": "sub", "kind": "slack"}, {"id": "mill"}]}
PMUS = [Pmu(name, k, ["V1"], ["I1"], floating=False, volts_step=1e-4) for k, name in enumerate(["sub", "mill"])]
STREAM = Stream(7, PMUS)


def frames(times, stream=STREAM):
    return b"".join(stream.data_frame(t, [[1, 0.5], [0.99 - t * 1e-4, -0.5]], [0, 0]) for t in times)


def arrivals(times, stream=STREAM):
    return [Arrival("pdc", data) for data in Decoder().feed(stream.configuration_frame(0) + frames(times, stream))]


def config_of(url, feeder="north", **more):
    return GatewayConfig.model_validate(
        {"service": {"url": url, "feeder": feeder, **more}, "source": [{"udp": "127.0.0.1:4713"}]}
    )


@contextmanager
def gateway(config):
    command = [sys.executable, "-m", "ybus", "gateway", config]
    with subprocess.Popen(command, env=environment(), stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.long
def test_a_gateway_that_is_killed_while_cut_off_loses_nothing(service_url, tmp_path):
    config = tmp_path / "gateway.toml"
    with ExitStack() as stack:
        client, device = stack.enter_context(Client(service_url)), stack.enter_context(DeviceServer(STREAM))
        dead_link = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        source = f'[[source]]\ntcp = "127.0.0.1:{device.port}"\nidcode = 7\n'
        client.declare("restarted", DEFINITION)
        config.write_text(f'[service]\nurl = "http://127.0.0.1:{dead_link.getsockname()[1]}"\nfeeder = "x"\n{source}')
        with gateway(config):
            assert device.wait_for_client(60)
            device.send(frames(range(300)))
            # It says nothing while all is well, so its last frame is sought in the file.
            last, log = arrivals([299])[0].data.frame.payload, tmp_path / "gateway.toml.buffer-wal"
            eventually(lambda: last in log.read_bytes())
            with pytest.raises(JournalError, match="another gateway"):
                Journal(tmp_path / "gateway.toml.buffer")
        config.write_text(f'[service]\nurl = "{service_url}"\nfeeder = "restarted"\n{source}')
        with gateway(config) as process:
            eventually(lambda: client.counters("restarted", fresh=True)["received"] == 300)
            process.terminate()
            assert "300 frames wait from the last run" in process.communicate()[1]
        assert client.counters("restarted")["t"] == 299
    emptied = Journal(tmp_path / "gateway.toml.buffer")
    assert (list(emptied.stored()), emptied.close()) == ([], 0)


def test_live_frames_overtake_a_long_backlog_and_all_count(service_url, monkeypatch):
    monkeypatch.setattr(uplink, "BATCH_BYTES", 20 * 360)
    monkeypatch.setattr(uplink, "CATCH_UP_SECONDS", 0)

    async def catch_up():
        buffer, live = Buffer(2**20, tally := Tally()), iter(arrivals(range(400, 405)))
        for arrival in arrivals(range(400)):
            buffer.add(arrival)

        async def meanwhile(response):
            if response.request.method == "POST" and (arrival := next(live, None)):
                buffer.add(arrival)

        async with httpx.AsyncClient(trust_env=False, event_hooks={"response": [meanwhile]}) as http:
            await uplink.Uplink(config_of(service_url, "overtaken"), http, buffer, tally).drain()

    with Client(service_url) as client:
        client.declare("overtaken", DEFINITION)
        asyncio.run(catch_up())
        counters = client.counters("overtaken", fresh=True)
    assert (counters["samples"], counters["late"]) == (405, 0)
    assert counters["backfilled"] > 250


def test_frames_keep_their_own_configuration_and_outlast_a_full_disk(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(journal, "_RETRY_SECONDS", 0)
    sent = arrivals(range(500)) + arrivals([500], Stream(7, [replace(pmu, floating=True) for pmu in PMUS]))
    kept = Journal(tmp_path / "buffer")
    kept._database.execute("PRAGMA max_page_count = 5")
    for number, arrival in enumerate(sent):
        kept.add(number, arrival)
    kept.save()
    assert "disk is full" in caplog.text
    kept._database.execute("PRAGMA max_page_count = 1000")
    kept.remove(0)
    assert kept.close() == 0
    kept = Journal(tmp_path / "buffer")
    read = [(arrival.data.t, arrival.data.readings()) for _, arrival in kept.stored()]
    kept.close()
    assert read == [(arrival.data.t, arrival.data.readings()) for arrival in sent[1:]]


def test_a_file_that_cannot_be_used_is_refused_and_left_alone(tmp_path, service_url):
    (tmp_path / "notes").write_text("not a database, and longer than its header" * 10)
    other = sqlite3.connect(tmp_path / "other")
    other.execute("CREATE TABLE accounts (name)")
    other.close()
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for name in ("notes", "other", "absent/buffer"):
        config = config_of(service_url, buffer_file=name)
        with pytest.raises(Refusal, match="cannot keep the buffer"):
            asyncio.run(forwarding.forward(config, None, asyncio.Event(), Tally(), tmp_path / "gateway.toml"))
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
