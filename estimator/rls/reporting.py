"""Method `rls` as it is reported: the paper's matrix, with the line states and the honesty of method `ml`.

Least squares cannot tell its own bias, so its error is measured against the maximum-likelihood fit of the same samples.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from estimator.arrays import ComplexArray
from estimator.inference.lines import is_negative
from estimator.network.components import Line
from estimator.network.declaration import Network
from estimator.results import Estimate, LineEstimate, Measured, Problem

_POOR = 0.1


def least_squares_estimate(network: Network, admittance: ComplexArray, reference: Estimate) -> Estimate:
    expected, problems = None, reference.problems
    if reference.expected_error is not None:
        gap = np.linalg.norm(admittance - reference.admittance) / (np.linalg.norm(reference.admittance) + 1e-30)
        expected = float(np.hypot(gap, reference.expected_error))
        if gap > max(_POOR, 3 * reference.expected_error):
            detail = (
                f"the least-squares matrix is {gap:.0%} from the maximum-likelihood one; voltage noise or too short a "
                'memory does that, and "method": "ml" avoids it'
            )
            problems = (*problems, Problem("least_squares_poor", detail))
    # The matrix holds only the sum of parallel lines, so theirs stay the values of the other fit.
    circuits = Counter(frozenset((line.from_bus, line.to_bus)) for line in reference.lines)
    lines = tuple(
        line if circuits[frozenset((line.from_bus, line.to_bus))] > 1 else _line(network, admittance, line)
        for line in reference.lines
    )
    status = reference.status
    if status == "settled" and any(map(is_negative, lines)):
        detail = 'least squares gives a line a negative resistance or reactance; "method": "ml" avoids that'
        status, problems = "learning", (*problems, Problem("negative_impedance", detail))
    return replace(
        reference, admittance=admittance, status=status, expected_error=expected, problems=problems, lines=lines
    )


def _line(network: Network, admittance: ComplexArray, line: LineEstimate) -> LineEstimate:
    if line.y is None or line.z is None:
        return line
    tails, heads = network.line_nodes(Line(line.from_bus, line.to_bus, line.phases))
    y = -admittance[np.ix_(tails, heads)]
    y = (y + y.T) / 2
    z = np.linalg.pinv(y).astype(complex)
    near = np.linalg.norm(y - line.y.value) < np.linalg.norm(line.y.value) / 3
    return replace(line, y=_against(y, line.y), z=_against(z, line.z), determined=line.determined and bool(near))


def _against(value: ComplexArray, reference: Measured) -> Measured:
    gap = value - reference.value
    return Measured(value, np.hypot(gap.real, reference.real_std), np.hypot(gap.imag, reference.imag_std))
