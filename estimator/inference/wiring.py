"""Meters that are wired or scaled wrongly, found from Kirchhoff's current law and nominal voltages, with no model.

This is the plausibility check that comes before state estimation (Abur and Expósito).
"""

import numpy as np

from estimator.arrays import ComplexArray, IntArray
from estimator.fit.gains import USUAL_CLASS
from estimator.measurement.nodal import Nodal
from estimator.measurement.noise import BandNoise, NoiseSources
from estimator.measurement.statistics import Statistics
from estimator.network.components import Meter
from estimator.network.layout import Layout
from estimator.results import Problem

_MOST_FAULTS = 6
# An explanation must leave no more than this share of the imbalance's energy, unless what it leaves is noise.
_UNEXPLAINED = 0.02
_SMALLEST_GAIN_ERROR = 0.05
_PLAUSIBLE_VOLTAGE = (0.5, 1.5)
_PLAUSIBLE_DEGREES = 20
_SCALE_ADVICE = 'check its unit, "base_kv", and that it is measured line to neutral'


def wiring_problems(layout: Layout, statistics: Statistics) -> list[Problem]:
    problems = _voltage_problems(layout, statistics)
    # A wrong base voltage puts the currents on a wrong base too, and they are not to blame for it.
    if any(problem.code == "voltage_scale" for problem in problems):
        return problems
    return problems + _current_problems(layout, statistics)


def scale_problems(layout: Layout, statistics: Statistics) -> list[Problem]:
    """A wrong base for the whole feeder. The samples still fit, but the impedances are wrong by the same factor."""
    voltages = np.sqrt(statistics.level.power[layout.channels.is_voltage])
    usual = float(np.median(voltages[voltages > 0]))
    if _PLAUSIBLE_VOLTAGE[0] < usual < _PLAUSIBLE_VOLTAGE[1]:
        return []
    return [Problem("voltage_scale", f"the feeder's voltage is near {usual:.3g} pu; {_SCALE_ADVICE}")]


def currents_are_unbalanced(layout: Layout, statistics: Statistics, accuracy_class: float = 0) -> bool:
    """Whether the injections fail to sum to zero by more than noise and transformers of this class explain."""
    nodal = Nodal(layout, statistics)
    if not _currents_must_balance(layout, nodal) or layout.network.structure == "symmetric":
        return False
    by_gains = (0.03 * accuracy_class) ** 2 * _energy(nodal.i)
    return _energy(_imbalance(layout, nodal.i)) > _noise_energy(layout, statistics) + by_gains


def imbalance_problems(layout: Layout, statistics: Statistics) -> list[Problem]:
    """Why the currents do not sum to zero, if no one meter is to blame."""
    if not currents_are_unbalanced(layout, statistics, layout.network.transformer_class or USUAL_CLASS):
        return []
    imbalance = _imbalance(layout, Nodal(layout, statistics).i)
    mean = np.outer(statistics.steady_weights, statistics.steady_weights @ imbalance)
    causes = ['shunts, such as cable charging or a capacitor bank, need "structure": "symmetric"']
    remedy = 'be declared with "meter": "none"' if layout.network.meters is None else "have a bus of its own"
    causes.insert(_energy(mean) > 0.9 * _energy(imbalance), f"a load with no meter must {remedy}")
    amount = np.sqrt(_energy(imbalance) / statistics.count)
    return [Problem("currents_unbalanced", f"the currents sum to {amount:.2g} pu, not zero: {'; '.join(causes)}")]


def _voltage_problems(layout: Layout, statistics: Statistics) -> list[Problem]:
    """Each voltage is held against its nominal size, and against the angle of the same phase at the other meters."""
    channels, found = layout.channels, {}
    live = np.flatnonzero(channels.is_voltage & (statistics.level.power > 0))
    relative = np.zeros(len(channels), complex)
    relative[live] = statistics.level.mean[live] / layout.nominal_reading[live]
    off_scale = (np.abs(relative) < _PLAUSIBLE_VOLTAGE[0]) | (np.abs(relative) > _PLAUSIBLE_VOLTAGE[1])
    if off_scale[live].all():
        return scale_problems(layout, statistics)
    live = live[np.argsort(layout.network.node_bus[channels.node[live]] != layout.slack, kind="stable")]
    for phase in layout.phases:
        columns = [column for column in live if channels[column].phase == phase]
        apart = np.abs(np.angle(relative[columns] * relative[columns, None].conj(), deg=True))
        usual = apart[np.argmin((apart > _PLAUSIBLE_DEGREES).sum(axis=1))] if columns else []
        for column, degrees, others in zip(columns, usual, apart, strict=True):
            meter = channels[column].meter
            if off_scale[column]:
                found[meter] = "voltage_scale", f"is {abs(relative[column]):.3g} pu; {_SCALE_ADVICE}"
            elif degrees > 160:
                found[meter] = "voltage_reversed", "is turned by 180°; its transformer's polarity is reversed"
            elif degrees > 80:
                cause = 'phases are swapped or mislabelled, or a transformer lacks its "connection"'
                found[meter] = "phases_swapped", f"is {degrees:.0f}° from the same phase elsewhere; {cause}"
            elif degrees > _PLAUSIBLE_DEGREES and (others <= _PLAUSIBLE_DEGREES).sum() == 1:
                cause = 'a delta-wye transformer needs its "connection", or else a clock is wrong'
                found[meter] = "phase_shift", f"is {degrees:.0f}° from every other bus; {cause}"
    return [blaming(layout, meter, code, "voltage", text) for meter, (code, text) in found.items()]


