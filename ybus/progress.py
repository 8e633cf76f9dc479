"""Progress on standard error: a bar on a terminal, and an occasional line in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

LOG_EVERY_SECONDS = 5.0


@contextmanager
def progress(action: str, total: int, *, quiet: bool = False) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with how much of `total` is done. A total of 0 is unknown."""
    if quiet:
        yield lambda done: None
        return
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(action, total=total or None)
            yield lambda done: bar.update(task, completed=done)
        return
    shown = time.monotonic()

    def log(done: int) -> None:
        nonlocal shown
        if time.monotonic() - shown >= LOG_EVERY_SECONDS:
            shown = time.monotonic()
            print(f"{action}: {done / total:.0%}" if total else f"{action}…", file=sys.stderr)

    yield log
