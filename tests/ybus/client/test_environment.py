import socket
import socketserver
import threading
from contextlib import suppress

import httpx
import pytest

from tests.service.driving import Feeder
from ybus import Client, ClientError
from ybus.client.environment import route_to

PROXY = "http://127.0.0.1:3128"


@pytest.fixture(autouse=True)
def _no_inherited_proxies(monkeypatch):
    for scheme in ("http", "https", "all", "no"):
        monkeypatch.delenv(f"{scheme}_proxy", raising=False)
        monkeypatch.delenv(f"{scheme}_proxy".upper(), raising=False)


@pytest.mark.parametrize(
    ("name", "value"),
    [("NO_PROXY", "fd00::/8"), ("ALL_PROXY", "socks4://127.0.0.1:1"), ("SSL_CERT_FILE", "/no/such/file.pem")],
)
def test_a_variable_that_does_not_concern_the_service_does_no_harm(monkeypatch, service_url, name, value):
    monkeypatch.setenv(name, value)
    with Client(service_url) as client:
        assert isinstance(client.feeders(), list)


@pytest.mark.parametrize(
    ("exempt", "url", "proxy"),
    [
        ("fd00::/8", "http://[fd00::7]:8000", None),
        ("fd00::/8, 10.0.0.0/8", "http://10.1.2.3", None),
        ("fd00::/8", "http://ybus.example", PROXY),
        (".example", "http://ybus.example", None),
        ("bus.example", "http://ybus.example", PROXY),
        ("ybus.example:8000", "http://ybus.example:8000", None),
        ("ybus.example:8000", "http://ybus.example:9000", PROXY),
        ("*", "http://ybus.example", None),
    ],
)
def test_no_proxy_names_domains_ports_and_networks(monkeypatch, exempt, url, proxy):
    monkeypatch.setenv("HTTP_PROXY", PROXY)
    monkeypatch.setenv("NO_PROXY", exempt)
    assert route_to(httpx.URL(url)).proxy == proxy


@pytest.mark.parametrize(("name", "value"), [("ALL_PROXY", "ftp://me:secret@x"), ("SSL_CERT_FILE", "/no/such.pem")])
def test_a_variable_that_is_needed_and_unusable_is_named(monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    with pytest.raises(ClientError, match=name) as refusal:
        Client("https://ybus.example")
    assert "secret" not in str(refusal.value)


def test_requests_and_streams_pass_through_a_socks_proxy(monkeypatch, shared_service):
    asked = []

    def copy(source, target):
        with suppress(OSError):
            while data := source.recv(65536):
                target.sendall(data.replace(b"Host: ybus.example", b"Host: localhost"))
            target.shutdown(socket.SHUT_WR)

    class Socks(socketserver.BaseRequestHandler):
        """RFC 1928 with no authentication. Whatever host is asked for, it leads to the test's own service."""

        def handle(self):
            self.request.recv(257)
            self.request.sendall(b"\x05\x00")
            asked.append(self.request.recv(262)[5:-2])
            with socket.create_connection(("127.0.0.1", shared_service.settings["port"])) as service:
                self.request.sendall(b"\x05\x00\x00\x01" + bytes(6))
                threading.Thread(target=copy, args=(service, self.request), daemon=True).start()
                copy(self.request, service)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Socks) as proxy, Feeder(shared_service.http) as feeder:
        threading.Thread(target=proxy.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("ALL_PROXY", f"socks5h://127.0.0.1:{proxy.server_address[1]}")
        samples = feeder.simulation.run(2)
        with Client("http://ybus.example", patience=0) as client, client.stream(feeder.name) as stream:
            assert stream.send(samples.t, samples.v, samples.i).accepted == 2
            assert client.counters(feeder.name, fresh=True)["received"] == 2
        proxy.shutdown()
    assert asked == [b"ybus.example"] * 2
