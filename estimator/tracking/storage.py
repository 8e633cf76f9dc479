"""The measurement layer's records as plain arrays, for the checkpoints that hold them.

Every key is spelt out here, so that renaming a field cannot change what is stored.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from estimator.arrays import ComplexArray, RealArray
from estimator.measurement.frames import Availability, Frames
from estimator.measurement.health import MeterHealth
from estimator.measurement.memory import Memory, Segment
from estimator.measurement.octaves import Blocks
from estimator.measurement.repeats import Fingerprints
from estimator.measurement.statistics import Band, Level
from estimator.network.channels import Channels

Arrays = dict[str, NDArray[Any]]
Stored = Mapping[str, NDArray[Any]]

_FRAMES = ("t", "values", "measured", "filled", "deenergised", "fresh")
_HEALTH = ("received", "ratio", "clock", "clock_steps", "muted_from", "muted_to", "muted_until")
_FINGERPRINTS = ("spacing", "fresh", "presumed", "repeats")
_AVAILABILITY = ("known", "deenergised")
_BLOCKS = ("tick", "centre", "weight", "squared_weight", "mean")
_LEVEL = ("mean", "power", "pseudo_power")
_SEGMENT = ("topology", "weight", "squared_weight", "last_t", "last_tick")


def dump_frames(name: str, frames: Frames) -> Arrays:
    return put(name, frames, _FRAMES)


def load_frames(arrays: Stored, name: str) -> Frames:
    return Frames(**get(arrays, name, _FRAMES))


def dump_health(health: MeterHealth) -> Arrays:
    return put("health", health, ("offered", *_HEALTH))


def load_health(arrays: Stored, channels: Channels) -> MeterHealth:
    return MeterHealth(channels, arrays["health.offered"].item(), **get(arrays, "health", _HEALTH))


def dump_fingerprints(fingerprints: Fingerprints) -> Arrays:
    kept = np.fromiter(fingerprints.kept, np.int64)
    return {"fingerprints.kept": kept} | put("fingerprints", fingerprints, _FINGERPRINTS)


def load_fingerprints(arrays: Stored) -> Fingerprints:
    kept = dict.fromkeys(arrays["fingerprints.kept"].tolist())
    return Fingerprints(kept, **scalars(arrays, "fingerprints", _FINGERPRINTS))


def dump_memory(memory: Memory) -> Arrays:
    segments = (memory.recent, *memory.segments)
    arrays: Arrays = {"memory.interval": np.array([memory.interval]), "memory.segments": np.array([len(segments)])}
    for index, segment in enumerate(segments):
        name = f"memory.{index}"
        arrays |= put(name, segment, _SEGMENT) | put(name, segment.availability, _AVAILABILITY)
        arrays |= put(f"{name}.blocks", segment.blocks, _BLOCKS) | put(f"{name}.level", segment.level, _LEVEL)
        arrays |= put(name, segment, ("spans", "made_up"))
        arrays[f"{name}.counts"] = np.array([band.count for band in segment.bands])
        for band in segment.bands:
            rows = band.rows.view(float)
            arrays[f"{name}.band.{band.index}"] = packed(rows) if len(rows) == rows.shape[1] else rows
    return arrays


def load_memory(arrays: Stored) -> Memory:
    recent, *segments = (_load_segment(arrays, f"memory.{index}") for index in range(arrays["memory.segments"].item()))
    return Memory(recent, arrays["memory.interval"].item(), tuple(segments))


def _load_segment(arrays: Stored, name: str) -> Segment:
    def rows(index: int) -> ComplexArray:
        stored = arrays[f"{name}.band.{index}"]
        return np.array(unpacked(stored) if stored.ndim == 1 else stored, order="C").view(complex)

    return Segment(
        availability=Availability(**get(arrays, name, _AVAILABILITY)),
        bands=tuple(Band(rows(index), count, index) for index, count in enumerate(arrays[f"{name}.counts"].tolist())),
        blocks=Blocks(**get(arrays, f"{name}.blocks", _BLOCKS)),
        level=Level(**get(arrays, f"{name}.level", _LEVEL)),
        spans=np.array(arrays[f"{name}.spans"]),
        made_up=np.array(arrays[f"{name}.made_up"]),
        **scalars(arrays, name, _SEGMENT),
    )


def put(prefix: str, record: object, keys: tuple[str, ...]) -> Arrays:
    return {f"{prefix}.{key}": np.array(getattr(record, key), ndmin=1) for key in keys}


def get(arrays: Stored, prefix: str, keys: tuple[str, ...]) -> Arrays:
    return {key: np.array(arrays[f"{prefix}.{key}"], order="C") for key in keys}


def scalars(arrays: Stored, prefix: str, keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: arrays[f"{prefix}.{key}"].item() for key in keys}


def packed(matrix: RealArray) -> RealArray:
    """The upper triangle, column by column."""
    return np.asarray(lapack.dtrttp(matrix)[0]) if len(matrix) else np.zeros(0)


def unpacked(values: RealArray) -> RealArray:
    return np.asarray(lapack.dtpttr(int(np.sqrt(2 * len(values))), values)[0]) if len(values) else np.zeros((0, 0))


def symmetric(upper: RealArray) -> RealArray:
    return np.asarray(upper + np.triu(upper, 1).T)
