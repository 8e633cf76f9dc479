"""Runs the service as a child process, for programs that bring their own."""

import os
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from service.settings import PREFIX, CannotStart


@contextmanager
def running_service(data_dir: Path, *, port: int = 0, settings: Mapping[str, str] | None = None) -> Iterator[str]:
    """Yield the URL of a service on loopback with its own Redis, and stop both afterwards.

    `settings` are `YBUS_*` variables; those of this process are not passed on. Its log goes
    to `serve.log` in the data directory.
    """
    environment = {name: value for name, value in os.environ.items() if not name.upper().startswith(PREFIX)}
    environment |= {"YBUS_DATA_DIR": str(data_dir), "YBUS_PORT": str(port), "YBUS_LOG_LEVEL": "warning"}
    data_dir.mkdir(parents=True, exist_ok=True)
    log_path = data_dir / "serve.log"
    with (
        log_path.open("wb") as log,
        subprocess.Popen(
            [sys.executable, "-P", "-m", "service.host"],
            env=environment | dict(settings or {}),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            start_new_session=True,
            text=True,
        ) as process,
    ):
        try:
            assert process.stdout is not None
            if not (url := process.stdout.readline().strip()):
                process.wait()
                last_words = log_path.read_text(errors="replace").strip().splitlines()[-1:]
                raise CannotStart("".join(last_words) or f"the service ended with status {process.returncode}")
            yield url
        finally:
            process.terminate()
