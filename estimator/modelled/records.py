"""The lines and two-winding transformers as they are on record, which is how most of a large feeder is reported."""

from weakref import WeakKeyDictionary

import numpy as np

from estimator.arrays import ComplexArray
from estimator.modelled.announcements import ends
from estimator.modelled.feeder import Feeder
from estimator.modelled.impedances import Impedances, phases_of
from estimator.network.components import Line
from estimator.network.equipment import Transformer
from estimator.results import LineEstimate, Measured

_MADE: WeakKeyDictionary[Feeder, dict[int, LineEstimate]] = WeakKeyDictionary()


def on_record(feeder: Feeder) -> dict[int, LineEstimate]:
    """By element. Each is assumed closed, and has its record with the record's tolerance. They are made once."""
    if feeder not in _MADE:
        impedances = Impedances(feeder, np.zeros(0, complex))
        _MADE[feeder] = {
            index: _line(feeder, index, element, impedances.record(index))
            for index, element in enumerate(feeder.circuit.elements)
            if isinstance(element, Line) or (isinstance(element, Transformer) and len(element.windings) == 2)
        }
    return _MADE[feeder]


def _line(feeder: Feeder, index: int, element: Line | Transformer, record: ComplexArray) -> LineEstimate:
    circuit, y, z = feeder.circuit, None, None
    if isinstance(element, Transformer) or element.z is not None:
        y, z = (_within(element.tolerance, matrix) for matrix in (np.linalg.inv(record).astype(complex), record))
    phases = phases_of(circuit, index)
    return LineEstimate(*ends(circuit, index), phases, "closed", y, z, False, id=circuit.ids[index], assumed=True)


def _within(tolerance: float, value: ComplexArray) -> Measured:
    spread = np.full(value.shape, tolerance * np.linalg.norm(value) / np.sqrt(len(value)))
    return Measured(value, spread, spread)
