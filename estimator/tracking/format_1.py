"""Opening a state that was stored in format 1, which has no key "format".

Format 1 has a column for each node's voltage and then for each node's current, as a network that lists no meters has.
A "pattern" says which of those 2n columns are known, and then which of the n nodes are dead. Each segment is one
triangular factor of all its samples. That is split into the mean level and one band of white noise, losing nothing.
"""

from dataclasses import replace

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.detection.classification import Quarantine
from estimator.detection.residual_test import ReferenceModel
from estimator.fit.gains import USUAL_CLASS
from estimator.measurement.dropouts import first_gap_scores
from estimator.measurement.frames import Availability, Frames
from estimator.measurement.memory import Memory, Segment, usual_interval
from estimator.measurement.noise import BandNoise, Spectrum
from estimator.measurement.octaves import Blocks
from estimator.measurement.statistics import Band, Level, compressed
from estimator.network.branches import Branches, Kind
from estimator.network.layout import Layout, Link
from estimator.network.model import Model
from estimator.tracking.learnt import Learnt
from estimator.tracking.storage import Stored, symmetric, unpacked
from estimator.tracking.stream import Stream

# The far end of a bus's shunt. A line's charging has this, less one, less the line's other bus.
_GROUND = -1


def load_format_1(arrays: Stored, layout: Layout, forgetting: float, false_alarm_rate: float) -> Stream:
    stream = Stream.new(layout, forgetting, false_alarm_rate)
    if layout.network.meters is not None or arrays["debt"].shape != stream.gap_scores.shape:
        raise ValueError(f"the stored state is not that of a network of {layout.n} nodes and these meters")
    stream.age, stream.due = arrays["age"].item(), arrays["due"].item()
    stream.outliers, stream.incomplete = arrays["outliers"].item(), arrays["incomplete"].item()
    stream.recent_since, stream.blackout = arrays["recent_since"].item(), arrays["blackout"].item()
    stream.doubted_since = next(iter(arrays["doubted_since"].tolist()), None)
    stream.window, stream.newest = _frames(arrays, "window", layout), _frames(arrays, "newest", layout)
    stream.linearisation_point = _frames(arrays, "anchor", layout)
    stream.quarantine = Quarantine(_frames(arrays, "suspects", layout), arrays["sudden"].item())
    if "noise" in arrays:
        point = stream.linearisation_point
        stream.learnt = _learnt(arrays, layout, usual_interval(point.t), float(stream.newest.t[0]))
        stream.linearise_at(point)
        stream.flushed = point[point.have(stream.availability)]
        stream.gap_scores = np.maximum(arrays["debt"], first_gap_scores(layout.informative)).astype(np.intp)
    return stream


def _frames(arrays: Stored, name: str, layout: Layout) -> Frames:
    values = np.ascontiguousarray(arrays[f"{name}.values"] * layout.informative)
    measured = arrays[f"{name}.measured"] & layout.informative
    dead = np.tile(measured[:, : layout.n] & (values[:, : layout.n] == 0), 2) & layout.informative
    return Frames(
        np.array(arrays[f"{name}.t"]), values, measured, ~measured & (values != 0), dead, np.ones(len(values), bool)
    )


def _learnt(arrays: Stored, layout: Layout, interval: float, t: float) -> Learnt:
    def noise(key: str) -> Spectrum:
        return Spectrum.flat(BandNoise(np.array(arrays[key]), np.zeros(len(layout.channels.devices))))

    described = zip(arrays["memory.weights"], arrays["memory.topologies"], arrays["memory.patterns"], strict=True)
    recent, *segments = (
        _segment(layout, unpacked(arrays[f"memory.factor.{index}"]), weights, int(topology), pattern, t)
        for index, (weights, topology, pattern) in enumerate(described)
    )
    reference = ReferenceModel(
        _model(arrays, "judge", layout),
        noise("judge.noise"),
        symmetric(unpacked(arrays["judge.information"])),
        arrays["judge.count"].item(),
        arrays["judge.trusted"].item(),
    )
    return Learnt(
        Memory(recent, interval, tuple(segments)),
        _model(arrays, "model", layout),
        noise("noise"),
        reference,
        arrays["drifting"].item(),
        arrays["searched"].item(),
        frozenset(Link(*ends) for ends in arrays["doubtful"].tolist()),
    )


def _model(arrays: Stored, name: str, layout: Layout) -> Model:
    bus, end = arrays[f"{name}.ends"].astype(np.intp).T
    kind = np.select([end > _GROUND, end == _GROUND], [Kind.SERIES, Kind.BUS_SHUNT], Kind.CHARGING)
    far_bus = np.select([end > _GROUND, end == _GROUND], [end, bus], _GROUND - 1 - end)
    values = (np.array(arrays[f"{name}.{key}"], order="C") for key in ("phases", "y", "centre", "tolerance"))
    branches, gains = Branches(kind, bus, far_bus, np.zeros_like(bus), *values), np.array(arrays[f"{name}.gains"])
    classes = np.full(len(gains), layout.network.transformer_class or USUAL_CLASS)
    return Model(layout, branches, np.array(arrays[f"{name}.closed"]), arrays[f"{name}.typical"].item(), gains, classes)


def _segment(
    layout: Layout, factor: RealArray, weights: RealArray, topology: int, pattern: BoolArray, t: float
) -> Segment:
    known, dead = np.split(pattern, [2 * layout.n])
    segment = Segment.empty(topology, Availability(known & layout.informative, np.tile(dead, 2) & layout.informative))
    weight, squared_weight = weights.tolist()
    if not weight:
        return segment
    rows: ComplexArray = np.ascontiguousarray(factor).view(complex) * layout.informative
    power, pseudo_power = (np.abs(rows) ** 2).sum(axis=0) / weight, (rows * rows).sum(axis=0) / weight
    # A live voltage is nearly constant, so its column weighs the rows as if they were the samples.
    strongest = int(np.argmax(power[: layout.n]))
    steady = (rows[:, strongest] / layout.network.flat_voltage[strongest]).real
    steady /= max(np.linalg.norm(steady), 1e-100)
    mean = steady @ rows / np.sqrt(weight)
    fastest = Band(compressed(rows - np.outer(steady, steady @ rows)), max(weight - squared_weight / weight, 0), 0)
    blocks = Blocks(np.zeros(1, np.intp), np.array([t]), np.array([weight]), np.array([squared_weight]), mean[None])
    return replace(
        segment,
        bands=(fastest, *segment.bands[1:]),
        blocks=blocks,
        level=Level(mean, power, pseudo_power),
        weight=weight,
        squared_weight=squared_weight,
        last_t=t,
        last_tick=int(weight),
    )
