"""What is believed of the parameters before any sample.

A line's prior is Gaussian in (y + y₀)⁻¹, which is its reflection coefficient about y₀ but for a shift. Near y₀ that
is a Gaussian on the impedance. An open line and a short circuit both cost a finite amount, and a line that
generates power costs more. So one form serves as a record and as a weak prior.

A second term makes very large admittances log-uniform. A line whose impedance is lost in the noise then comes out near
the size of that noise, where the likelihood alone would put it anywhere up to infinity.
"""

import numpy as np

from estimator.arrays import RealArray
from estimator.ml.model import Model, invert, size, upper_triangle
from estimator.ml.uncertainty import congruence_slopes

# IEC 61869: class c allows a ratio error of c %, and at class 0.2 an angle of 10 minutes. Errors are taken as
# uniform within these limits.
_RATIO_PER_CLASS = 0.01 / np.sqrt(3)
_ANGLE_PER_CLASS = np.radians(10 / 60) / 0.2 / np.sqrt(3)
_LOG_UNIFORM_ABOVE = 20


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
        accuracy = model.layout.network.transformer_class or 1
        self._gain_weight = np.tile(1 / (accuracy * np.array([_RATIO_PER_CLASS, _ANGLE_PER_CLASS])), len(model.gains))
        self._gain_deviations = (model.gains - 1).view(float) * self._gain_weight
        self._y = branches.y[:, row, column] * line[:, 0]
        knee = (_LOG_UNIFORM_ABOVE * size(branches.centre, branches.phases)) ** 2 + ~branches.is_line
        squared = (np.abs(self._y) ** 2).sum(axis=1)
        self._restraint = branches.is_line / (knee + squared)
        self.branch_costs: RealArray = (np.abs(self._deviations) ** 2).sum(axis=1) + np.log1p(squared / knee)
        self.cost = float(self.branch_costs.sum() + self._gain_deviations @ self._gain_deviations)

    def normal_equations(self, *, restrained: bool = True) -> tuple[RealArray, RealArray]:
        """The information matrix, and −½ of the cost's gradient. `restrained` includes the second term."""
        branches, gains = self._model.branches, 2 * len(self._model.gains)
        factor = np.where(branches.is_line[:, None, None], self._kernel, np.eye(branches.phases.shape[1]))
        slopes = self._weight[:, None, None] * congruence_slopes(factor)
        restraint = restrained * self._restraint[:, None]
        blocks = slopes.conj().mT @ slopes + restraint[:, :, None] * np.eye(slopes.shape[1])
        pull = -((slopes.conj().mT @ self._deviations[:, :, None])[:, :, 0] + restraint * self._y)[self._used]
        index = gains + 2 * (np.cumsum(self._used).reshape(self._used.shape) - 1)
        branch, p, q = np.nonzero(self._used[:, :, None] & self._used[:, None, :])
        rows, columns, values = index[branch, p], index[branch, q], blocks[branch, p, q]
        information = np.zeros((self._model.parameter_count,) * 2)
        information[rows, columns] = information[rows + 1, columns + 1] = values.real
        information[rows, columns + 1], information[rows + 1, columns] = -values.imag, values.imag
        information[np.arange(gains), np.arange(gains)] = self._gain_weight**2
        return information, np.concatenate([-self._gain_weight * self._gain_deviations, pull.view(float)])
