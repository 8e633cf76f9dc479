"""The conditions that true readings obey when some loads are unmetered: the voltages, given the measured currents.

What the current meters see of the loads is left free, as the slack's voltages are, so nothing is inferred from how
large or how independent the loads seem to be. The prior only says how a measured current is shared among the loads
that draw it, and the rest of their movement is noise: a conditional likelihood (Andersen, 1970). With every load
metered nothing is left over, and these are the plain conditions of a Gauss-Helmert model.
"""

from functools import cached_property

import numpy as np

from estimator.arrays import BoolArray, ComplexArray
from estimator.measurement.noise import LoadNoise
from estimator.modelled.feeder import Response

# A pattern of loads is left free if it moves the currents by this share of what they carry.
_SEEN = 1e-3
_RANK_TOLERANCE = 1e-7
# What a device's loads do is kept down to this share of its strongest pattern, and above rounding.
_WEAKEST_PATTERN, _ROUNDING = 3e-3, 1e-9


class LoadedEquations:
    """For a row z of readings times their `gains`, z @ `inference` is the amplitudes of the free sources.

    In the `mean` level the loads are near their typical sizes together. Otherwise they move independently.
    """

    def __init__(self, response: Response, known: BoolArray, gains: ComplexArray, *, mean: bool) -> None:
        feeder, channels = response.feeder, response.feeder.layout.channels
        self.response, self.layout, self.gains = response, feeder.layout, gains
        together = 2.0 * mean * feeder.loads.typical
        moving = np.vstack([response.to_loads, together @ response.to_loads]) * known
        carried = np.abs(feeder.source @ response.to_source) + np.abs(feeder.loads.typical @ response.to_loads)
        scale = np.where(channels.is_voltage, 1, carried + np.linalg.norm(response.to_loads, axis=0))
        scale = np.maximum(scale, _SEEN * scale[~channels.is_voltage].max(initial=_ROUNDING) * ~channels.is_voltage)

        patterns, strengths, _ = np.linalg.svd((moving / scale)[:, ~channels.is_voltage], full_matrices=False)
        patterns = patterns[:, strengths > _SEEN]
        seen = patterns.conj().T @ moving
        self._amplitudes = patterns[:-1].conj() + np.outer(together, patterns[-1].conj())
        self._unseen, self._scale = (moving - patterns @ seen)[:-1], scale

        free = (np.vstack([response.to_source, seen]) / scale)[:, known]
        sizes = np.maximum(np.linalg.norm(free, axis=1, keepdims=True), _RANK_TOLERANCE)
        left, values, right = np.linalg.svd(free / sizes)
        rank = int((values > _RANK_TOLERANCE).sum())
        self.conditions = np.zeros((len(channels), known.sum() - rank), complex)
        self.conditions[known] = right[rank:].conj().T / scale[known, None]
        self.inference = np.zeros((len(channels), len(free)), complex)
        inverse = (right[:rank].conj().T / values[:rank]) @ left[:, :rank].conj().T
        self.inference[known] = inverse / sizes.T / scale[known, None]
        self.exact: ComplexArray = self.conditions[:0]
        self.loads: LoadNoise | None = self._load_noise()

    @cached_property
    def solutions(self) -> ComplexArray:
        """Shape (unknowns, free sources): the circuit's solution for a unit of each."""
        feeder, slack = self.response.feeder, len(self.response.to_source)
        source = np.eye(slack, self.inference.shape[1], dtype=complex)
        amplitudes = np.hstack([np.zeros((len(feeder.loads), slack)), self._amplitudes])
        return self.response.reduction.solve(feeder.excitation(source, amplitudes))

    @cached_property
    def port_signals(self) -> ComplexArray:
        """Shape (channels, ports): z @ this is each port's signal."""
        return np.asarray(self.inference @ (self.response.probes @ self.solutions).T)

    def _load_noise(self) -> LoadNoise:
        of_source, rows, devices = self.response.feeder.loads.device, [self._unseen[:0]], list[int]()
        for device in np.unique(of_source[np.abs(self._unseen / self._scale).max(axis=1) > _ROUNDING]):
            # Loads may be thousands, and the triangular factor has the same singular values and right vectors.
            triangle = np.linalg.qr(self._unseen[of_source == device] / self._scale, mode="r")
            _, values, right = np.linalg.svd(triangle, full_matrices=False)
            kept = values > max(_WEAKEST_PATTERN * values[0], _ROUNDING)
            patterns = values[kept, None] * right[kept] * self._scale / np.sqrt(2)
            rows += [patterns, 1j * patterns]
            devices += [device] * 2 * len(patterns)
        return LoadNoise(np.vstack(rows), np.array(devices, np.intp))
