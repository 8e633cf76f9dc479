"""The stream's state as plain arrays, in format 2.

Every key is spelt out here, so that renaming a field cannot change what is stored. A change to the keys or their
meaning needs a new format, and a migration from this one.
"""

import numpy as np

from estimator.detection.classification import Quarantine
from estimator.detection.residual_test import ReferenceModel
from estimator.measurement.noise import BandNoise, Spectrum
from estimator.network.branches import Branches
from estimator.network.layout import Layout, Link
from estimator.network.model import Model
from estimator.tracking.learnt import Learnt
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
from estimator.tracking.stream import Stream

FORMAT = 2
_SCALARS = ("slow_loads", "age", "due", "recent_since", "outliers", "incomplete", "blackout")
_FRAME_SETS = ("window", "flushed", "arrived", "newest", "linearisation_point")
_BRANCHES = ("kind", "bus", "far_bus", "circuit", "phases", "y", "centre", "tolerance")
_MODEL = ("closed", "gains", "gain_class")


def dump(stream: Stream) -> Arrays:
    arrays = {
        "format": np.array([FORMAT]),
        "gap_scores": stream.gap_scores.astype(np.int64),
        "doubted_since": np.array([] if stream.doubted_since is None else [stream.doubted_since], float),
        "quarantine.sudden": np.array([stream.quarantine.sudden]),
    }
    arrays |= put("stream", stream, _SCALARS) | dump_frames("quarantine", stream.quarantine.frames)
    arrays |= dump_health(stream.health) | dump_fingerprints(stream.fingerprints)
    for name in _FRAME_SETS:
        arrays |= dump_frames(name, getattr(stream, name))
    return arrays | ({} if stream.learnt is None else _dump_learnt(stream.learnt))


def load(arrays: Stored, layout: Layout, forgetting: float, false_alarm_rate: float) -> Stream:
    stream = Stream.new(layout, forgetting, false_alarm_rate)
    if arrays["format"].item() != FORMAT:
        raise ValueError(f"the stored state has format {arrays['format'].item()}, which needs a later release")
    if arrays["gap_scores"].shape != stream.gap_scores.shape:
        raise ValueError(f"the stored state is not that of a network of {layout.n} nodes and these meters")
    for name, value in scalars(arrays, "stream", _SCALARS).items():
        setattr(stream, name, value)
    for name in _FRAME_SETS:
        setattr(stream, name, load_frames(arrays, name))
    stream.gap_scores = arrays["gap_scores"].astype(np.intp)
    stream.doubted_since = next(iter(arrays["doubted_since"].tolist()), None)
    stream.quarantine = Quarantine(load_frames(arrays, "quarantine"), arrays["quarantine.sudden"].item())
    stream.health, stream.fingerprints = load_health(arrays, layout.channels), load_fingerprints(arrays)
    stream.learnt = _load_learnt(arrays, layout) if "memory.segments" in arrays else None
    return stream


def _dump_learnt(learnt: Learnt) -> Arrays:
    reference = learnt.reference
    arrays = {
        "learnt.doubtful": np.array(sorted(learnt.doubtful), np.int64).reshape(-1, 3),
        "reference.information": packed(reference.information),
    }
    arrays |= put("learnt", learnt, ("drifting", "searched")) | put("reference", reference, ("count", "trusted"))
    for name, model, noise in (("learnt", learnt.model, learnt.noise), ("reference", reference.model, reference.noise)):
        arrays |= put(name, model, (*_MODEL, "typical")) | put(name, model.branches, _BRANCHES)
        for part, bands in (("noise", noise.bands), ("effective_noise", noise.effective)):
            arrays[f"{name}.{part}.variance"] = np.array([band.variance for band in bands])
            arrays[f"{name}.{part}.clock"] = np.array([band.clock for band in bands])
    return arrays | dump_memory(learnt.memory)


def _load_learnt(arrays: Stored, layout: Layout) -> Learnt:
    def model(name: str) -> Model:
        branches, typical = Branches(**get(arrays, name, _BRANCHES)), arrays[f"{name}.typical"].item()
        return Model(layout, branches, typical=typical, **get(arrays, name, _MODEL))

    def bands(name: str) -> tuple[BandNoise, ...]:
        return tuple(map(BandNoise, arrays[f"{name}.variance"], arrays[f"{name}.clock"]))

    def noise(name: str) -> Spectrum:
        return Spectrum(bands(f"{name}.noise"), bands(f"{name}.effective_noise"))

    information = symmetric(unpacked(arrays["reference.information"]))
    trust = scalars(arrays, "reference", ("count", "trusted"))
    return Learnt(
        load_memory(arrays),
        model("learnt"),
        noise("learnt"),
        ReferenceModel(model("reference"), noise("reference"), information, **trust),
        doubtful=frozenset(Link(*link) for link in arrays["learnt.doubtful"].tolist()),
        **scalars(arrays, "learnt", ("drifting", "searched")),
    )