def blaming(layout: Layout, meter: Meter, code: str, quantity: str, text: str) -> Problem:
    """A problem with one meter's voltage or current. One that is named after its bus goes by that bus."""
    where = f'at bus "{meter.bus}"' if layout.network.meters is None else f'of meter "{meter.id}"'
    return Problem(code, f"the {quantity} {where}{'' if text.startswith(',') else ' '}{text}", meter.bus, meter.id)


def _current_problems(layout: Layout, statistics: Statistics) -> list[Problem]:
    """The currents of each phase sum to zero. Buses are given free gains, one at a time, until they do."""
    network, nodal = layout.network, Nodal(layout, statistics)
    if not _currents_must_balance(layout, nodal):
        return []
    # The steady part is left out, since a shunt explains it as well as any bus does.
    currents = _leftover(nodal.v[:, network.slack_nodes], nodal.i)
    imbalance = _imbalance(layout, currents)
    enough = max(_noise_energy(layout, statistics), 1e-4 * _energy(imbalance))
    nodes = [network.bus_nodes(bus.id) for bus in network.buses]
    chosen: list[int] = []
    left, others = imbalance, currents
    most = min(_MOST_FAULTS, max((len(nodes) - 1) // 2, 1), int(statistics.count / 4 / len(layout.phases)))
    while len(chosen) < most and _energy(left) > enough:
        chosen.append(
            min(set(range(len(nodes))) - set(chosen), key=lambda b: _energy(_leftover(others[:, nodes[b]], left)))
        )
        free = currents[:, np.concatenate([nodes[bus] for bus in chosen])]
        left, others = _leftover(free, imbalance), _leftover(free, currents)
    if not chosen or _energy(left) > max(enough, _UNEXPLAINED * _energy(imbalance)):
        return []
    inverse = np.linalg.pinv(free)
    excess = inverse @ imbalance
    spread = np.linalg.norm(inverse, axis=1) * np.sqrt(_energy(left) / statistics.count)
    problems, first = [], 0
    for bus in chosen:
        rows = slice(first, first := first + len(nodes[bus]))
        if (np.abs(excess[rows]).max(axis=1) > np.maximum(_SMALLEST_GAIN_ERROR, 8 * spread[rows])).any():
            problems.append(_name_gain(layout, nodes[bus], excess[rows]))
    return problems


def _name_gain(layout: Layout, nodes: IntArray, excess: ComplexArray) -> Problem:
    channels = layout.channels
    meter = channels[int(np.argmax(channels.is_injection & np.isin(channels.node, nodes)))].meter
    phases = [layout.network.nodes[node][1] for node in nodes]
    expected = np.eye(len(layout.phases))[[layout.phases.index(phase) for phase in phases]]
    gain = expected - excess
    strays = [p for p, row, own in zip(phases, gain, expected, strict=True) if np.abs(row).argmax() != own.argmax()]
    if strays:
        text = f"flows in another phase than {' and '.join(strays)}; phases are swapped or mislabelled"
        return blaming(layout, meter, "phases_swapped", "current", text)
    return wrong_current(layout, meter, phases, gain[expected > 0])


def wrong_current(layout: Layout, meter: Meter, phases: list[str], gains: ComplexArray) -> Problem:
    """The likely cause, if a meter's currents would have to be multiplied by these gains."""
    worst = int(np.abs(gains - 1).argmax())
    gain, which = gains[worst], f", phase {phases[worst]}, " if (np.abs(gains - 1) < 0.02).any() else ""
    if abs(gain + 1) < 0.15:
        remedy = (
            'the bus needs "current": "load"' if layout.network.meters is None else '"reversed" is declared wrongly'
        )
        text = f"{which}has the wrong sign; its transformer is reversed, or {remedy}"
        return blaming(layout, meter, "current_reversed", "current", text)
    text = f"needs a factor of {abs(gain):.3g} at {round(np.angle(gain, deg=True))}°; check its ratio"
    if abs(abs(np.log10(max(abs(gain), 1e-30))) - 3) < 0.1:
        small = abs(gain) > 1
        text = "is 1,000 times too " + ("small; kA are being sent as A" if small else "large; A are being sent as kA")
    return blaming(layout, meter, "current_scale", "current", which + text)


def _currents_must_balance(layout: Layout, nodal: Nodal) -> bool:
    """A transformer's windings mix the phases, so that behind one no phase's injections need sum to zero."""
    return bool(nodal.has_injection.all()) and not layout.windings


def _imbalance(layout: Layout, currents: ComplexArray) -> ComplexArray:
    return np.asarray(np.pad(currents, ((0, 0), (0, 1)))[:, layout.nodes].sum(axis=1))


def _noise_energy(layout: Layout, statistics: Statistics) -> float:
    """What noise of up to five times the declared size could add to the imbalance."""
    channels = layout.channels
    variances = NoiseSources(channels, statistics.level).channel_variances(BandNoise.declared(layout.network))
    return float(25 * statistics.count * variances[:, channels.is_injection].sum())


def _leftover(regressors: ComplexArray, values: ComplexArray) -> ComplexArray:
    return np.asarray(values - regressors @ np.linalg.lstsq(regressors, values)[0])


def _energy(values: ComplexArray) -> float:
    return float(np.vdot(values, values).real)
