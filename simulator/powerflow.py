"""The AC power flow, for many samples at once.

The equations are Y v = conj(s / v) at every energised node but the slack's, and |v| = target at each regulated node,
whose reactive power is then unknown. Newton's method solves one typical sample. Every other sample reuses the
inverse of that Jacobian (the chord method), so a whole batch costs a few matrix products.
"""

import numpy as np

from simulator.grid import BoolArray, ComplexArray, Grid, RealArray, SimulationError

# On the last step in voltage. It only bounds how closely loads are met, since the currents are computed as Y v.
_TOLERANCE = 1e-8
_CHORD_STEPS = 25
_NEWTON_STEPS = 50
# Longer Newton steps from a flat start can land on the low-voltage solution.
_LONGEST_STEP = 0.25
# Keeps a dead island with no load from floating, which would make its matrix singular.
_LEAKAGE = 1e-6


class PowerFlow:
    """The power flow of one state of the switches, with one set of `regulated` nodes."""

    def __init__(self, grid: Grid, regulated: BoolArray) -> None:
        self._grid = grid
        self._slack = grid.bus_nodes(grid.slack)
        self._free = np.setdiff1d(np.flatnonzero(grid.energised), self._slack)
        self._dead = np.flatnonzero(~grid.energised)
        self._regulated = np.flatnonzero(regulated[self._free])

        # A dead node's load acts as an impedance. Its voltage is zero, unless live phases beside it induce a little.
        y, dead = _with_three_wire_loads(grid), self._dead
        earthed = y[np.ix_(dead, dead)] + np.diag(grid.nominal_load[dead].conj() + _LEAKAGE)
        self._induced = -np.linalg.solve(earthed, y[dead] * grid.energised)
        reduced = y[self._free] + y[np.ix_(self._free, dead)] @ self._induced
        self._y = reduced[:, self._free]
        self._y_slack = reduced[:, self._slack] @ grid.flat_voltage[self._slack]
        self._fed = np.flatnonzero(self._y_slack)
        # Only a phase shift makes Y asymmetric. Otherwise Y is its own transpose, and seeds keep their last digits.
        shifted = any(line.connection for line in grid.lines)
        self._y_transposed = grid.admittance.T if shifted else grid.admittance
        self._typical: tuple[RealArray, RealArray] | None = None

    def solve(self, s: ComplexArray, target: RealArray, slack: RealArray) -> tuple[ComplexArray, ComplexArray]:
        """Voltages and currents, (m, n), for injections `s` (m, n), magnitudes `target` (n,) and `slack` (m,)."""
        v = np.zeros(s.shape, complex)
        v[:, self._slack] = np.outer(slack, self._grid.flat_voltage[self._slack])
        if len(self._free):
            x = self._solve_free(s.take(self._free, axis=1), target[self._free][self._regulated], slack)
            v[:, self._free] = self._voltages(x)
        v[:, self._dead] = v @ self._induced.T
        return v, v @ self._y_transposed

    def _solve_free(self, s: ComplexArray, target: RealArray, slack: RealArray) -> RealArray:
        """The unknowns of each sample: re and im of each free voltage, then the regulated nodes' extra q."""
        if self._typical is None:
            flat = self._grid.flat_voltage[self._free] * slack[0]
            start = np.concatenate([flat.view(float), np.zeros(len(target))])
            self._typical = self._newton(start, s.mean(axis=0), target, slack.mean())
        start, inverse = self._typical
        x = np.tile(start, (len(s), 1))
        with np.errstate(all="ignore"):
            for _ in range(_CHORD_STEPS):
                step = self._mismatch(x, s, target, slack) @ inverse.T
                x -= step
                unsolved = ~(np.abs(step[:, : 2 * len(self._free)]).max(axis=1) < _TOLERANCE)
                if not unsolved.any():
                    break
        for k in np.flatnonzero(unsolved):
            x[k], _ = self._typical = self._newton(start, s[k], target, slack[k])
        return x

    def _newton(self, x: RealArray, s: ComplexArray, target: RealArray, slack: float) -> tuple[RealArray, RealArray]:
        for _ in range(_NEWTON_STEPS):
            try:
                inverse = np.asarray(np.linalg.inv(self._jacobian(x, s)), float)
            except np.linalg.LinAlgError:
                break
            step = inverse @ self._mismatch(x[None], s[None], target, np.array([slack]))[0]
            length = np.abs(step[: 2 * len(self._free)]).max()
            x = x - step * _LONGEST_STEP / max(length, _LONGEST_STEP)
            if length < _TOLERANCE:
                return x, inverse
        raise SimulationError(
            f'no solution was found for the power flow of grid "{self._grid.name}"; is it overloaded?'
        )

    def _voltages(self, x: RealArray) -> ComplexArray:
        return x[..., : 2 * len(self._free)].view(complex)

    def _injections(self, x: RealArray, s: ComplexArray) -> ComplexArray:
        if len(self._regulated):
            s = s.copy()
            s[..., self._regulated] += 1j * x[..., 2 * len(self._free) :]
        return s

    def _mismatch(self, x: RealArray, s: ComplexArray, target: RealArray, slack: RealArray) -> RealArray:
        v = self._voltages(x)
        mismatch = np.empty_like(x)
        current = self._voltages(mismatch)
        current[:] = v @ self._y.T
        current[:, self._fed] += np.outer(slack, self._y_slack[self._fed])
        current -= np.conj(self._injections(x, s) / v)
        mismatch[:, 2 * len(self._free) :] = np.abs(v[:, self._regulated]) - target
        return mismatch

    def _jacobian(self, x: RealArray, s: ComplexArray) -> RealArray:
        v, held, size = self._voltages(x), self._regulated, 2 * len(self._free)
        extra = size + np.arange(len(held))
        by_conjugate = np.diag(np.conj(self._injections(x, s) / v**2))
        current = np.zeros((len(v), len(x)), complex)
        current[:, 0:size:2] = self._y + by_conjugate
        current[:, 1:size:2] = 1j * (self._y - by_conjugate)
        current[held, extra] = 1j / v[held].conj()
        jacobian = np.zeros((len(x), len(x)))
        jacobian[0:size:2], jacobian[1:size:2] = current.real, current.imag
        direction = v[held] / np.abs(v[held])
        jacobian[extra, 2 * held], jacobian[extra, 2 * held + 1] = direction.real, direction.imag
        return jacobian


def _with_three_wire_loads(grid: Grid) -> ComplexArray:
    """Y, with the loads of each unearthed section sharing a star point, through which their imbalance returns."""
    y = grid.admittance
    if not grid.unearthed:
        return y
    complete = np.array([len(grid.bus(bus).phases) == 3 for bus, _ in grid.nodes])
    loaded = np.array([grid.kind(bus) != "junction" for bus, _ in grid.nodes])
    for section in grid.unearthed:
        star = section & complete
        if (star & loaded).any():
            star &= loaded
        y = y + np.outer(star, star) * np.abs(y.diagonal()[star]).mean()
    return y
