"""The parameters by name, and what one more sample would add to their information: the D-optimality criterion.

See Fedorov, Theory of Optimal Experiments (1972).
"""

from functools import cached_property

import numpy as np

from estimator.arrays import ComplexArray, RealArray
from estimator.fit.definite import Definite
from estimator.fit.jacobian import Jacobian
from estimator.fit.solver import Fit
from estimator.network.branches import Kind
from estimator.network.model import Model


def parameter_names(model: Model, topology: int) -> tuple[str, ...]:
    """Such as `g[1,2]` and `b[1,2].ab`, `g[1]` for a shunt, `b[1|2]` for what a switched line to 2 adds
    to it, and `gain_v.re[1].a`.

    An admittance that a line once had, and may have again, ends in `#` and a number.
    """
    layout, branches = model.layout, model.branches
    names = [
        f"gain_{'v' if channel.quantity == 'voltage' else 'i'}.{part}[{channel.meter.id}]"
        + (channel.phase and "." + channel.phase_label)
        for channel in (layout.channels if len(model.gains) else ())
        for part in ("re", "im")
    ]
    for branch, row, column in zip(*branches.entries, strict=True):
        link, buses = branches.links[branch], layout.network.buses
        where = ",".join(layout.names(link)) if branches.is_line[branch] else buses[branches.bus[branch]].id
        if branches.kind[branch] == Kind.CHARGING:
            where += f"|{buses[branches.far_bus[branch]].id}"
        if link.circuit:
            where += f",{layout.line_id(link)}"
        phases = layout.phases[row] + layout.phases[column]
        suffix = (phases and "." + phases) + ("" if model.closed[topology, branch].any() else f"#{branch}")
        names += [f"g[{where}]{suffix}", f"b[{where}]{suffix}"]
    return tuple(names)


class SampleInformation:
    """The gain in log det Z⁻¹ from one more sample at given voltages: log det(1 + J Z Jᵀ), with J linear in them."""

    def __init__(self, fit: Fit, topology: int) -> None:
        model, residuals = fit.model, fit.residuals_of(topology)[0]
        self._jacobian, self._information = Jacobian(model, residuals), fit.normal_equations[0]
        unit = np.eye(model.layout.n, dtype=complex)
        drops = (model.reduction(model.closed[topology]).mT @ model.across(unit))[model.branches.phases]
        self._signals = np.vstack([residuals.equations.response, drops]) if len(model.gains) else drops

    @cached_property
    def _covariance(self) -> RealArray:
        return Definite(self._information).inverse()

    def __call__(self, v: ComplexArray) -> tuple[float, ComplexArray]:
        """The gain, and its gradient as ∂/∂re + j ∂/∂im."""
        jacobian = self._jacobian.of_sample(self._signals @ v)
        spread = self._covariance @ jacobian
        innovation = Definite(np.eye(jacobian.shape[1]) + jacobian.T @ spread)
        gradient = self._jacobian.signal_gradient(2 * innovation.solve(spread.T).T)
        return innovation.log_det(), self._signals.conj().T @ gradient
