"""The stream's state as plain arrays. Their names and meanings are part of the stored format."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from estimator.arrays import RealArray
from estimator.ml.knowledge import Knowledge
from estimator.ml.memory import Memory, Segment
from estimator.ml.model import Branches, Layout, Model
from estimator.ml.noise import ChannelNoise
from estimator.ml.screen import Judge
from estimator.ml.stream import Stream
from estimator.ml.window import Window

Arrays = dict[str, NDArray[Any]]

_WINDOWS = ("window", "suspects", "anchor", "newest")
_SCALARS = ("sudden", "age", "due", "recent_since", "outliers", "incomplete", "blackout")


def dump(stream: Stream) -> Arrays:
    arrays = {name: np.array([getattr(stream, name)]) for name in _SCALARS}
    arrays["debt"] = stream.debt.astype(np.int64)
    arrays["doubted_since"] = np.array([] if stream.doubted_since is None else [stream.doubted_since], float)
    for name in _WINDOWS:
        arrays |= _fields(name, getattr(stream, name))
    if knowledge := stream.knowledge:
        judge, segments = knowledge.judge, (knowledge.memory.recent, *knowledge.memory.segments)
        arrays |= _model("model", knowledge.model) | _model("judge", judge.model)
        arrays |= {
            "noise": knowledge.noise.variance,
            "drifting": np.array([knowledge.drifting]),
            "searched": np.array([knowledge.searched], float),
            "doubtful": np.array(sorted(knowledge.doubtful), np.int64).reshape(-1, 2),
            "judge.noise": judge.noise.variance,
            "judge.information": _packed(judge.information),
            "judge.count": np.array([judge.count], float),
            "judge.trusted": np.array([judge.trusted]),
            "memory.weights": np.array([(segment.weight, segment.squared_weight) for segment in segments]),
            "memory.topologies": np.array([segment.topology for segment in segments], np.int64),
            "memory.patterns": np.array([segment.pattern for segment in segments]),
        }
        arrays |= {f"memory.factor.{index}": _packed(segment.factor) for index, segment in enumerate(segments)}
    return arrays


def load(arrays: Mapping[str, NDArray[Any]], layout: Layout, forgetting: float, false_alarm_rate: float) -> Stream:
    stream = Stream.new(layout, forgetting, false_alarm_rate)
    if arrays["debt"].shape != stream.debt.shape:
        raise ValueError(f"the stored state is not that of a network of {layout.n} nodes")
    for name in _SCALARS:
        setattr(stream, name, arrays[name].item())
    for name in _WINDOWS:
        setattr(stream, name, Window(*_read_fields(arrays, name, Window)))
    stream.debt = arrays["debt"].astype(np.intp)
    stream.doubted_since = next(iter(arrays["doubted_since"].tolist()), None)
    if "noise" not in arrays:
        return stream
    described = zip(
        arrays["memory.weights"].tolist(), arrays["memory.topologies"].tolist(), arrays["memory.patterns"], strict=True
    )
    recent, *segments = (
        Segment(_unpacked(arrays[f"memory.factor.{index}"]), weight, squared_weight, topology, pattern)
        for index, ((weight, squared_weight), topology, pattern) in enumerate(described)
    )
    upper = _unpacked(arrays["judge.information"])
    judge = Judge(
        _read_model(arrays, "judge", layout),
        ChannelNoise(arrays["judge.noise"]),
        upper + np.triu(upper, 1).T,
        arrays["judge.count"].item(),
        arrays["judge.trusted"].item(),
    )
    stream.knowledge = Knowledge(
        Memory(recent, tuple(segments)),
        _read_model(arrays, "model", layout),
        ChannelNoise(arrays["noise"]),
        judge,
        arrays["drifting"].item(),
        arrays["searched"].item(),
        frozenset((a, b) for a, b in arrays["doubtful"].tolist()),
    )
    return stream


def _model(name: str, model: Model) -> Arrays:
    own = {f"{name}.closed": model.closed, f"{name}.gains": model.gains, f"{name}.typical": np.array([model.typical])}
    return _fields(name, model.branches) | own


def _read_model(arrays: Mapping[str, NDArray[Any]], name: str, layout: Layout) -> Model:
    branches = Branches(*_read_fields(arrays, name, Branches))
    return Model(layout, branches, arrays[f"{name}.closed"], arrays[f"{name}.gains"], arrays[f"{name}.typical"].item())


def _fields(name: str, record: Window | Branches) -> Arrays:
    return {f"{name}.{field.name}": getattr(record, field.name) for field in fields(record)}


def _read_fields(arrays: Mapping[str, NDArray[Any]], name: str, kind: type[Window | Branches]) -> list[NDArray[Any]]:
    return [np.array(arrays[f"{name}.{field.name}"], order="C") for field in fields(kind)]


def _packed(matrix: RealArray) -> RealArray:
    """The upper triangle, column by column."""
    return np.asarray(lapack.dtrttp(matrix)[0]) if len(matrix) else np.zeros(0)


def _unpacked(values: RealArray) -> RealArray:
    return np.asarray(lapack.dtpttr(int(np.sqrt(2 * len(values))), values)[0]) if len(values) else np.zeros((0, 0))
