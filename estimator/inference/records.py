"""Impedances on record: a Wald test of the grid against them, and what they add as priors while samples are few.

See Wald (1943).
"""

from dataclasses import replace

import numpy as np

from estimator.arrays import ComplexArray, RealArray
from estimator.fit.covariance import congruent, real_jacobian
from estimator.fit.quantiles import chi_square
from estimator.fit.solver import Fit, optimise
from estimator.inference.assessment import Assessment
from estimator.network.branches import WEAK_TOLERANCE, invert, upper_triangle
from estimator.network.layout import Layout, Link
from estimator.results import RecordCheck

# The chance that a true record is called wrong.
_FALSE_ACCUSATION = 1e-4


def check_records(fit: Fit, topology: int) -> dict[Link, RecordCheck]:
    """The lines in use against their records. The fit must not have used the records."""
    model = fit.model
    recorded = {
        p: b
        for p, b in model.active(topology).items()
        if p in model.layout.declared and model.layout.declared[p].z is not None
    }
    if not recorded:
        return {}
    z = invert(model.branches.y, model.branches.phases)
    blocks = congruent(model.blocks(fit.reported_covariance), z)
    return {link: _check(model.layout, link, z[branch], blocks[branch]) for link, branch in recorded.items()}


def with_records(assessment: Assessment, checks: dict[Link, RecordCheck]) -> Fit:
    """The fit with each record as its line's prior, unless the samples contradict it.

    Line states come from the samples alone: a record tells a line's impedance, not whether it is closed.
    """
    fit, states = assessment.fit, assessment.states
    branches, layout = fit.model.branches, fit.model.layout
    tolerance, centre = branches.tolerance.copy(), branches.centre.copy()
    for link, branch in fit.model.active(assessment.topology).items():
        check, line = checks.get(link), layout.declared.get(link)
        if check is None or line is None or states.below_least[branch]:
            continue
        credible = check.deviation < 3 * np.hypot(line.tolerance, check.deviation_std)
        complete = np.ndim(line.z) > 0 or branches.phases[branch].sum() == 1  # type: ignore[arg-type]
        # A line may have a prior from earlier samples, which is then the better one.
        narrower = tolerance[branch] == WEAK_TOLERANCE or line.tolerance < tolerance[branch]
        if credible and complete and narrower and check.deviation_std > 0.02 * line.tolerance:
            tolerance[branch], centre[branch] = line.tolerance, layout.recorded_admittance[link]
    if np.array_equal(tolerance, branches.tolerance):
        return fit
    return optimise(fit.of(replace(fit.model, branches=replace(branches, tolerance=tolerance, centre=centre))), 10)


def _check(layout: Layout, link: Link, z: ComplexArray, block: RealArray) -> RecordCheck:
    line, phases = layout.declared[link], layout.phase_indices(link)
    row, column = upper_triangle(len(z))
    used = np.isin(row, phases) & np.isin(column, phases)
    if np.ndim(line.z) == 0:  # type: ignore[arg-type]
        # One number is the positive-sequence impedance: the mean self impedance less the mean mutual one.
        own, mutual = used & (row == column), used & (row != column)
        compared, record = (own / own.sum() - mutual / max(mutual.sum(), 1))[None], np.array([line.z], complex)
    else:
        matrix = np.zeros_like(z)
        matrix[np.ix_(phases, phases)] = line.z
        compared = np.diag(np.where(row == column, 1, np.sqrt(2)))[used]
        record = compared @ matrix[row, column]
    difference = (compared @ z[row, column] - record).view(float)
    jacobian = real_jacobian(compared[None].astype(complex))[0]
    covariance, scale = jacobian @ block @ jacobian.T, float(np.linalg.norm(record))
    deviation, spread = float(np.linalg.norm(difference)) / scale, float(np.sqrt(abs(np.trace(covariance)))) / scale
    significant = difference @ np.linalg.pinv(covariance, hermitian=True) @ difference > chi_square(
        len(difference), _FALSE_ACCUSATION
    )
    return RecordCheck(
        deviation, spread, bool(significant), bool(significant and deviation - 2 * spread > line.tolerance)
    )
