"""What runs in the supervisor's child processes."""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from ctypes import c_bool
from types import FrameType

import uvicorn
from threadpoolctl import threadpool_limits

from service.access import Tokens
from service.app import create_app
from service.limits import MAX_BODY_BYTES
from service.logs import configure_logs
from service.settings import Settings
from service.store.layout import Lane
from service.worker.coordinator import Coordinator

STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM}
REQUESTS_GRACE = 10


def _settle_in(settings: Settings, supervisor: int, stop: Callable[[], None]) -> None:
    def end_with_supervisor() -> None:
        while os.getppid() == supervisor:
            time.sleep(0.2)
        os._exit(1)

    configure_logs(settings)
    threadpool_limits(1)
    threading.Thread(target=end_with_supervisor, daemon=True).start()
    # Ctrl-C reaches the whole group, but it is for the supervisor to stop its children in order.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: stop())
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)


def run_web(
    settings: Settings,
    supervisor: int,
    redis_url: str,
    listener: socket.socket,
    tokens: Tokens,
    disk_full: c_bool | None,
) -> None:
    app = create_app(settings, redis_url, tokens, None if disk_full is None else lambda: disk_full.value)
    # The event loop waits this long for the interpreter, after each system call, while a thread decodes a large body.
    sys.setswitchinterval(0.001)

    class Server(uvicorn.Server):
        def handle_exit(self, sig: int, frame: FrameType | None) -> None:
            app.state.store.closing = self.should_exit = True

    server = Server(
        uvicorn.Config(
            app,
            log_config=None,
            access_log=False,
            server_header=False,
            proxy_headers=False,
            ws_max_size=MAX_BODY_BYTES,
            ws_max_queue=4,
            # Phasors do not compress, and a compressed message hides its size.
            ws_per_message_deflate=False,
            timeout_keep_alive=75,
            timeout_graceful_shutdown=REQUESTS_GRACE,
            ssl_certfile=settings.tls_cert,
            ssl_keyfile=settings.tls_key,
        )
    )
    _settle_in(settings, supervisor, lambda: server.handle_exit(signal.SIGTERM, None))
    server.run([listener])


def run_worker(
    settings: Settings, supervisor: int, redis_url: str, listener: socket.socket, lane: Lane, post: str
) -> None:
    listener.close()
    coordinator = Coordinator(settings, redis_url, lane, post)
    _settle_in(settings, supervisor, coordinator.stop)
    coordinator.run()
