"""What a set of meters will be able to tell, before any sample exists: the Cramér-Rao bound of an assumed grid."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from estimator.arrays import BoolArray, ComplexArray
from estimator.ml.evidence import Evidence
from estimator.ml.fit import Fit
from estimator.ml.lines import DETERMINED, relative_spread, uninformed
from estimator.ml.model import Layout, Model, Pair
from estimator.ml.noise import ChannelNoise
from estimator.ml.series import series_estimates
from estimator.ml.uncertainty import matrix_variance
from estimator.network import Network, NetworkError

ASSUMED_DROP = 0.04
_ASSUMED_IMPEDANCE = 0.02 + 0.02j
_POWER_FACTOR = 0.9
_SLACK_SPREAD = 0.002


@dataclass(frozen=True)
class LineForecast:
    """`relative_std` is that of the impedance. It is None if the meters say next to nothing about this line alone."""

    from_bus: str
    to_bus: str
    identified: bool
    relative_std: float | None


@dataclass(frozen=True)
class Forecast:
    """`series` are runs of buses whose lines show only their sum, each with that sum's relative standard deviation.

    `expected_error` is the RMS of ‖Ŷ − Y‖ / ‖Y‖, or None if some line stays unknown.
    """

    lines: tuple[LineForecast, ...]
    series: tuple[tuple[tuple[str, ...], float], ...]
    expected_error: float | None

    @property
    def identified(self) -> int:
        return sum(line.identified for line in self.lines)

    @property
    def typical_std(self) -> float:
        """The geometric mean over the lines, in which an unknown one counts as 100 %."""
        return float(np.exp(np.mean([np.log(min(line.relative_std or 1, 1)) for line in self.lines])))


class Survey:
    """A declared feeder under assumed conditions.

    `open_lines` are the ties; by default, each line that would close a loop of those declared before it. A line
    with no record is given the median of the records. `loads` are each bus's consumption in per unit, summed over
    its nodes; by default they are equal, and make the worst voltage drop `ASSUMED_DROP`. Each load's p and q vary
    independently, by the relative standard deviation `spread`.
    """

    def __init__(
        self,
        network: Network,
        samples: int,
        *,
        spread: float = 0.2,
        loads: Mapping[str, complex] | None = None,
        open_lines: Collection[tuple[str, str]] | None = None,
    ) -> None:
        if network.blind:
            raise NetworkError('a forecast needs the "lines"; a feeder without them needs a meter at every bus')
        self.network, self._samples, layout = network, samples, Layout(network)
        ties = _loop_closers(layout) if open_lines is None else _declared_pairs(layout, open_lines)
        self.open_lines = tuple(layout.names(pair) for pair in layout.declared if pair in ties)
        closed = [pair for pair in layout.declared if pair not in ties]
        _require_connected(layout, closed)
        records = [
            z.diagonal().mean() for z in map(network.recorded_impedance, layout.declared.values()) if z is not None
        ]
        typical = complex(
            1 / (np.median(np.real(records)) + 1j * np.median(np.imag(records)) if records else _ASSUMED_IMPEDANCE)
        )
        self._model = Model.of(layout, layout.lines(closed, typical) + layout.shunts(abs(typical)), typical)
        self._rows = np.sqrt(samples) * _moments(self._model, spread, loads)

    def forecast(self) -> Forecast:
        return self._with(self.network.metered)

    def additions(self) -> Iterator[tuple[str, Forecast]]:
        """The forecast with a full meter at each bus that lacks one."""
        known, owner = self._known(self.network.metered), np.tile(self.network.node_bus, 2)
        for bus in np.unique(owner[~known]).tolist():
            yield self.network.buses[bus].id, self._with(self.network.metered | (owner == bus))

    def _known(self, metered: BoolArray) -> BoolArray:
        return np.asarray(metered | np.concatenate([np.zeros_like(self.network.junction), self.network.junction]))

    def _with(self, metered: BoolArray) -> Forecast:
        model, known = self._model, self._known(metered)
        fit = Fit(model, ChannelNoise.declared(self.network), [Evidence(self._rows * known, self._samples, known, 0)])
        spreads, blank = relative_spread(fit), uninformed(fit)
        lines = tuple(
            LineForecast(
                *model.layout.names(pair),
                bool(not blank[b] and spreads[b] < DETERMINED),
                None if blank[b] else float(spreads[b]),
            )
            for pair, b in model.active(0).items()
        )
        series = tuple(
            (run.buses, float(np.linalg.norm([run.z.real_std, run.z.imag_std]) / np.linalg.norm(run.z.value)))
            for run in series_estimates(fit, 0)
        )
        error = np.sqrt(matrix_variance(model, fit.honest_covariance, model.closed[0])) / np.linalg.norm(
            model.admittance(0)
        )
        return Forecast(lines, series, None if any(line.relative_std is None for line in lines) else float(error))


def _moments(model: Model, spread: float, loads: Mapping[str, complex] | None) -> ComplexArray:
    """Rows with the second moments of one sample: the mean, and one standard deviation of each source of variation."""
    network, n = model.layout.network, model.layout.n
    impedance, flat = model.impedance(0)[:n, :n], network.flat_voltage
    consuming = ~network.junction & ~np.isin(np.arange(n), network.slack_nodes)
    if loads is None:
        power = consuming * np.exp(1j * np.arccos(_POWER_FACTOR))
        power *= ASSUMED_DROP / max(np.abs(impedance @ np.conj(power / flat)).max(), 1e-12)
    else:
        if strangers := set(loads) - set(network.bus_index):
            raise NetworkError(f'there is a load for bus "{min(strangers)}", which is not declared')
        power = consuming * np.array(
            [loads.get(bus, 0) / len(network.bus_nodes(bus)) for bus, _ in network.nodes], complex
        )
    v = flat - impedance @ np.conj(power / flat)
    if (drop := np.abs(v - flat).max()) > 0.5:
        raise NetworkError(
            f"these loads would move a voltage by {drop:.0%}, which no feeder survives; check their units"
        )
    changes = np.vstack(
        [power, spread * np.diag(power.real), 1j * spread * np.diag(power.imag), -_SLACK_SPREAD * power]
    )
    currents = -np.conj(changes / v)
    voltages = currents @ impedance
    voltages[0] += flat
    voltages[-1] += _SLACK_SPREAD * flat
    return np.hstack([voltages, voltages @ model.admittance(0) * ~network.junction])


def _loop_closers(layout: Layout) -> set[Pair]:
    joined = DisjointSet(range(len(layout.network.buses)))
    return {pair for pair in layout.declared if not joined.merge(*pair)}


def _declared_pairs(layout: Layout, lines: Collection[tuple[str, str]]) -> set[Pair]:
    by_name = {frozenset(layout.names(pair)): pair for pair in layout.declared}
    for a, b in lines:
        if frozenset((a, b)) not in by_name:
            raise NetworkError(f'there is no declared line "{a}"–"{b}" to take as open')
    return {by_name[frozenset(ends)] for ends in lines}


def _require_connected(layout: Layout, closed: list[Pair]) -> None:
    joined = DisjointSet(range(len(layout.network.buses)))
    for pair in closed:
        joined.merge(*pair)
    for index, bus in enumerate(layout.network.buses):
        if not joined.connected(index, layout.slack):
            raise NetworkError(f'no closed lines lead from the slack to bus "{bus.id}"')
