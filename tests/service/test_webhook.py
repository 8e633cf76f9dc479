import hmac
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from simulator import grid_d
from tests.servers import PATIENCE, Service, eventually
from tests.service.driving import Feeder

SECRET, TOKEN = "a secret for the webhook", "a-token-for-the-webhook-tests"


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        body, server = self.rfile.read(int(self.headers["Content-Length"])), self.server
        status = server.status
        server.calls.append((status, self.path, json.loads(body)))
        server.signed.append(
            self.headers["Ybus-Signature"] == f"sha256={hmac.digest(SECRET.encode(), body, 'sha256').hex()}"
        )
        server.awake.wait(PATIENCE)
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def receiver():
    with ThreadingHTTPServer(("127.0.0.1", 0), Receiver) as server:
        server.status, server.calls, server.signed, server.awake = 204, [], [], threading.Event()
        server.handle_error = lambda *_: None
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.awake.set()
        server.shutdown()


@pytest.mark.long
def test_each_event_arrives_signed_and_in_order_through_a_hang_a_redirect_an_outage_and_a_crash(tmp_path, receiver):
    url = f"http://127.0.0.1:{receiver.server_port}/hook?key=hidden"
    settings = {"webhook_url": url, "webhook_secret": SECRET, "token": TOKEN, "lease_seconds": 2, "workers": 2}

    def tried(status):
        return [event["id"] for answer, _, event in receiver.calls if answer == status]

    def switch(operate):
        operate("7", "10")
        feeder.send(20)

    with Service(tmp_path, **settings) as service:
        feeder = Feeder(service.http, grid_d(), name="north", records=0.1)
        feeder.definition["name"] = "North Road"
        feeder.declare().send(300)
        switch(feeder.simulation.open)
        eventually(lambda: tried(204))
        # The receiver has not answered yet, and the feeder goes on.
        switch(feeder.simulation.close)
        switch(feeder.simulation.open)
        assert (len(feeder.events()), tried(204)) == (3, [1])

        receiver.status = 307
        receiver.awake.set()
        eventually(lambda: tried(307))
        receiver.status = 503
        eventually(lambda: tried(503))
        service.http.post(f"{feeder.path}/events/2/acknowledge", json={"note": "seen"}).raise_for_status()
        history, events = feeder.read("history/elements"), feeder.read("events")["events"]
        service.kill()
        receiver.status = 200
        service.start()
        eventually(lambda: 3 in tried(200))
        assert (feeder.read("history/elements"), feeder.read("events")["events"]) == (history, events)

    assert (tried(204), set(tried(307) + tried(503)), tried(200)) == ([1], {2}, [2, 3])
    assert events[1]["acknowledged"]["by"] == "YBUS_TOKEN"
    assert receiver.calls[-1][2] == {"feeder": "north", "feeder_name": "North Road", **events[2]}
    assert {path for _, path, _ in receiver.calls} == {"/hook?key=hidden"}
    assert set(receiver.signed) == {True}
    assert "redirects are not followed" in service.log()
    assert "hidden" not in service.log()
