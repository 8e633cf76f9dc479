"""The stream's state as plain arrays, in format 2.

Every key is spelt out here, so that renaming a field cannot change what is stored. A change to the keys or their
meaning needs a new format, and a migration from this one.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from estimator.arrays import ComplexArray, RealArray
from estimator.detection.classification import Quarantine
from estimator.detection.residual_test import ReferenceModel
from estimator.measurement.frames import Availability, Frames
from estimator.measurement.health import MeterHealth
from estimator.measurement.memory import Memory, Segment
from estimator.measurement.noise import BandNoise, Spectrum
from estimator.measurement.octaves import Blocks
from estimator.measurement.repeats import Fingerprints
from estimator.measurement.statistics import Band, Level
from estimator.network.branches import Branches
from estimator.network.layout import Layout, Link
from estimator.network.model import Model
from estimator.tracking.learnt import Learnt
from estimator.tracking.stream import Stream

Arrays = dict[str, NDArray[Any]]
Stored = Mapping[str, NDArray[Any]]

FORMAT = 2
_SCALARS = ("slow_loads", "age", "due", "recent_since", "outliers", "incomplete", "blackout")
_FRAME_SETS = ("window", "flushed", "arrived", "newest", "linearisation_point")
_FRAMES = ("t", "values", "measured", "filled", "deenergised", "fresh")
_HEALTH = ("received", "ratio", "clock", "clock_steps", "muted_from", "muted_to", "muted_until")
_FINGERPRINTS = ("spacing", "fresh", "presumed", "repeats")
_BRANCHES = ("kind", "bus", "far_bus", "circuit", "phases", "y", "centre", "tolerance")
_MODEL = ("closed", "gains", "gain_class")
_AVAILABILITY = ("known", "deenergised")
_BLOCKS = ("tick", "centre", "weight", "squared_weight", "mean")
_LEVEL = ("mean", "power", "pseudo_power")
_SEGMENT = ("topology", "weight", "squared_weight", "last_t", "last_tick")


def dump(stream: Stream) -> Arrays:
    arrays = {
        "format": np.array([FORMAT]),
        "gap_scores": stream.gap_scores.astype(np.int64),
        "doubted_since": np.array([] if stream.doubted_since is None else [stream.doubted_since], float),
        "quarantine.sudden": np.array([stream.quarantine.sudden]),
        "health.offered": np.array([stream.health.offered]),
        "fingerprints.kept": np.fromiter(stream.fingerprints.kept, np.int64),
    }
    arrays |= _put("stream", stream, _SCALARS) | _put("quarantine", stream.quarantine.frames, _FRAMES)
    arrays |= _put("health", stream.health, _HEALTH) | _put("fingerprints", stream.fingerprints, _FINGERPRINTS)
    for name in _FRAME_SETS:
        arrays |= _put(name, getattr(stream, name), _FRAMES)
    return arrays | ({} if stream.learnt is None else _dump_learnt(stream.learnt))


def load(arrays: Stored, layout: Layout, forgetting: float, false_alarm_rate: float) -> Stream:
    stream = Stream.new(layout, forgetting, false_alarm_rate)
    if arrays["format"].item() != FORMAT:
        raise ValueError(f"the stored state has format {arrays['format'].item()}, which needs a later release")
    if arrays["gap_scores"].shape != stream.gap_scores.shape:
        raise ValueError(f"the stored state is not that of a network of {layout.n} nodes and these meters")
    for name, value in _scalars(arrays, "stream", _SCALARS).items():
        setattr(stream, name, value)
    for name in _FRAME_SETS:
        setattr(stream, name, Frames(**_get(arrays, name, _FRAMES)))
    stream.gap_scores = arrays["gap_scores"].astype(np.intp)
    stream.doubted_since = next(iter(arrays["doubted_since"].tolist()), None)
    stream.quarantine = Quarantine(Frames(**_get(arrays, "quarantine", _FRAMES)), arrays["quarantine.sudden"].item())
    stream.health = MeterHealth(layout.channels, arrays["health.offered"].item(), **_get(arrays, "health", _HEALTH))
    kept = dict.fromkeys(arrays["fingerprints.kept"].tolist())
    stream.fingerprints = Fingerprints(kept, **_scalars(arrays, "fingerprints", _FINGERPRINTS))
    stream.learnt = _load_learnt(arrays, layout) if "memory.segments" in arrays else None
    return stream


def _dump_learnt(learnt: Learnt) -> Arrays:
    reference, segments = learnt.reference, (learnt.memory.recent, *learnt.memory.segments)
    arrays = {
        "learnt.doubtful": np.array(sorted(learnt.doubtful), np.int64).reshape(-1, 3),
        "reference.information": packed(reference.information),
        "memory.interval": np.array([learnt.memory.interval]),
        "memory.segments": np.array([len(segments)]),
    }
    arrays |= _put("learnt", learnt, ("drifting", "searched")) | _put("reference", reference, ("count", "trusted"))
    for name, model, noise in (("learnt", learnt.model, learnt.noise), ("reference", reference.model, reference.noise)):
        arrays |= _put(name, model, (*_MODEL, "typical")) | _put(name, model.branches, _BRANCHES)
        for part, bands in (("noise", noise.bands), ("effective_noise", noise.effective)):
            arrays[f"{name}.{part}.variance"] = np.array([band.variance for band in bands])
            arrays[f"{name}.{part}.clock"] = np.array([band.clock for band in bands])
    for index, segment in enumerate(segments):
        name = f"memory.{index}"
        arrays |= _put(name, segment, _SEGMENT) | _put(name, segment.availability, _AVAILABILITY)
        arrays |= _put(f"{name}.blocks", segment.blocks, _BLOCKS) | _put(f"{name}.level", segment.level, _LEVEL)
        arrays[f"{name}.spans"] = segment.spans
        arrays[f"{name}.counts"] = np.array([band.count for band in segment.bands])
        for band in segment.bands:
            rows = band.rows.view(float)
            arrays[f"{name}.band.{band.index}"] = packed(rows) if len(rows) == rows.shape[1] else rows
    return arrays


def _load_learnt(arrays: Stored, layout: Layout) -> Learnt:
    def model(name: str) -> Model:
        branches, typical = Branches(**_get(arrays, name, _BRANCHES)), arrays[f"{name}.typical"].item()
        return Model(layout, branches, typical=typical, **_get(arrays, name, _MODEL))

    def bands(name: str) -> tuple[BandNoise, ...]:
        return tuple(map(BandNoise, arrays[f"{name}.variance"], arrays[f"{name}.clock"]))

    def noise(name: str) -> Spectrum:
        return Spectrum(bands(f"{name}.noise"), bands(f"{name}.effective_noise"))

    recent, *segments = (_load_segment(arrays, f"memory.{index}") for index in range(arrays["memory.segments"].item()))
    information = symmetric(unpacked(arrays["reference.information"]))
    trust = _scalars(arrays, "reference", ("count", "trusted"))
    return Learnt(
        Memory(recent, arrays["memory.interval"].item(), tuple(segments)),
        model("learnt"),
        noise("learnt"),
        ReferenceModel(model("reference"), noise("reference"), information, **trust),
        doubtful=frozenset(Link(*link) for link in arrays["learnt.doubtful"].tolist()),
        **_scalars(arrays, "learnt", ("drifting", "searched")),
    )


def _load_segment(arrays: Stored, name: str) -> Segment:
    def rows(index: int) -> ComplexArray:
        stored = arrays[f"{name}.band.{index}"]
        return np.array(unpacked(stored) if stored.ndim == 1 else stored, order="C").view(complex)

    return Segment(
        availability=Availability(**_get(arrays, name, _AVAILABILITY)),
        bands=tuple(Band(rows(index), count, index) for index, count in enumerate(arrays[f"{name}.counts"].tolist())),
        blocks=Blocks(**_get(arrays, f"{name}.blocks", _BLOCKS)),
        level=Level(**_get(arrays, f"{name}.level", _LEVEL)),
        spans=np.array(arrays.get(f"{name}.spans", np.zeros((0, 2)))),
        **_scalars(arrays, name, _SEGMENT),
    )


def _put(prefix: str, record: object, keys: tuple[str, ...]) -> Arrays:
    return {f"{prefix}.{key}": np.array(getattr(record, key), ndmin=1) for key in keys}


def _get(arrays: Stored, prefix: str, keys: tuple[str, ...]) -> Arrays:
    return {key: np.array(arrays[f"{prefix}.{key}"], order="C") for key in keys}


def _scalars(arrays: Stored, prefix: str, keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: arrays[f"{prefix}.{key}"].item() for key in keys}


def packed(matrix: RealArray) -> RealArray:
    """The upper triangle, column by column."""
    return np.asarray(lapack.dtrttp(matrix)[0]) if len(matrix) else np.zeros(0)


def unpacked(values: RealArray) -> RealArray:
    return np.asarray(lapack.dtpttr(int(np.sqrt(2 * len(values))), values)[0]) if len(values) else np.zeros((0, 0))


def symmetric(upper: RealArray) -> RealArray:
    return np.asarray(upper + np.triu(upper, 1).T)
