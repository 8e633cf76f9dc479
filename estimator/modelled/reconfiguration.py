"""Carrying what was learnt over to any other declaration of a modelled feeder.

An old parameter is an affine function of the new ones wherever its lines, meter or capacitor are still there, so the
normal equations carry over by substitution. The others are integrated out under their priors.
"""

from dataclasses import replace

import numpy as np

from estimator.arrays import BoolArray, ComplexArray
from estimator.fit.definite import Definite
from estimator.modelled.feeder import Feeder, Response, real_rows
from estimator.modelled.fit import NormalSums
from estimator.modelled.impedances import Impedances, Linear, phases_of
from estimator.modelled.learnt import Learnt
from estimator.modelled.parameters import Block
from estimator.network.circuit import (
    Circuit,
    Switching,
    positions_of,
    recorded_position,
    recorded_state,
)
from estimator.network.components import Line
from estimator.network.correspondence import Correspondence
from estimator.network.equipment import Capacitor
from estimator.results import Estimate


def carried_over(old: Learnt, feeder: Feeder, edit: Correspondence) -> Learnt:
    """`old` must be folded."""
    before = old.response.feeder
    same = _same_elements(before.circuit, feeder.circuit, edit)
    substitution, offset, mapped = _substitution(before, feeder, same, edit.channels)
    lost, sums = np.flatnonzero(~np.repeat(mapped, 2)), old.earlier
    own = np.ix_(lost, lost)
    adapting = Definite(sums.information[own] + before.parameters.prior_information(old.posterior.classes)[own])
    coupling = adapting.whiten(sums.information[lost])
    information = sums.information - coupling.T @ coupling
    vector = (
        sums.vector - coupling.T @ adapting.whiten(sums.vector[lost, None])[:, 0] - information @ offset.view(float)
    )
    jacobian = real_rows(substitution)
    learnt = _with_sums(feeder, NormalSums(jacobian @ information @ jacobian.T, jacobian @ vector))
    switching = _switching(before.circuit, old.response.switching, feeder.circuit, same)
    observed, doubtful = (
        frozenset(same[e] for e in elements if e in same) for elements in (old.observed, old.doubtful)
    )
    response = Response(feeder, switching, learnt.posterior.values)
    return replace(learnt, response=response, observed=observed, doubtful=doubtful)


def from_estimate(estimate: Estimate, feeder: Feeder, edit: Correspondence) -> Learnt:
    """From what was learnt of a feeder's lines before it had a model. Each is taken as a measurement of its own."""
    circuit, sums, switching = feeder.circuit, NormalSums.none(feeder), feeder.circuit.recorded
    impedances, observed = Impedances(feeder, np.zeros(feeder.parameters.count, complex)), set()
    for line in estimate.lines:
        element = circuit.index.get(edit.lines.get(line.id, ""))
        if element is None or phases_of(circuit, element) != line.phases:
            continue
        if line.state != "unknown" and not line.assumed:
            switching = circuit.switched(switching, element, line.state == "closed")
            observed.add(element)
        if line.determined and line.z is not None:
            linear, upper = impedances.of_element(element), np.triu_indices(len(line.z.value))
            spread = (line.z.real_std + 1j * line.z.imag_std)[upper].view(float)
            rows = real_rows(_dense(linear, feeder)[:, *upper]) / spread
            sums += NormalSums(rows @ rows.T, rows @ ((line.z.value - linear.record)[upper].view(float) / spread))
    learnt = _with_sums(feeder, sums)
    return replace(learnt, response=Response(feeder, switching, learnt.posterior.values), observed=frozenset(observed))


def _with_sums(feeder: Feeder, sums: NormalSums) -> Learnt:
    return replace(Learnt.from_records(feeder, feeder.layout.informative, 1), earlier=sums).forgetful()


def _same_elements(old: Circuit, new: Circuit, edit: Correspondence) -> dict[int, int]:
    pairs = ((old.index[was], new.index[now]) for was, now in (edit.lines | edit.equipment).items())
    return {was: now for was, now in pairs if len(old.conductors(was)) == len(new.conductors(now))}


def _substitution(
    old: Feeder, new: Feeder, same: dict[int, int], channels: dict[int, int]
) -> tuple[ComplexArray, ComplexArray, BoolArray]:
    """The old parameters are new @ substitution + offset, where they are `mapped`."""
    count = old.parameters.count
    substitution, offset = np.zeros((new.parameters.count, count), complex), np.zeros(count, complex)
    for column, place in channels.items():
        substitution[place, column] = 1
    by_name = {block.name: block for block in new.parameters.blocks}
    for block in old.parameters.blocks:
        places, twin = old.parameters.places[block], by_name.get(block.name)
        if block.conductors is not None and isinstance(old.circuit.elements[block.elements[0]], Line):
            if all(element in same for element in block.elements):
                substitution[:, places], offset[places] = _of_lines(old, new, block, [same[e] for e in block.elements])
        elif twin is not None and len(twin.basis) == len(block.basis) and _unchanged(old, block, new, twin):
            substitution[new.parameters.places[twin], places] = 1
    return substitution, offset, np.asarray(substitution.any(axis=0))


def _of_lines(old: Feeder, new: Feeder, block: Block, elements: list[int]) -> tuple[ComplexArray, ComplexArray]:
    phases = "".join(sorted(phases_of(old.circuit, block.elements[0])))
    before = Impedances(old, np.zeros(0, complex)).of_section(block.elements, phases)
    after = Impedances(new, np.zeros(0, complex)).of_section(elements, phases)
    upper = np.triu_indices(len(before.record))
    return _dense(after, new)[:, *upper], (after.record - before.record)[upper]


def _unchanged(old: Feeder, block: Block, new: Feeder, twin: Block) -> bool:
    """Whether a transformer's impedance or a shunt's size is on record as it was."""

    def record(feeder: Feeder, index: int) -> object:
        match element := feeder.circuit.elements[index]:
            case Capacitor():
                return element.steps
            case Line():
                return element.charging
        return Impedances(feeder, np.zeros(0, complex)).record(index).tolist()

    return [record(old, index) for index in block.elements] == [record(new, index) for index in twin.elements]


def _dense(linear: Linear, feeder: Feeder) -> ComplexArray:
    slopes = np.zeros((feeder.parameters.count, *linear.record.shape), complex)
    slopes[linear.places] = linear.slopes
    return slopes


def _switching(old: Circuit, switching: Switching, new: Circuit, same: dict[int, int]) -> Switching:
    """Each element keeps the state that was believed, unless its record has been changed."""
    conducting, position = new.recorded.conducting.copy(), new.recorded.position.copy()
    for before, after in same.items():
        was, now = old.elements[before], new.elements[after]
        if recorded_state(was) == recorded_state(now):
            conducting[new.conductors(after)] = switching.conducting[old.conductors(before)]
        if recorded_position(was) == recorded_position(now) and switching.position[before] in positions_of(now):
            position[after] = switching.position[before]
    return Switching(conducting, position)
