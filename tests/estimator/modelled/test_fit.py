import numpy as np

from estimator.fit.jacobian import real_products
from estimator.modelled.report import Report
from tests.estimator.modelled.rig import FOUR_PMUS, Rig, ieee_13


def test_a_band_gives_the_same_information_whether_or_not_its_jacobian_is_formed():
    fit = Report(Rig(ieee_13(), FOUR_PMUS).run(900).estimator._learner._stream).fit
    formed = [band for band in fit.bands if band._errors.size < fit.response.feeder.parameters.count]
    assert formed
    for band in formed:
        unformed = real_products(band._products(conjugate=True), band._products(conjugate=False))
        np.testing.assert_allclose(band.sums().information, unformed, atol=1e-12 * np.abs(unformed).max())
