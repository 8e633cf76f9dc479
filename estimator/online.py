"""The estimator as its users see it: samples in, answers out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.fit.information import SampleInformation
from estimator.learner import Learner, Settings
from estimator.learner import Method as Method
from estimator.lines import LineLearner
from estimator.modelled.learner import ModelLearner
from estimator.network.components import NetworkError
from estimator.network.correspondence import Correspondence
from estimator.network.declaration import Network
from estimator.results import Estimate, Event, Information, OperatingPoint

FALSE_ALARM_RATE = 1e-9
DEFAULT_FORGETTING = {"ml": 1.0, "rls": 0.8}
# No phasor in per unit comes near this, and the squares of those that do would overflow.
_LARGEST_PHASOR = 1e12


def conflict(old: Network, old_method: Method, new: Network, new_method: Method) -> str | None:
    """Why what was learnt under one declaration is of no use under another, or None if it carries over."""
    same = Correspondence(old, new)
    if len(same.buses) < 2:
        gone = next(bus.id for bus in old.buses if bus.id not in same.buses)
        return f'no two buses stay as they were; bus "{gone}", for one, is gone or has other phases'
    if not old.channels.is_voltage[list(same.channels)].any():
        gone = next(channel.meter.bus for channel in old.channels if channel.metered)
        return f'no meter reads a voltage as before; that at bus "{gone}", for one, is gone or has changed'
    if (old_method, new_method) == ("ml", "rls"):
        return 'method "rls" needs every past sample with equal weight, and "ml" has not kept them so'
    if _is_modelled(old, old_method) and not _is_modelled(new, new_method):
        return "it was learnt as corrections to a model, and has no equipment, switches or unmetered loads any more"
    return None


class Estimator:
    """Learns the admittance matrix of a `network` from phasors in per unit, with currents positive into the network.

    `forgetting` is λ in (0, 1]: by default 1 under `ml` and 0.8 under `rls`. `false_alarm_rate` is the chance, for each
    sample of an unchanged grid, that it is suspected.
    """

    def __init__(
        self,
        network: Network,
        *,
        method: Method = "ml",
        forgetting: float | None = None,
        false_alarm_rate: float = FALSE_ALARM_RATE,
    ) -> None:
        self.network, self.method = network, method
        self.forgetting = _checked(network, method, forgetting, false_alarm_rate)
        self.t: float | None = None
        self._handed = 0
        self._learner = _learner(network, Settings(method, self.forgetting, false_alarm_rate))

    @property
    def samples(self) -> int:
        """The samples taken in, outliers and suspects included."""
        return self._handed - self.incomplete

    @property
    def incomplete(self) -> int:
        """The samples that lacked channels and could not be used."""
        return self._learner.counts().incomplete

    @property
    def outliers(self) -> int:
        """The samples that were judged wrong, and left out of the maximum-likelihood fit."""
        return self._learner.counts().outliers

    @property
    def repeats(self) -> int:
        """The samples that repeated earlier ones. They are tested for changes, but add nothing to the fit."""
        return self._learner.counts().repeats

    @property
    def suspects(self) -> int:
        """The samples that await judgement."""
        return self._learner.suspects

    def update(self, v: ArrayLike, i: ArrayLike, t: ArrayLike | None = None) -> list[Event]:
        """Take one sample, or one in each row with the oldest first, and return the events that they prove.

        `v` and `i` have a column for each node, or for each voltage and current of the network's `meters`.
        NaN marks a channel that was not measured. `t` is in seconds; without it, samples are one second apart.
        """
        voltages, currents, times = self._validated(v, i, t)
        if not len(times):
            return []
        self._handed, self.t = self._handed + len(times), float(times[-1])
        return self._learner.update(times, np.hstack([voltages, currents]))

    def backfill(self, v: ArrayLike, i: ArrayLike, t: ArrayLike, earlier: ArrayLike | None = None) -> None:
        """Take samples that are older than the newest, in any order. They count in the estimate, and prove no event.

        A row that completes an instant may hold its earlier readings again. `earlier` has a column for each of `v` and
        then of `i`, and marks the channels that were given for that instant before, so that none counts twice.
        """
        voltages, currents, times = self._validated(v, i, t, in_order=False)
        readings = np.hstack([voltages, currents])
        given: BoolArray = np.zeros(readings.shape, bool) if earlier is None else np.array(earlier, bool, ndmin=2)
        if given.shape != readings.shape:
            raise ValueError(f"earlier needs the shape {readings.shape} of v and i side by side, not {given.shape}")
        if not len(times):
            return
        now = self.t = float(times.max()) if self.t is None else self.t
        self._handed += int((~given.any(axis=1)).sum())
        self._learner.backfill(now, times, readings, given)

    def estimate(self) -> Estimate:
        """The grid as the samples so far show it. Asking changes nothing."""
        return self._learner.estimate()

    def information(self) -> Information:
        """The parameter vector x̂ and the information matrix Z⁻¹."""
        return self._learner.information()

    def operating_point(self) -> OperatingPoint | None:
        """The newest sample that passed, turned so that the slack's angle is nominal."""
        return self._learner.operating_point()

    def voltage_factor(self) -> ComplexArray:
        """F with FᴴF = Σ λ^age v vᴴ and the paper's prior, on which the paper's design problem depends."""
        return self._learner.voltage_factor()

    def sample_information(self) -> SampleInformation | None:
        """Under `ml`, what one more sample would add to log det Z⁻¹, as a function of its voltages."""
        return self._learner.sample_information()

    def reconfigure(
        self,
        network: Network,
        *,
        method: Method | None = None,
        forgetting: float | None = None,
        false_alarm_rate: float = FALSE_ALARM_RATE,
    ) -> None:
        """Change the declaration or the settings, and keep what was learnt. `conflict` says when that cannot be."""
        method = method or self.method
        if reason := conflict(self.network, self.method, network, method):
            raise ValueError(f"what was learnt cannot be kept: {reason}")
        self.forgetting, self.method = _checked(network, method, forgetting, false_alarm_rate), method
        settings, learner = Settings(method, self.forgetting, false_alarm_rate), self._learner
        if isinstance(learner, LineLearner) and _is_modelled(network, method):
            edit = Correspondence(self.network, network)
            self._learner = ModelLearner.succeeding(learner.estimate(), learner.counts(), edit, settings)
        else:
            learner.reconfigure(network, settings)
        self.network = network

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """What was learnt, as plain arrays of bounded size. The declaration and settings are not among them."""
        counts = np.array([self._handed, self._learner.dropped], np.int64)
        return self._learner.to_arrays() | {"counts": counts, "t": np.array([] if self.t is None else [self.t], float)}

    @classmethod
    def from_arrays(
        cls,
        arrays: Mapping[str, NDArray[Any]],
        network: Network,
        *,
        method: Method = "ml",
        forgetting: float | None = None,
        false_alarm_rate: float = FALSE_ALARM_RATE,
    ) -> "Estimator":
        """The estimator that gave these arrays, which had this declaration."""
        estimator = cls(network, method=method, forgetting=forgetting, false_alarm_rate=false_alarm_rate)
        estimator._learner.load_arrays(arrays)
        estimator._handed, estimator._learner.dropped = arrays["counts"].tolist()
        estimator.t = next(iter(arrays["t"].tolist()), None)
        return estimator

    def _validated(
        self, v: ArrayLike, i: ArrayLike, t: ArrayLike | None, *, in_order: bool = True
    ) -> tuple[ComplexArray, ComplexArray, RealArray]:
        voltages, currents = np.atleast_2d(np.asarray(v, complex), np.asarray(i, complex))
        channels, count = self.network.channels, len(voltages)
        if (voltages.shape, currents.shape) != ((count, channels.voltage_count), (count, channels.current_count)):
            sizes = " and ".join(map(str, dict.fromkeys([channels.voltage_count, channels.current_count])))
            raise ValueError(
                f"v and i need {sizes} values a sample, but have shapes {voltages.shape} and {currents.shape}"
            )
        times = (
            (-1 if self.t is None else self.t) + np.arange(1.0, count + 1) if t is None else np.array(t, float, ndmin=1)
        )
        if times.shape != (count,) or not np.isfinite(times).all():
            raise ValueError(f"t needs one finite time for each of the {count} samples")
        if in_order and (np.diff(times) < 0).any():
            raise ValueError(
                f"samples must be in order of time, but sample {int(np.argmax(np.diff(times) < 0)) + 1} goes back"
            )
        return _representable(voltages), _representable(currents), times


