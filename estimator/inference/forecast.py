"""What a set of meters will be able to tell, before any sample exists: the Cramér-Rao bound of an assumed grid.

See Kay, Fundamentals of Statistical Signal Processing: Estimation Theory (1993).
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from estimator.arrays import ComplexArray
from estimator.fit.covariance import matrix_variance
from estimator.fit.gains import declared_classes
from estimator.fit.solver import Fit
from estimator.inference.lines import DETERMINED, relative_spread, uninformed
from estimator.inference.series import series_estimates
from estimator.measurement.equations import Equations
from estimator.measurement.frames import Availability
from estimator.measurement.noise import Spectrum
from estimator.measurement.statistics import Band, Level, Statistics
from estimator.network.branches import series_branches, shunt_branches
from estimator.network.components import Meter, NetworkError
from estimator.network.declaration import Network
from estimator.network.layout import Layout, Link
from estimator.network.model import Model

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
    id: str = ""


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
        ties = _loop_closers(layout) if open_lines is None else _declared_links(layout, open_lines)
        self.open_lines = tuple(layout.names(link) for link in layout.declared if link in ties)
        closed = [link for link in layout.declared if link not in ties]
        _require_connected(layout, closed)
        records = [
            z.diagonal().mean() for z in map(network.recorded_impedance, layout.declared.values()) if z is not None
        ]
        typical = complex(
            1 / (np.median(np.real(records)) + 1j * np.median(np.imag(records)) if records else _ASSUMED_IMPEDANCE)
        )
        self._closed, self._typical = closed, typical
        self._voltages = np.sqrt(samples) * _moments(self._model(network), spread, loads)

    def forecast(self) -> Forecast:
        return self._with(self.network)

    def additions(self) -> Iterator[tuple[str, Forecast]]:
        """The forecast with a meter on the voltage and the injection of each bus that lacks one."""
        network = self.network
        voltage, injection = network.metered.reshape(2, -1)
        for index in np.unique(network.node_bus[~(voltage & (injection | network.junction))]).tolist():
            bus = network.buses[index]
            if network.meters is None:
                buses = [replace(other, meter="both") if other is bus else other for other in network.buses]
                yield bus.id, self._with(replace(network, buses=buses))
            else:
                unused_id = max((meter.id for meter in network.meters), key=len) + "+"
                yield bus.id, self._with(replace(network, meters=[*network.meters, Meter(unused_id, bus.id)]))

    def _model(self, network: Network) -> Model:
        layout = Layout(network)
        branches = series_branches(layout, self._closed, self._typical) + shunt_branches(layout, self._typical)
        return Model.of(layout, branches, self._typical).with_gain_class(np.nan_to_num(declared_classes(network)))

    def _with(self, network: Network) -> Forecast:
        model = self._model(network)
        known = model.layout.informative
        availability = Availability(known, np.zeros_like(known))
        rows = np.ascontiguousarray(self._voltages @ Equations(model, 0, availability).response.T * known)
        mean, moments = rows[0] / np.sqrt(self._samples), Level.of(rows, np.ones(len(rows)))
        share = len(rows) / self._samples
        level = Level(mean, moments.power * share, moments.pseudo_power * share)
        fit = Fit(model, Spectrum.declared(network), [Statistics((Band(rows, self._samples),), level, availability, 0)])
        spreads, blank = relative_spread(fit), uninformed(fit)
        lines = tuple(
            LineForecast(
                *model.layout.names(link),
                bool(not blank[b] and spreads[b] < DETERMINED),
                None if blank[b] else float(spreads[b]),
                model.layout.line_id(link),
            )
            for link, b in model.active(0).items()
        )
        series = tuple(
            (run.buses, float(np.linalg.norm([run.z.real_std, run.z.imag_std]) / np.linalg.norm(run.z.value)))
            for run in series_estimates(fit, 0)
        )
        variance = matrix_variance(model, fit.reported_covariance, model.closed[0])
        error = np.sqrt(variance) / np.linalg.norm(model.admittance(0))
        return Forecast(lines, series, None if any(line.relative_std is None for line in lines) else float(error))


def _moments(model: Model, spread: float, loads: Mapping[str, complex] | None) -> ComplexArray:
    """Node voltages with the moments of one sample: the mean, and one standard deviation of each thing that varies."""
    network, n = model.layout.network, model.layout.n
    impedance, flat = model.impedance(0), network.flat_voltage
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
    voltages = currents @ impedance.T
    voltages[0] += flat
    voltages[-1] += _SLACK_SPREAD * flat
    return np.asarray(voltages)


def _loop_closers(layout: Layout) -> set[Link]:
    joined = DisjointSet(range(len(layout.network.buses)))
    ties = {link.buses for link in layout.declared if not link.circuit and not joined.merge(*link.buses)}
    return {link for link in layout.declared if link.buses in ties}


def _declared_links(layout: Layout, lines: Collection[tuple[str, str]]) -> set[Link]:
    ends = {link: frozenset(layout.names(link)) for link in layout.declared}
    for a, b in lines:
        if frozenset((a, b)) not in ends.values():
            raise NetworkError(f'there is no declared line "{a}"–"{b}" to take as open')
    opened = set(map(frozenset, lines))
    return {link for link in ends if ends[link] in opened}


def _require_connected(layout: Layout, closed: list[Link]) -> None:
    joined = DisjointSet(range(len(layout.network.buses)))
    for link in closed:
        joined.merge(*link.buses)
    for index, bus in enumerate(layout.network.buses):
        if not joined.connected(index, layout.slack):
            raise NetworkError(f'no closed lines lead from the slack to bus "{bus.id}"')
