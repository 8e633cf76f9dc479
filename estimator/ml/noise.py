"""The meters' noise, channel by channel."""

from dataclasses import dataclass, replace

import numpy as np

from estimator.arrays import ComplexArray, RealArray
from estimator.ml.evidence import Evidence
from estimator.network import Network

MAGNITUDE, ANGLE, ABSOLUTE = range(3)
# Meters may be declared exact, but no arithmetic is.
_FLOOR = 1e-9


@dataclass(frozen=True, eq=False)
class ChannelNoise:
    """Variances of shape (3, 2n): relative on the magnitude, in radians on the angle, absolute on each part."""

    variance: RealArray

    @classmethod
    def declared(cls, network: Network) -> "ChannelNoise":
        meters = [network.buses[bus].noise or network.noise for bus in network.node_bus]
        voltages = [(meter.v_mag, np.radians(meter.v_deg), meter.v_abs) for meter in meters]
        currents = [(meter.i_mag, np.radians(meter.i_deg), meter.i_abs) for meter in meters]
        variance = np.array(voltages + currents).T ** 2
        variance[ABSOLUTE] += _FLOOR**2
        return cls(variance)

    def scaled(self, factor: RealArray | float) -> "ChannelNoise":
        return replace(self, variance=self.variance * factor)

    def axes(self, evidence: Evidence) -> tuple[ComplexArray, RealArray]:
        """Each channel's two principal directions of noise, shape (2, 2n), and the variance along them that each
        kind of noise contributes, shape (3, 2, 2n). Both are averaged over the samples."""
        along = np.exp(0.5j * np.angle(evidence.pseudo_power))
        aligned = np.minimum(np.abs(evidence.pseudo_power), evidence.power)
        spread = np.array([evidence.power + aligned, evidence.power - aligned]) / 2
        # A junction's current and a dead node's voltage are exactly zero, and come from no meter.
        metered = np.broadcast_to(evidence.power > 0, spread.shape)
        return np.array([along, 1j * along]), self.variance[:, None] * np.array([spread, spread[::-1], metered])

    def roots(self, evidence: Evidence) -> ComplexArray:
        """Shape (2, 2n): a channel's noise is its two roots, each times a standard normal number."""
        directions, variances = self.axes(evidence)
        return np.asarray(directions * np.sqrt(variances.sum(axis=0) + _FLOOR**2))
