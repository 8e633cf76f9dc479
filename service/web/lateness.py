"""Tells a sender which of its samples lie beyond the feeder's horizon.

Only the joiner knows that, and it runs after the reply. So a batch that may be too late, which is rare, is tried on a
copy of the joiner. The others pay for one read of the feeder's time a second.
"""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass
from math import inf
from weakref import WeakKeyDictionary

import numpy as np

from estimator.arrays import RealArray
from service.errors import ServiceError
from service.feeder.entries import Batch
from service.feeder.parsing import moment
from service.feeder.pipeline import stored_joiner
from service.feeder.samples import Decoded
from service.feeder.screening import Rejection, rejection
from service.store.feeders import DEFINITIONS_CACHED, Declared, FeederStore

_CLOCK_LIFE_SECONDS, _VERDICT_LIFE_SECONDS = 1.0, 10.0
# With no worker at hand, the last checkpoint must do.
_PATIENCE_SECONDS = 2.0


@dataclass
class _Known:
    """The feeder's `time` is at most about this. What lies before `hopeless` is too late, and no repeat."""

    revision: bytes
    time: float = -inf
    read_at: float = -inf
    hopeless: float = -inf
    judged_at: float = -inf


_known: WeakKeyDictionary[FeederStore, dict[str, _Known]] = WeakKeyDictionary()


async def too_late(store: FeederStore, feeder_id: str, declared: Declared, decoded: Decoded) -> list[Rejection]:
    """To be asked before the batch is logged."""
    known, t, horizon = _known_of(store, feeder_id, declared), decoded.t, declared.definition.horizon
    if time.monotonic() > known.read_at + _CLOCK_LIFE_SECONDS:
        known.read_at = time.monotonic()
        known.time = max(known.time, (await store.view(feeder_id, "clock")).document("clock").get("t") or -inf)
    # For a device's short message, a list is several times faster than an array.
    times = t.tolist()
    newest = max(known.time, max(times))
    doubtful = [] if min(times) >= newest - horizon else _behind(t, known.time, horizon)
    if not doubtful:
        known.time = newest
        return []
    late = doubtful
    # A meter whose clock stays wrong must not cost a checkpoint for each request.
    if t[doubtful].max() >= known.hopeless or time.monotonic() > known.judged_at + _VERDICT_LIFE_SECONDS:
        with suppress(ServiceError):
            await store.catch_up(feeder_id, "stored", _PATIENCE_SECONDS)
        state = (await store.view(feeder_id, result="state")).result
        late = await asyncio.to_thread(_tried, state, declared, decoded, known)
    remedy = f'more than the "horizon" of {horizon:,g} s behind the feeder\'s time, and is not used'
    return [rejection(decoded.indices[item], "too_late", f"t is {moment(t[item])}, {remedy}") for item in late]


def _behind(t: RealArray, feeder_time: float, horizon: float) -> list[int]:
    """The samples that lie more than the horizon behind the feeder's time, or behind one that came before them."""
    return list(np.flatnonzero(t < np.maximum(np.maximum.accumulate(t), feeder_time) - horizon).tolist())


def _tried(state: bytes | None, declared: Declared, decoded: Decoded, known: _Known) -> list[int]:
    try:
        joiner = stored_joiner(state, declared.definition)
    except ServiceError:
        # Samples are stored all the same for a feeder that has stopped.
        return []
    batch, channels = Batch.from_entry(decoded.entry), declared.definition.channels
    late = joiner.too_late(
        batch if joiner.meters.channels.count == channels.count else channels.without_placeholders(batch)
    )
    known.time, known.judged_at = joiner.clock.now, time.monotonic()
    known.hopeless = min(joiner.clock.oldest, joiner.history.earliest)
    return late


def _known_of(store: FeederStore, feeder_id: str, declared: Declared) -> _Known:
    feeders = _known.setdefault(store, {})
    if feeder_id not in feeders or feeders[feeder_id].revision != declared.revision:
        if len(feeders) >= DEFINITIONS_CACHED:
            del feeders[next(iter(feeders))]
        feeders[feeder_id] = _Known(declared.revision)
    return feeders[feeder_id]
