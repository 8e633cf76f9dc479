"""The information matrix of a fit, and what one more sample would add to it."""

from functools import cached_property

import numpy as np

from estimator.arrays import ComplexArray, RealArray
from estimator.ml.definite import Definite
from estimator.ml.fit import Fit
from estimator.ml.model import GROUND, Model
from estimator.ml.slopes import Slopes


def parameter_vector(model: Model) -> RealArray:
    return np.concatenate([model.gains, model.branches.y[model.branches.entries]]).view(float)


def parameter_names(model: Model, topology: int) -> tuple[str, ...]:
    """Such as `g[1,2]` and `b[1,2].ab`, `g[1]` for a shunt, `b[1|2]` for what a switched line to 2 adds
    to it, and `gain_v.re[1].a`.

    An admittance that a line once had, and may have again, ends in `#` and a number.
    """
    layout, network = model.layout, model.layout.network
    channels = [(quantity, *node) for quantity in "vi" for node in network.nodes] if len(model.gains) else []
    names = [f"gain_{q}.{part}[{bus}]{phase and '.' + phase}" for q, bus, phase in channels for part in ("re", "im")]
    for branch, row, column in zip(*model.branches.entries, strict=True):
        pair = model.branches.pairs[branch]
        where = ",".join(layout.names(pair)) if model.branches.is_line[branch] else network.buses[pair[0]].id
        if pair[1] < GROUND:
            where += f"|{network.buses[GROUND - 1 - pair[1]].id}"
        phases = layout.slots[row] + layout.slots[column]
        suffix = (phases and "." + phases) + ("" if model.closed[topology, branch].any() else f"#{branch}")
        names += [f"g[{where}]{suffix}", f"b[{where}]{suffix}"]
    return tuple(names)


class SampleInformation:
    """The gain in log det Z⁻¹ from one more sample at given voltages: log det(1 + J Z Jᵀ), with J linear in them."""

    def __init__(self, fit: Fit, topology: int) -> None:
        model = fit.model
        residuals = next(r for r in fit.residuals if r.evidence.topology == topology)
        self._slopes, self._information = Slopes(model, residuals), fit.normal_equations[0]
        unit = np.eye(model.layout.n, dtype=complex)
        drops = (model.reduction(model.closed[topology]).mT @ model.across(unit))[model.branches.phases]
        self._signals = np.vstack([unit, residuals.admittance, drops]) if len(model.gains) else drops

    @cached_property
    def _covariance(self) -> RealArray:
        return Definite(self._information).inverse()

    def __call__(self, v: ComplexArray) -> tuple[float, ComplexArray]:
        """The gain, and its gradient as ∂/∂re + j ∂/∂im."""
        jacobian = self._slopes.jacobian(self._signals @ v)
        spread = self._covariance @ jacobian
        innovation = Definite(np.eye(jacobian.shape[1]) + jacobian.T @ spread)
        gradient = self._slopes.signal_gradient(2 * innovation.solve(spread.T).T)
        return innovation.log_det(), self._signals.conj().T @ gradient
