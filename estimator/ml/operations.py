"""What can happen to one line, and what that does to the model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from estimator.arrays import BoolArray
from estimator.ml.model import Model, Pair

# A line that has changed by a factor, as when one of two cables is lost, keeps its shape to within this.
SCALED_TOLERANCE = 0.1


@dataclass(frozen=True, eq=False)
class Operation:
    """Afterwards the line at `pair` conducts in the given `slots` of a known `branch`, or not at all if there is none.

    If it is `new`, it has an admittance not seen before instead: any, or if `scaled` a multiple of the present one.
    """

    pair: Pair
    branch: int | None = None
    slots: BoolArray | None = None
    new: bool = False
    scaled: bool = False


def operations(model: Model, topology: int, pair: Pair, *, every: bool) -> Iterator[Operation]:
    """The operations on a line. Without `every`, only those of a switch."""
    branches, present = model.branches, model.active(topology).get(pair)
    if present is not None:
        yield Operation(pair)
    for branch in (index for index, ends in enumerate(branches.pairs) if ends == pair):
        phases = branches.phases[branch]
        subsets = product(*([True, False] if used else [False] for used in phases))
        for slots in (np.array(subset) for subset in (subsets if every else [phases])):
            if slots.any() and not np.array_equal(slots, model.closed[topology, branch]):
                yield Operation(pair, branch, slots)
    if present is None or every:
        yield Operation(pair, new=True)
    if present is not None and every and branches.phases[present].sum() > 1:
        yield Operation(pair, new=True, scaled=True)


def operated(model: Model, topology: int, chosen: Sequence[Operation]) -> tuple[Model, int]:
    """The model after these operations, with any new branches last, and the topology that they lead to."""
    states, active = model.closed[topology].copy(), model.active(topology)
    for operation in chosen:
        present = active.get(operation.pair)
        if present is not None:
            states[present] = False
        if operation.branch is not None:
            states[operation.branch] = operation.slots
        if operation.new:
            line = model.layout.lines([operation.pair], model.typical)
            if present is not None and np.linalg.norm(model.branches.y[present]) > 1 / model.layout.network.z_max:
                line = replace(line, y=model.branches.y[[present]], centre=model.branches.y[[present]])
            model, states = model.adding(line, closed=False), np.vstack([states, line.phases])
    return model.switched(states)
