"""Lawrence Berkeley National Laboratory's µPMUs across a delta-wye transformer, whose impedance is not on record."""

import numpy as np

from estimator import Estimator
from tests.shared import shared_path
from tests.ybus.recordings.files import read
from ybus.textfiles import read_definition


def test_two_halves_of_the_clips_agree_on_the_transformer_and_raise_nothing():
    campus = shared_path("data/lbnl")
    clips, definition = sorted(campus.glob("2*")), read_definition(campus / "feeder.json")
    volts, amps = np.split(definition.channels.scale, [definition.channels.voltages])
    found = []
    for half in (clips[::2], clips[1::2]):
        t, v, i, _ = read(*half, definition=definition)
        estimator = Estimator(definition.network())
        assert estimator.update(v * volts, i * amps, t) == []
        transformer = estimator.estimate().lines[0]
        assert transformer.determined
        z = transformer.z
        found.append((z.value.diagonal().mean(), np.hypot(z.real_std, z.imag_std).diagonal().mean()))
    (one, one_std), (other, other_std) = found
    assert abs(one - other) < 3 * np.hypot(one_std, other_std) < 0.3 * abs(one)
    assert 0 < one.real < one.imag


def test_the_transformers_phases_come_out_alike_although_some_clips_end_with_one_meter():
    campus = shared_path("data/lbnl")
    definition = read_definition(campus / "feeder.json")
    volts, amps = np.split(definition.channels.scale, [definition.channels.voltages])
    t, v, i, _ = read(*sorted(campus.glob("2*")), definition=definition)
    estimator = Estimator(definition.network())
    estimator.update(v * volts, i * amps, t)
    phases = estimator.estimate().lines[0].z.value.diagonal()
    assert np.abs(phases / phases.mean() - 1).max() < 0.05
