"""Meters that are wired or scaled wrongly, found without any model of the lines."""

import numpy as np

from estimator.arrays import ComplexArray, IntArray
from estimator.ml.evidence import Evidence
from estimator.ml.model import Layout
from estimator.ml.noise import ChannelNoise
from estimator.results import Problem

_MOST_FAULTS = 6
# An explanation must leave no more than this share of the imbalance's energy, unless what it leaves is noise.
_UNEXPLAINED = 0.02
_SMALLEST_GAIN_ERROR = 0.05
_PLAUSIBLE_VOLTAGE = (0.5, 1.5)
_SCALE_ADVICE = 'check its unit, "base_kv", and that it is measured line to neutral'


def wiring_problems(layout: Layout, evidence: Evidence) -> list[Problem]:
    problems = _voltage_problems(layout, evidence)
    # A wrong base voltage puts the currents on a wrong base too, and they are not to blame for it.
    if any(problem.code == "voltage_scale" for problem in problems):
        return problems
    return problems + _current_problems(layout, evidence)


def scale_problems(layout: Layout, evidence: Evidence) -> list[Problem]:
    """A wrong base for the whole feeder. The samples still fit, but the impedances are wrong by the same factor."""
    voltages = np.sqrt(evidence.power[: layout.n])
    usual = float(np.median(voltages[voltages > 0]))
    if _PLAUSIBLE_VOLTAGE[0] < usual < _PLAUSIBLE_VOLTAGE[1]:
        return []
    return [Problem("voltage_scale", f"the feeder's voltage is near {usual:.3g} pu; {_SCALE_ADVICE}")]


def imbalance_problems(layout: Layout, evidence: Evidence) -> list[Problem]:
    """Why the currents do not sum to zero, if no one meter is to blame."""
    if not _all_currents(evidence) or layout.network.structure == "symmetric":
        return []
    imbalance = _imbalance(layout, evidence.rows[:, layout.n :])
    by_gains = (0.03 * (layout.network.transformer_class or 0)) ** 2 * _energy(evidence.rows[:, layout.n :])
    if _energy(imbalance) < _noise_energy(layout, evidence) + by_gains:
        return []
    mean = np.outer(evidence.steady_weights, evidence.steady_weights @ imbalance)
    causes = ['shunts, such as cable charging or a capacitor bank, need "structure": "symmetric"']
    causes.insert(
        _energy(mean) > 0.9 * _energy(imbalance), 'a load with no meter must be declared with "meter": "none"'
    )
    if not layout.network.transformer_class:
        causes.append('instrument transformers\' errors need "transformer_class"')
    amount = np.sqrt(_energy(imbalance) / evidence.count)
    return [Problem("currents_unbalanced", f"the currents sum to {amount:.2g} pu, not zero: {'; '.join(causes)}")]


def _voltage_problems(layout: Layout, evidence: Evidence) -> list[Problem]:
    network, found = layout.network, {}
    mean = evidence.steady_weights @ evidence.rows[:, : layout.n] / np.sqrt(evidence.count)
    live = evidence.power[: layout.n] > 0
    off_scale = live & ((np.abs(mean) < _PLAUSIBLE_VOLTAGE[0]) | (np.abs(mean) > _PLAUSIBLE_VOLTAGE[1]))
    if off_scale.sum() == live.sum():
        return scale_problems(layout, evidence)
    for slot in layout.nodes.T:
        nodes = slot[slot < layout.n]
        nodes = nodes[live[nodes]]
        nodes = nodes[np.argsort(~np.isin(nodes, network.slack_nodes), kind="stable")]
        apart = np.abs(np.angle(mean[nodes] * mean[nodes, None].conj(), deg=True))
        usual = apart[np.argmin((apart > 20).sum(axis=1))] if len(nodes) else []
        for node, degrees in zip(nodes, usual, strict=True):
            bus = network.nodes[node][0]
            if off_scale[node]:
                found[bus] = "voltage_scale", f"is {abs(mean[node]):.3g} pu; {_SCALE_ADVICE}"
            elif degrees > 160:
                found[bus] = "voltage_reversed", "is turned by 180°; its transformer's polarity is reversed"
            elif degrees > 80:
                found[bus] = (
                    "phases_swapped",
                    f"is {degrees:.0f}° from the same phase elsewhere; phases are swapped or mislabelled",
                )
            elif (
                degrees > 20
                and abs(np.angle(mean[node] / mean[nodes], deg=True)).min(where=nodes != node, initial=180) > 20
            ):
                found[bus] = (
                    "phase_shift",
                    f"is {degrees:.0f}° from every other bus; take out a delta-wye shift or a clock's error",
                )
    return [Problem(code, f'the voltage at bus "{bus}" {text}', bus) for bus, (code, text) in found.items()]


