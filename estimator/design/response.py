"""The power flow on Ŷ, for the change from the last measured operating point."""

from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from estimator.arrays import BoolArray, ComplexArray, IntArray, RealArray
from estimator.design.controls import Controls

# On the last step taken.
_TOLERANCE = 1e-9
_MOST_STEPS = 30
# A Jacobian is reused for as long as each step is at most this share of the one before.
_CONTRACTION = 0.25


class NoPowerFlow(ArithmeticError):
    """Ŷ gives the power flow no solution near the operating point."""


@dataclass(frozen=True)
class State:
    """Voltages and currents, and their derivatives with a column for each control."""

    v: ComplexArray
    i: ComplexArray
    dv: ComplexArray
    di: ComplexArray


class Response:
    """Solves s = v ∘ conj(i₀ + Ŷ (v − v₀)), with every load as it was measured at (v₀, i₀).

    The paper has i = Ŷ v, which carries the whole error of Ŷ into the prediction. In this form the error is only
    in proportion to the move, and the prediction for no move is the measurement.
    """

    def __init__(
        self, admittance: ComplexArray, v: ComplexArray, i: ComplexArray, controls: Controls, slack: IntArray
    ) -> None:
        self._y, self._controls = admittance, controls
        self._v, self._i = v, i
        self._s = v * i.conj()
        self._size = n = len(v)
        live = np.ones(n, bool)
        live[slack] = False
        # The state is the angles and then the magnitudes; the equations are those of p and then of q.
        self._unknown = np.flatnonzero(np.concatenate([live, live & ~controls.held]))
        self._held = n + np.flatnonzero(controls.held)
        self._by_control = np.vstack([np.zeros_like(controls.to_magnitude), controls.to_magnitude])
        self._power_by_control = np.vstack([controls.to_power.real, controls.to_power.imag])[self._unknown]
        factors, tangent = self._linearise(v, i)
        self.measured = self._state(v, i, tangent)
        self._latest = controls.measured, np.concatenate([np.angle(v), np.abs(v)]), factors, tangent

    def at(self, u: RealArray) -> State:
        """The grid under the controls `u`. Newton's method starts from the latest answer, and from its Jacobian."""
        target = self._s + self._controls.to_power @ (u - self._controls.measured)
        before, x, factors, tangent = self._latest
        x = x + tangent @ (u - before)
        x[self._held] = self._by_control[self._held] @ u
        n, last = self._size, np.inf
        for _ in range(_MOST_STEPS):
            v = x[n:] * np.exp(1j * x[:n])
            i = self._injections(v)
            if last < _TOLERANCE:
                factors, tangent = self._linearise(v, i)
                self._latest = u, x, factors, tangent
                return self._state(v, i, tangent)
            mismatch = v * i.conj() - target
            step = dgetrs(*factors, np.concatenate([mismatch.real, mismatch.imag])[self._unknown])[0]
            length = np.abs(step).max()
            if not length < 1:
                break
            if length > _CONTRACTION * last:
                factors, last = self._linearise(v, i)[0], np.inf
                continue
            x[self._unknown] -= step
            last = length
        raise NoPowerFlow

    def without(self, stamp: ComplexArray) -> "Response":
        """The same loads on a grid that has lost the part `stamp` of its admittance."""
        tripped, v = copy(self), self.measured.v
        tripped._y = self._y - stamp
        tripped._i = self._i - stamp @ v
        start = np.concatenate([np.angle(v), np.abs(v)])
        tripped._latest = self._controls.measured, start, *tripped._linearise(v, tripped._i)
        return tripped

    def shedding(self, u: RealArray, nodes: BoolArray) -> State:
        """The grid under `u` without the load at `nodes`, to first order."""
        # This also leaves the Jacobian of `u` in `_latest`.
        state, n = self.at(u), self._size
        shed, change = -self._s * nodes, np.zeros(2 * n)
        change[self._unknown] = dgetrs(*self._latest[2], np.concatenate([shed.real, shed.imag])[self._unknown])[0]
        v = state.v * (1 + change[n:] / np.abs(state.v)) * np.exp(1j * change[:n])
        return State(v, self._injections(v), state.dv, state.di)

    def _injections(self, v: ComplexArray) -> ComplexArray:
        # The difference comes first: times a switch's admittance, a whole voltage's rounding error is too large.
        return np.asarray(self._i + self._y @ (v - self._v))

    def _linearise(self, v: ComplexArray, i: ComplexArray) -> tuple[tuple[RealArray, IntArray], RealArray]:
        """The LU factors of the Jacobian, and the derivative of the state with respect to the controls."""
        n = self._size
        coupling, own = np.outer(v, v.conj()) * self._y.conj(), np.diag(v * i.conj())
        by_state = np.hstack([1j * (own - coupling), (own + coupling) / np.abs(v)])
        jacobian = np.vstack([by_state.real, by_state.imag])[self._unknown]
        lu, pivots, singular = dgetrf(jacobian[:, self._unknown], overwrite_a=True)
        tangent = self._by_control.copy()
        tangent[self._unknown] = dgetrs(lu, pivots, self._power_by_control - jacobian[:, n:] @ tangent[n:])[0]
        if singular or not np.isfinite(tangent).all():
            raise NoPowerFlow
        return (lu, pivots), tangent

    def _state(self, v: ComplexArray, i: ComplexArray, tangent: RealArray) -> State:
        dv = v[:, None] * (1j * tangent[: self._size] + tangent[self._size :] / np.abs(v)[:, None])
        return State(v, i, dv, self._y @ dv)
