"""The child that `service.launch` starts. It stops when its standard input closes, so it cannot outlive its parent."""

import fcntl
import os
import signal
import sys

from service.host.supervisor import serve
from service.settings import CannotStart, load_settings

if __name__ == "__main__":
    # By a signal and not by a watching thread, because the supervisor forks.
    signal.signal(signal.SIGIO, lambda *_: signal.raise_signal(signal.SIGTERM))
    fcntl.fcntl(0, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(0, fcntl.F_SETFL, os.O_ASYNC)
    try:
        serve(load_settings(), lambda url: print(url, flush=True))
    except CannotStart as error:
        sys.exit(str(error))