def _current_problems(layout: Layout, evidence: Evidence) -> list[Problem]:
    """The currents of each phase sum to zero. Buses are given free gains, one at a time, until they do."""
    if not _all_currents(evidence):
        return []
    network = layout.network
    # The steady part is left out, since a shunt explains it as well as any bus does.
    steady = evidence.rows[:, network.slack_nodes]
    currents = _leftover(steady, evidence.rows[:, layout.n :])
    imbalance = _imbalance(layout, currents)
    enough = max(_noise_energy(layout, evidence), 1e-4 * _energy(imbalance))
    nodes = [network.bus_nodes(bus.id) for bus in network.buses]
    chosen: list[int] = []
    left, others = imbalance, currents
    most = min(_MOST_FAULTS, max((len(nodes) - 1) // 2, 1), int(evidence.count / 4 / len(layout.slots)))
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
    spread = np.linalg.norm(inverse, axis=1) * np.sqrt(_energy(left) / evidence.count)
    problems, first = [], 0
    for bus in chosen:
        rows = slice(first, first := first + len(nodes[bus]))
        if (np.abs(excess[rows]).max(axis=1) > np.maximum(_SMALLEST_GAIN_ERROR, 8 * spread[rows])).any():
            problems.append(_name_gain(layout, bus, nodes[bus], excess[rows]))
    return problems


def _name_gain(layout: Layout, bus: int, nodes: IntArray, excess: ComplexArray) -> Problem:
    name = layout.network.buses[bus].id
    phases = [layout.network.nodes[node][1] for node in nodes]
    expected = np.eye(len(layout.slots))[[layout.slots.index(phase) for phase in phases]]
    gain = expected - excess
    strays = [p for p, row, own in zip(phases, gain, expected, strict=True) if np.abs(row).argmax() != own.argmax()]
    if strays:
        detail = f'the currents labelled {" and ".join(strays)} at bus "{name}" flow in another phase'
        return Problem("phases_swapped", f"{detail}; phases are swapped or mislabelled", name)
    own = gain[expected > 0]
    worst = int(np.abs(own - 1).argmax())
    where = f'the current at bus "{name}"' + (f", phase {phases[worst]}," if (np.abs(own - 1) < 0.02).any() else "")
    if abs(own[worst] + 1) < 0.15:
        detail = f'{where} has the wrong sign; its transformer is reversed, or the bus needs "current": "load"'
        return Problem("current_reversed", detail, name)
    factor = abs(own[worst])
    if abs(abs(np.log10(max(factor, 1e-30))) - 3) < 0.1:
        cause = (
            "1,000 times too small; kA are being sent as A"
            if factor > 1
            else "1,000 times too large; A are being sent as kA"
        )
        return Problem("current_scale", f"{where} is {cause}", name)
    detail = f"{where} needs a factor of {factor:.3g} at {round(np.angle(own[worst], deg=True))}°; check its ratio"
    return Problem("current_scale", detail, name)


def _all_currents(evidence: Evidence) -> bool:
    return bool((evidence.known[len(evidence.dead) :] | evidence.dead).all())


def _imbalance(layout: Layout, currents: ComplexArray) -> ComplexArray:
    return np.asarray(np.pad(currents, ((0, 0), (0, 1)))[:, layout.nodes].sum(axis=1))


def _noise_energy(layout: Layout, evidence: Evidence) -> float:
    """What noise of up to five times the declared size could add to the imbalance."""
    roots = ChannelNoise.declared(layout.network).roots(evidence)[:, layout.n :]
    return 25 * evidence.count * _energy(roots)


def _leftover(regressors: ComplexArray, values: ComplexArray) -> ComplexArray:
    return np.asarray(values - regressors @ np.linalg.lstsq(regressors, values)[0])


def _energy(values: ComplexArray) -> float:
    return float(np.vdot(values, values).real)