def _representable(phasors: ComplexArray) -> ComplexArray:
    """With absurdly large values, infinity among them, taken as not measured."""
    absurd = np.abs(phasors) > _LARGEST_PHASOR
    return np.where(absurd, np.nan, phasors) if absurd.any() else phasors


def _checked(network: Network, method: Method, forgetting: float | None, false_alarm_rate: float) -> float:
    """The forgetting factor to use, if the settings are usable."""
    if method not in DEFAULT_FORGETTING:
        raise ValueError(f'the method must be "ml" or "rls", not {method!r}')
    if forgetting is not None and not 0 < forgetting <= 1:
        raise ValueError(f"the forgetting factor must be in (0, 1], not {forgetting}")
    if not 0 < false_alarm_rate < 1:
        raise ValueError(f"the false-alarm rate must be between 0 and 1, not {false_alarm_rate}")
    if method == "rls":
        network.require_every_meter('method "rls"', 'use "method": "ml" with declared "lines"')
        if any(line.connection for line in network.lines or ()):
            raise NetworkError('method "rls" knows no transformer with a "connection"; use "method": "ml"')
    return DEFAULT_FORGETTING[method] if forgetting is None else forgetting


def _is_modelled(network: Network, method: Method) -> bool:
    return network.modelled and method == "ml"


def _learner(network: Network, settings: Settings) -> Learner:
    return (ModelLearner if _is_modelled(network, settings.method) else LineLearner)(network, settings)
