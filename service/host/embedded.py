"""The service's own Redis: a server on a private socket, which writes every change to disk before it answers."""

import ctypes
import fcntl
import logging
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import IO
from urllib.parse import quote

from service.host.binaries import server_binary
from service.host.disk import Shortage, can_grow
from service.settings import CannotStart, Settings
from service.store.connection import Connection
from service.store.failures import NO_ROOM, RedisAway
from service.store.layout import FLEET_KEYS

log = logging.getLogger(__name__)

LONGEST_SOCKET_PATH = 100  # sun_path holds 104 bytes on macOS and 108 on Linux
PATIENCE = 30.0
PR_SET_PDEATHSIG = 1
RESTART_INTERVAL = 1.0
_OUTPUT_KEPT = 8192


def _end_with_parent() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGTERM)


class EmbeddedRedis:
    """Owns a data directory. Making one claims the directory; `close` stops the server and lets it go.

    The server ends when it cannot write. `disk_full`, which other processes share, is set while it waits for room.
    """

    def __init__(self, settings: Settings, disk_full: ctypes.c_bool) -> None:
        data_dir, self.disk_full = settings.data_dir, disk_full
        self._directory, self._settings = data_dir.resolve() / "redis", settings
        self._shortage: Shortage | None = None
        self._output, self._started = b"", 0.0
        self._process: subprocess.Popen[bytes] | None = None
        try:
            self._directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._claim = (data_dir / "lock").open("a+")
        except OSError as error:
            raise CannotStart(f"cannot use {data_dir} as the data directory: {error.strerror}") from None
        try:
            # A POSIX lock, because forked children do not inherit it: it ends exactly when this process does.
            fcntl.lockf(self._claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            self._claim.close()
            raise CannotStart(
                f"{data_dir} is in use by another `ybus serve`; stop that one, or give another --data-dir"
            ) from None
        self._socket = self._directory / "socket"
        if len(os.fsencode(self._socket)) > LONGEST_SOCKET_PATH:
            self._socket = Path(tempfile.mkdtemp(prefix="ybus-", dir="/tmp")) / "socket"

    @property
    def url(self) -> str:
        return f"unix://{quote(str(self._socket))}"

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def start(self) -> None:
        """Return once the server has loaded its data, or at once if it must wait for room on the disk."""
        self._started = time.monotonic()
        try:
            self._launch()
        except (CannotStart, OSError) as error:
            if not self._lacks_room():
                raise CannotStart(str(error)) from None
            self._await_room()
        else:
            if self.disk_full.value:
                log.info("disk has room again", extra={"directory": str(self._directory)})
            self._shortage, self.disk_full.value = None, False

    def keep_alive(self) -> None:
        running = self.running
        self._read_output()
        if running:
            return
        if self._process is not None:
            if self._lacks_room():
                self._await_room()
            else:
                log.error("process ended", extra={"child": "redis", "status": self._process.returncode})
            self._process = None
        if time.monotonic() - self._started > RESTART_INTERVAL and (self._shortage is None or self._shortage.over):
            try:
                self.start()
            except CannotStart as error:
                log.error("Redis did not start", extra={"cause": str(error)})
                self._shortage, self._process, self.disk_full.value = None, None, False

    def _lacks_room(self) -> bool:
        if self._process is not None and self._process.poll() == -signal.SIGXFSZ:
            return True
        said = any(words in line for line in self._last_words() for words in NO_ROOM)
        return said or not can_grow(self._directory)

    def _await_room(self) -> None:
        if not self.disk_full.value:
            log.error("disk is full", extra={"directory": str(self._directory)})
        self._shortage, self.disk_full.value = Shortage(self._directory), True

    def _read_output(self) -> None:
        """It comes through a pipe, since a file on a full disk could not tell that the disk is full."""
        if self._process is not None and self._process.stdout is not None and (new := self._process.stdout.read()):
            self._output = (self._output + new)[-_OUTPUT_KEPT:]
            with suppress(OSError), (self._directory / "log").open("ab") as file:
                file.write(new)

    def _last_words(self) -> list[str]:
        self._read_output()
        return self._output.decode(errors="replace").strip().splitlines()[-3:]

    def _launch(self) -> None:
        self._process, self._output = None, b""
        binary = server_binary(self._directory, self._settings.redis_server)
        options = {
            "port": 0,
            "unixsocket": self._socket,
            "unixsocketperm": 700,
            "pidfile": "pid",
            "loglevel": "warning",
            "save": "",
            "appendonly": "yes",
            "appendfsync": "always",
            # Phasors do not compress, and a rewrite should not follow every few seconds of checkpoints.
            "rdbcompression": "no",
            "auto-aof-rewrite-min-size": "256mb",
            "maxmemory": f"{self._settings.redis_memory_mib}mb",
            "maxmemory-policy": "noeviction",
            "stream-node-max-bytes": 16384,
        }
        command = [
            str(binary.path),
            *(part for name, value in options.items() for part in (f"--{name}", str(value))),
        ]
        with (self._directory / "lock").open("a") as lock:
            self._evict_orphan(lock)
            (self._directory / "log").unlink(missing_ok=True)
            # Its own session keeps Ctrl-C from reaching it before the workers have stored their state.
            self._process = subprocess.Popen(
                command,
                cwd=self._directory,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                bufsize=0,
                pass_fds=[lock.fileno()],
                start_new_session=True,
                preexec_fn=_end_with_parent,
            )
        assert self._process.stdout is not None
        os.set_blocking(self._process.stdout.fileno(), False)
        self._await_answer()
        log.info("process started", extra={"child": "redis", "pid": self._process.pid, "program": str(binary)})

    def _evict_orphan(self, lock: IO[str]) -> None:
        """End any server that an earlier run left here. Every server inherits `lock`, so the id on file is no
        stranger's while the lock is held; and all that it acknowledged is on disk, so it may be killed."""
        pid_file, deadline = self._directory / "pid", time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                with suppress(OSError, ValueError):
                    os.killpg(int(pid_file.read_text()), signal.SIGKILL)
                time.sleep(0.02)
            else:
                pid_file.unlink(missing_ok=True)
                return
        raise CannotStart(f"an earlier Redis server still holds {self._directory} and does not end; stop it by hand")

    def _await_answer(self) -> None:
        redis = Connection(self.url)
        try:
            while self.running:
                try:
                    redis.run("roll", FLEET_KEYS, "workers")
                except RedisAway:
                    self._read_output()
                    time.sleep(0.02)
                else:
                    return
        finally:
            redis.close()
        last_words = self._last_words()
        raise CannotStart(f"the Redis server in {self._directory} ended: {' '.join(last_words) or 'it was killed'}")

    def close(self) -> None:
        if self._process is not None:
            self._process.terminate()
            try:
                self._process.wait(PATIENCE)
            except subprocess.TimeoutExpired:
                log.warning("Redis did not stop in time and was killed")
                os.killpg(self._process.pid, signal.SIGKILL)
                self._process.wait()
        if self._socket.parent != self._directory:
            shutil.rmtree(self._socket.parent, ignore_errors=True)
        self._claim.close()
