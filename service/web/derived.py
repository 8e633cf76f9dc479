"""Replies too large or too rare to publish, which are derived from the checkpoint when they are asked for."""

import asyncio
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, cast

import orjson

from service.errors import ServiceError
from service.exports import Export, ModelFormat, export_model
from service.feeder.matrices import Form
from service.feeder.pipeline import Pipeline
from service.feeder.replies import encode

Result = TypeVar("Result")

# One at a time, and apart from the threads that decode samples: a large state takes hundreds of megabytes.
_queue = ThreadPoolExecutor(1, "derived")


def state(checkpoint: bytes, form: Form) -> bytes:
    return encode(Pipeline.load(checkpoint).state(form))


def meters(checkpoint: bytes) -> bytes:
    return encode(Pipeline.load(checkpoint).meters())


def model(checkpoint: bytes, format: ModelFormat, feeder_id: str) -> Export:
    """From the checkpoint, so that the definition, the matrix and the lines are all of one instant."""
    pipeline = Pipeline.load(checkpoint)
    admittance, topology = (orjson.loads(encode(reply)) for reply in (pipeline.admittance(), pipeline.topology()))
    return export_model(format, feeder_id, pipeline.definition, admittance, topology)


async def derive(job: Callable[[], Result], *, large: bool) -> Result:
    """Run `job` off the event loop. A large one gets a process, since LAPACK would hold the interpreter for seconds."""
    return await asyncio.get_running_loop().run_in_executor(_queue, (lambda: _apart(job)) if large else job)


def _apart(job: Callable[[], Result]) -> Result:
    # Pickle passes only between this process and its own child. The checkpoint within stays bytes.
    command = [sys.executable, "-P", "-m", __name__]
    outcome = pickle.loads(subprocess.run(command, input=pickle.dumps(job), stdout=subprocess.PIPE, check=True).stdout)
    if isinstance(outcome, ServiceError):
        raise outcome
    return cast(Result, outcome)


def _run_one_job() -> None:
    os.nice(5)
    try:
        outcome = pickle.load(sys.stdin.buffer)()
    except ServiceError as refusal:
        outcome = refusal
    pickle.dump(outcome, sys.stdout.buffer)


if __name__ == "__main__":
    _run_one_job()
