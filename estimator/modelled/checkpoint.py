"""A modelled feeder's stream as plain arrays, in format 2.

Every key is spelt out here. The parameters' order follows from the declaration, so their names' checksum is kept too.
"""

import zlib

import numpy as np

from estimator.measurement.noise import BandNoise
from estimator.modelled.feeder import Feeder, Response
from estimator.modelled.fit import NormalSums, Posterior
from estimator.modelled.learnt import Learnt
from estimator.modelled.noise import LearntNoise
from estimator.modelled.stream import Stream
from estimator.network.circuit import Circuit, Switching
from estimator.tracking.checkpoint import FORMAT
from estimator.tracking.storage import (
    Arrays,
    Stored,
    dump_fingerprints,
    dump_frames,
    dump_health,
    dump_memory,
    get,
    load_fingerprints,
    load_frames,
    load_health,
    load_memory,
    packed,
    put,
    scalars,
    symmetric,
    unpacked,
)

_SCALARS = ("patient", "slow_loads", "age", "review_age", "refit_age", "outliers", "incomplete", "blackout")
_MASKS = ("gap_scores", "reporting")
_FRAME_SETS = ("window", "quarantine", "baseline", "arrived", "screened")
_SWITCHING = ("conducting", "position")
_NOISE = ("variance", "clock", "loads")


def dump(stream: Stream) -> Arrays:
    learnt, feeder = stream.learnt or stream.inherited, stream.feeder
    arrays = {
        "format": np.array([FORMAT]),
        "parameters": np.array([_checksum(feeder)]),
        "currents": feeder.currents,
        "begun": np.array([stream.learnt is not None]),
        "late.t": np.array(list(stream.late), float),
        "late.readings": np.array([readings for readings, _ in stream.late.values()], complex),
        "late.given": np.array([given for _, given in stream.late.values()], bool),
    }
    arrays |= put("stream", stream, (*_SCALARS, *_MASKS)) | _dump_past(feeder.circuit, stream.past)
    arrays |= dump_health(stream.health) | dump_fingerprints(stream.fingerprints)
    for name in _FRAME_SETS:
        arrays |= dump_frames(name, getattr(stream, name))
    return arrays | ({} if learnt is None else _dump_learnt(learnt))


def load(arrays: Stored, circuit: Circuit, forgetting: float, false_alarm_rate: float) -> Stream:
    if "parameters" not in arrays or len(arrays["currents"]) != len(circuit.network.channels):
        raise ValueError("the stored state is not that of this model and these meters")
    if arrays["format"].item() != FORMAT:
        raise ValueError(f"the stored state has format {arrays['format'].item()}, which needs a later release")
    feeder = Feeder(circuit, np.array(arrays["currents"]))
    if arrays["parameters"].item() != _checksum(feeder):
        raise ValueError("the stored state is not that of this model and these meters")
    stream = Stream.new(feeder, forgetting, false_alarm_rate)
    for name, value in (scalars(arrays, "stream", _SCALARS) | get(arrays, "stream", _MASKS)).items():
        setattr(stream, name, value)
    for name in _FRAME_SETS:
        setattr(stream, name, load_frames(arrays, name))
    stream.health, stream.fingerprints = load_health(arrays, feeder.layout.channels), load_fingerprints(arrays)
    late = zip(np.array(arrays["late.readings"]), np.array(arrays["late.given"]), strict=True)
    stream.late, stream.past = dict(zip(arrays["late.t"].tolist(), late, strict=True)), _load_past(circuit, arrays)
    if "memory.segments" in arrays:
        setattr(stream, "learnt" if arrays["begun"].item() else "inherited", _load_learnt(arrays, feeder))
    return stream


def _checksum(feeder: Feeder) -> int:
    return zlib.crc32("\n".join(feeder.parameters.names).encode(errors="replace"))


def _dump_learnt(learnt: Learnt) -> Arrays:
    arrays = {
        "response.values": learnt.response.values,
        "posterior.information": packed(learnt.posterior.information),
        "earlier.information": packed(learnt.earlier.information),
        "learnt.consistent": np.array([learnt.consistent]),
        "learnt.observed": np.array(sorted(learnt.observed), np.int64),
        "learnt.doubtful": np.array(sorted(learnt.doubtful), np.int64),
    }
    arrays |= {f"noise.{key}": np.array([getattr(band, key) for band in learnt.noise.bands]) for key in _NOISE}
    arrays |= put("switching", learnt.response.switching, _SWITCHING) | put("noise", learnt.noise, ("movement", "rows"))
    arrays |= put("posterior", learnt.posterior, ("values", "classes")) | put("earlier", learnt.earlier, ("vector",))
    return arrays | dump_memory(learnt.memory)


def _load_learnt(arrays: Stored, feeder: Feeder) -> Learnt:
    of_posterior, of_earlier = (symmetric(unpacked(arrays[f"{name}.information"])) for name in ("posterior", "earlier"))
    bands = tuple(map(BandNoise, *get(arrays, "noise", _NOISE).values()))
    return Learnt(
        Response(feeder, Switching(**get(arrays, "switching", _SWITCHING)), np.array(arrays["response.values"])),
        Posterior(information=of_posterior, **get(arrays, "posterior", ("values", "classes"))),
        LearntNoise(bands, **get(arrays, "noise", ("movement", "rows"))),
        NormalSums(of_earlier, np.array(arrays["earlier.vector"])),
        load_memory(arrays),
        arrays["learnt.consistent"].item(),
        frozenset(arrays["learnt.observed"].tolist()),
        frozenset(arrays["learnt.doubtful"].tolist()),
    )


def _dump_past(circuit: Circuit, past: list[tuple[float, Switching]]) -> Arrays:
    """Each state as its differences from the record, since few elements ever operate."""
    recorded = np.concatenate([circuit.recorded.conducting, circuit.recorded.position])
    states = np.array([np.concatenate([s.conducting, s.position]) for _, s in past]).reshape(len(past), len(recorded))
    operated = np.flatnonzero((states != recorded).any(axis=0))
    ends = np.array([end for end, _ in past], float)
    return {"past.ends": ends, "past.operated": operated, "past.states": states[:, operated].astype(np.int16)}


def _load_past(circuit: Circuit, arrays: Stored) -> list[tuple[float, Switching]]:
    past, conductors = [], len(circuit.recorded.conducting)
    for end, differences in zip(arrays["past.ends"].tolist(), arrays["past.states"], strict=True):
        state = np.concatenate([circuit.recorded.conducting, circuit.recorded.position])
        state[arrays["past.operated"]] = differences
        past.append((end, Switching(state[:conductors].astype(bool), state[conductors:].astype(np.intp))))
    return past
