from dataclasses import replace

import numpy as np
import pytest

from estimator.measurement.noise import MAGNITUDE
from simulator import FIELD_PMU
from tests.estimator.modelled.rig import Rig, ieee_13


def test_noise_that_lingers_on_the_voltages_is_not_taken_to_spare_currents_in_which_it_hardly_shows():
    noise = replace(FIELD_PMU.noise, v_mag=2e-4, v_deg=0.01, i_mag=2e-5, i_deg=1e-3)
    rig = Rig(ieee_13(), metering=replace(FIELD_PMU, noise=noise), rate=120).run(1000)
    learnt = rig.estimator._learner._stream.known
    is_voltage = learnt.response.feeder.layout.channels.is_voltage
    fastest, slower, *others = learnt.noise.bands
    spared = replace(slower, variance=np.where(is_voltage, slower.variance, fastest.variance))

    refitted = replace(learnt, noise=replace(learnt.noise, bands=(fastest, spared, *others))).fit().noise.bands

    growth = refitted[1].variance[MAGNITUDE] / refitted[0].variance[MAGNITUDE]
    assert np.median(growth[is_voltage]) > 2
    assert np.median(growth[~is_voltage]) == pytest.approx(np.median(growth[is_voltage]), rel=0.3)
