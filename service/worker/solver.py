"""IPOPT in a process of its own, where a slow or crashing solve can delay no sample."""

import logging
import os
import socket
import subprocess
import sys
from contextlib import suppress
from multiprocessing.connection import Connection

from threadpoolctl import threadpool_limits

from estimator.design import Plan, Planner, Situation

log = logging.getLogger(__name__)

LOADING_PATIENCE = 120.0
# IPOPT keeps to the time limit by itself, between iterations. This covers building the model and one long iteration.
OVERRUN = 5.0


class Solver:
    """For one thread, except that `close` may be called from another."""

    def __init__(self, time_limit: float) -> None:
        self._time_limit = time_limit
        self._child: tuple[subprocess.Popen[bytes], Connection] | None = None
        self._loaded = False

    def start(self) -> Connection:
        if self._child is None or self._child[0].poll() is not None:
            self.close()
            ours, theirs = socket.socketpair()
            with theirs:
                process = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__, str(theirs.fileno())],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    pass_fds=[theirs.fileno()],
                    start_new_session=True,
                )
            self._child, self._loaded = (process, Connection(ours.detach())), False
            log.info("process started", extra={"child": "solver", "pid": process.pid})
        return self._child[1]

    def plan(self, situation: Situation) -> Plan:
        """The plan for this round, or a hold if the solver dies or overruns."""
        try:
            pipe = self.start()
            if not self._loaded:
                self._loaded = bool(_receive(pipe, LOADING_PATIENCE))
            pipe.send((situation, self._time_limit))
            plan = _receive(pipe, 2 * self._time_limit + OVERRUN)
            assert isinstance(plan, Plan)
        except TimeoutError:
            reason, detail = "solver_timeout", f"the solver was stopped for overrunning {self._time_limit:g} s"
        except (EOFError, OSError):
            reason, detail = "solver_failed", "the solver's process ended; the next round starts another"
        else:
            return plan
        self.close()
        return Plan("hold", reason, detail)

    def close(self) -> None:
        child, self._child = self._child, None
        if child is not None:
            child[0].kill()
            child[0].wait()


def _receive(pipe: Connection, patience: float) -> object:
    if not pipe.poll(patience):
        raise TimeoutError
    return pipe.recv()


def _serve(pipe: Connection) -> None:
    planner = Planner()
    threadpool_limits(1)
    # Where cores are short, samples come before setpoints.
    os.nice(5)
    with suppress(EOFError, ConnectionError):
        pipe.send(True)
        while True:
            pipe.send(planner.plan(*pipe.recv()))


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
