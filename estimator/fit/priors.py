"""What is believed of the parameters before any sample: the priors of a maximum a posteriori fit (Kay, 1993).

A line's prior is Gaussian in (y + y₀)⁻¹, which is its reflection coefficient about y₀ but for a shift. Near y₀ that
is a Gaussian on the impedance. An open line and a short circuit both cost a finite amount, and a line that
generates power costs more. So one form serves as a record and as a weak prior.

A second term makes very large admittances log-uniform. A line whose impedance is lost in the noise then comes out near
the size of that noise, where the likelihood alone would put it anywhere up to infinity.
"""

import numpy as np

from estimator.arrays import IntArray, RealArray
from estimator.fit.covariance import congruence_jacobian
from estimator.network.branches import WEAK_TOLERANCE, Kind, invert, size, upper_triangle
from estimator.network.model import Model

# IEC 61869: class c allows a ratio error of c %, and at class 0.2 an angle of 10 minutes. Errors are taken as
# uniform within these limits.
_RATIO_PER_CLASS = 0.01 / np.sqrt(3)
_ANGLE_PER_CLASS = np.radians(10 / 60) / 0.2 / np.sqrt(3)
_LOG_UNIFORM_ABOVE = 20
# A transformer that is declared ideal, beside others that are not.
_LEAST_CLASS = 1e-5
# A line's charging is the same at both ends, to this share of its prior's width.
_UNEVEN_CHARGING = 0.002
# No sample shows the zero sequence of a transformer that blocks it, so its phases are taken as uncoupled.
_COUPLING_OF_WINDINGS = 1e-3


class Prior:
    def __init__(self, model: Model) -> None:
        self._model = model
        branches = model.branches
        line = branches.is_line[:, None, None]
        self._kernel = invert(np.where(line, branches.y + branches.centre, 0), branches.phases & line[:, 0])
        record = invert(branches.centre, branches.phases & line[:, 0])
        self._weight = np.where(branches.is_line, 4 / np.maximum(size(record, branches.phases), 1e-100), 1)
        self._weight /= branches.tolerance
        deviations = self._weight[:, None, None] * np.where(line, record / 2 - self._kernel, branches.y)
        row, column = upper_triangle(branches.phases.shape[1])
        self._deviations = deviations[:, row, column]
        self._used = branches.phases[:, row] & branches.phases[:, column]
        self.gain_deviation = class_deviations(np.maximum(model.gain_class, _LEAST_CLASS)).ravel()
        self._gain_errors = (model.gains - 1).view(float) / self.gain_deviation
        self._y = branches.y[:, row, column] * line[:, 0]
        knee = (_LOG_UNIFORM_ABOVE * size(branches.centre, branches.phases)) ** 2 + ~branches.is_line
        squared = (np.abs(self._y) ** 2).sum(axis=1)
        self._restraint = branches.is_line / (knee + squared)
        self.branch_costs: RealArray = (np.abs(self._deviations) ** 2).sum(axis=1) + np.log1p(squared / knee)
        self._constraints, owners = _constraints(model)
        self._violations = self._constraints @ parameter_vector(model)
        self.branch_costs += np.bincount(owners, self._violations**2, len(branches))
        self.cost = float(self.branch_costs.sum() + self._gain_errors @ self._gain_errors)

    def normal_equations(self, *, restrained: bool = True, weak_share: float = 1.0) -> tuple[RealArray, RealArray]:
        """The information matrix, and −½ of the cost's gradient.

        `restrained` includes the second term. The information of each line's weak prior is scaled by `weak_share`.
        """
        branches, gains = self._model.branches, 2 * len(self._model.gains)
        factor = np.where(branches.is_line[:, None, None], self._kernel, np.eye(branches.phases.shape[1]))
        jacobian = self._weight[:, None, None] * congruence_jacobian(factor)
        restraint = restrained * self._restraint[:, None]
        blocks = jacobian.conj().mT @ jacobian + restraint[:, :, None] * np.eye(jacobian.shape[1])
        blocks *= np.where(branches.is_line & (branches.tolerance == WEAK_TOLERANCE), weak_share, 1)[:, None, None]
        pull = -((jacobian.conj().mT @ self._deviations[:, :, None])[:, :, 0] + restraint * self._y)[self._used]
        index = gains + 2 * (np.cumsum(self._used).reshape(self._used.shape) - 1)
        branch, p, q = np.nonzero(self._used[:, :, None] & self._used[:, None, :])
        rows, columns, values = index[branch, p], index[branch, q], blocks[branch, p, q]
        information = np.zeros((self._model.parameter_count,) * 2)
        information[rows, columns] = information[rows + 1, columns + 1] = values.real
        information[rows, columns + 1], information[rows + 1, columns] = -values.imag, values.imag
        information[np.arange(gains), np.arange(gains)] = self.gain_deviation**-2
        gradient = np.concatenate([-self._gain_errors / self.gain_deviation, pull.view(float)])
        if len(self._constraints):
            information += self._constraints.T @ self._constraints
            gradient -= self._violations @ self._constraints
        return information, gradient


def class_deviations(accuracy_class: RealArray) -> RealArray:
    """The standard deviations of the ratio error and of the angle error, in radians, that each class allows."""
    return np.outer(accuracy_class, [_RATIO_PER_CLASS, _ANGLE_PER_CLASS])


def parameter_vector(model: Model) -> RealArray:
    return np.concatenate([model.gains, model.branches.y[model.branches.entries]]).view(float)


def _constraints(model: Model) -> tuple[RealArray, IntArray]:
    """Rows of combinations of the parameters that are near zero, in standard deviations, and the branch of each."""
    branches, terms = model.branches, list[tuple[int, dict[int, float]]]()
    for near, far in np.flatnonzero(branches.kind == Kind.CHARGING).reshape(-1, 2):
        weight, blocks = 1 / (_UNEVEN_CHARGING * branches.tolerance[near]), model.parameter_blocks
        terms += [(near, {a: weight, b: -weight}) for a, b in zip(blocks[near], blocks[far], strict=True) if a >= 0]
    mutual = np.repeat(np.not_equal(*upper_triangle(branches.phases.shape[1])), 2)
    for link, group in model.layout.windings.items():
        for branch in branches.at(link, Kind.SERIES) if group.blocks_zero_sequence else ():
            weight = 1 / (_COUPLING_OF_WINDINGS * np.abs(branches.centre[branch]).max())
            terms += [(branch, {parameter: weight}) for parameter in model.parameter_blocks[branch, mutual]]
    rows = np.zeros((len(terms), model.parameter_count))
    for row, (_, weights) in zip(rows, terms, strict=True):
        row[list(weights)] = list(weights.values())
    return rows, np.array([branch for branch, _ in terms], np.intp)
