"""The state of the feeder at one time: weighted least-squares state estimation, in the space of the channels.

The slack's voltages, each load and each parameter's error have Gaussian priors, and the readings are linear in them.
Draws from the posterior, by Matheron's rule, carry its uncertainty to anything that the circuit can be solved for.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.measurement.noise import BandNoise, step_errors
from estimator.modelled.feeder import Feeder, Response, real_rows
from estimator.modelled.fit import Posterior
from estimator.modelled.gaussian import Gaussian, meter_covariance, on_each
from estimator.modelled.noise import LOAD_TOLERANCE

# Standard deviations of the slack's voltages, together and apart, and of the angle that samples are turned by.
_SOURCE_TOLERANCE, _SOURCE_UNBALANCE, _FRAME_TOLERANCE = 0.1, 0.02, 0.3
# Loads are also far from their typical size together: all of them, and those of one family.
_COMMON_TOLERANCE, _FAMILY_TOLERANCE = 0.6, 0.35
# A declared load's power factor is known better than its size, by this ratio.
ACROSS_A_LOAD = 0.35


class OperatingPoint:
    """The posterior, given the mean `readings` of the `known` channels, which have this `noise`."""

    def __init__(
        self, response: Response, posterior: Posterior, noise: BandNoise, readings: ComplexArray, known: BoolArray
    ) -> None:
        feeder, channels = response.feeder, response.feeder.layout.channels
        self.response, self.posterior, self._noise, self.known = response, posterior, noise, known
        self.readings, self.corrected = readings * known, readings * known * posterior.gains
        self._sources, self._patterns, self._across = _prior_patterns(feeder)
        of_loads = self._patterns @ response.to_loads
        self._free_rows = np.vstack([real_rows(self._sources @ response.to_source), real_rows(of_loads, self._across)])
        self._noise_covariance = meter_covariance(feeder, noise + step_errors(channels), self.corrected)
        self._free_covariance = self._free_rows.T @ self._free_rows + self._noise_covariance
        typical = feeder.source @ response.to_source + feeder.loads.typical @ response.to_loads
        # The parameters act on the currents that flow, which are found first as if the parameters were certain.
        first = Gaussian(self._free_covariance + _rough_model_covariance(feeder, self.corrected), known)
        amounts = self._free_rows @ first.solve((self.corrected - typical)[None].view(float))[0]
        self._first_solution = response.reduction.solve(self._excitation(amounts[:, None]))[:, 0]
        physical = feeder.parameters.physical
        self.sensitivity = response.sensitivity(self.readings, self._first_solution)[:physical]
        self._unsolved = (posterior.values - response.values)[:physical]
        self._unsolved[: len(channels)] = 0
        self._parameter_rows = posterior.factor.whiten(real_rows(self.sensitivity))
        self.residual: ComplexArray = self.corrected - typical - self._unsolved @ self.sensitivity
        self.gaussian = Gaussian(self._free_covariance + self._parameter_rows.T @ self._parameter_rows, known)

    def under(self, response: Response) -> "OperatingPoint":
        """The same readings, if the feeder were in another state."""
        return OperatingPoint(response, self.posterior, self._noise, self.readings, self.known)

    @cached_property
    def cost(self) -> float:
        return float(np.square(self.gaussian.whiten_one(self.residual)).sum())

    @cached_property
    def excitation(self) -> ComplexArray:
        """The circuit's likeliest right-hand side."""
        return self._posterior_excitation(np.zeros((len(self._rows), 1)), self.residual[None].view(float))[:, 0]

    @cached_property
    def solution(self) -> ComplexArray:
        return self.response.reduction.solve(self.excitation)

    def draws(self, count: int) -> ComplexArray:
        """Shape (unknowns, count): right-hand sides from the posterior. They are the same for the same readings."""
        random = np.random.default_rng(0)
        amounts = random.standard_normal((len(self._rows), count))
        noise = (
            random.standard_normal((count, len(self._noise_covariance))) @ np.linalg.cholesky(self._noise_covariance).T
        )
        return self._posterior_excitation(amounts, self.residual.view(float) - amounts.T @ self._rows - noise)

    @cached_property
    def _rows(self) -> RealArray:
        return np.vstack([self._free_rows, self._parameter_rows])

    def _posterior_excitation(self, amounts: RealArray, surprise: RealArray) -> ComplexArray:
        amounts = amounts + self._rows @ self.gaussian.solve(surprise).T
        free, of_parameters = np.split(amounts, [len(self._free_rows)])
        response, parameters = self.response, self.response.feeder.parameters
        errors = self._unsolved[:, None] + _as_complex(self.posterior.factor.unwhiten(of_parameters))
        signals = np.concatenate([np.zeros(parameters.channels), response.probes @ self._first_solution])
        of_terms = signals[parameters.signal_port, None] * (parameters.terms[:, : parameters.physical] @ errors)
        at_ports = np.zeros((len(signals), amounts.shape[1]), complex)
        np.add.at(at_ports, parameters.signature_port, of_terms)
        forced = parameters.levers(response.switching).T @ at_ports[parameters.channels :]
        return np.asarray(self._excitation(free) + forced)

    def _excitation(self, amounts: RealArray) -> ComplexArray:
        feeder = self.response.feeder
        of_source, of_loads = np.split(amounts, [2 * len(self._sources)])
        source = feeder.source[:, None] + self._sources.T @ _as_complex(of_source)
        moved = self._patterns.T @ (of_loads[::2] + 1j * self._across[:, None] * of_loads[1::2])
        return feeder.excitation(source, feeder.loads.typical[:, None] + moved)


def _prior_patterns(feeder: Feeder) -> tuple[ComplexArray, csr_array, RealArray]:
    """Rows of the slack's voltages and of the loads' amplitudes, and each load pattern's spread across itself."""
    loads = feeder.loads
    together = np.hypot(_SOURCE_TOLERANCE, _FRAME_TOLERANCE) * feeder.source
    sources = np.vstack([together, _SOURCE_UNBALANCE * np.diag(feeder.source)])
    families = csr_array(
        (loads.typical, (loads.family, np.arange(len(loads)))), (loads.family.max(initial=0) + 1, len(loads))
    )
    own, common = diags_array(np.full(len(loads), LOAD_TOLERANCE)), csr_array(loads.typical[None])
    patterns = csr_array(vstack([own, _FAMILY_TOLERANCE * families, _COMMON_TOLERANCE * common]))
    across = np.full(patterns.shape[0], ACROSS_A_LOAD)
    across[: len(loads)][loads.typical == 0] = 1
    return sources, patterns, across


def _rough_model_covariance(feeder: Feeder, readings: ComplexArray) -> RealArray:
    """About what errors of the records and the gains do to the channels."""
    return on_each(np.where(feeder.layout.channels.is_voltage, 0.02, 0.01) * np.abs(readings))


def _as_complex(amounts: RealArray) -> ComplexArray:
    return np.asarray(amounts[::2] + 1j * amounts[1::2])
