"""What can happen to one line, and what that does to the model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Literal

import numpy as np

from estimator.arrays import BoolArray
from estimator.ml.model import Branches, Model, Pair, charging_ends, size

# A line that has changed by a factor, as when one of two cables is lost, keeps its shape to within this.
SCALED_TOLERANCE = 0.1
# The standard deviation of a line's charging at each end, over its series admittance.
_CHARGING = 0.02


@dataclass(frozen=True, eq=False)
class Operation:
    """Afterwards the line at `pair` conducts in the given `slots` of a known `branch`, or not at all if there is none.

    If it is `new`, it has an admittance not seen before instead: any, or if `scaled` a multiple of the present one.
    The line's `charging` may stay as it is, swap between on and off as it did before, or change by a new amount.
    """

    pair: Pair
    branch: int | None = None
    slots: BoolArray | None = None
    new: bool = False
    scaled: bool = False
    charging: Literal["kept", "swapped", "new"] = "kept"


def operations(model: Model, topology: int, pair: Pair, *, every: bool) -> Iterator[Operation]:
    """The operations on a line. Without `every`, only those of a switch."""
    for operation in _series_operations(model, topology, pair, every):
        yield operation
        if model.layout.network.structure == "symmetric":
            yield replace(operation, charging="new")
        if charging_ends(pair)[0] in model.branches.pairs:
            yield replace(operation, charging="swapped")


def operated(model: Model, topology: int, chosen: Sequence[Operation]) -> tuple[Model, int]:
    """The model after these operations, and the topology they lead to. New branches come last, shunts before lines."""
    states, active = model.closed[topology].copy(), model.active(topology)
    shunts, lines = [], []
    for operation in chosen:
        present, line = active.get(operation.pair), model.layout.lines([operation.pair], model.typical)
        if present is not None:
            states[present] = False
            if np.linalg.norm(model.branches.y[present]) > 1 / model.layout.network.z_max:
                line = replace(line, y=model.branches.y[[present]], centre=model.branches.y[[present]])
        if operation.branch is not None:
            states[operation.branch] = operation.slots
        if operation.new:
            lines.append(line)
        if operation.charging == "new":
            shunts.append(_charging(line))
        for ends in charging_ends(operation.pair) if operation.charging == "swapped" else ():
            for newest in [index for index, own in enumerate(model.branches.pairs) if own == ends][-1:]:
                states[newest] ^= model.branches.phases[newest]
    for branches in shunts + lines:
        model, states = model.adding(branches, closed=False), np.vstack([states, branches.phases])
    return model.switched(states)


def _series_operations(model: Model, topology: int, pair: Pair, every: bool) -> Iterator[Operation]:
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


def _charging(line: Branches) -> Branches:
    both = line + line
    zeros = np.zeros_like(both.y)
    return Branches(
        np.array(charging_ends(line.pairs[0])), both.phases, zeros, zeros, _CHARGING * size(both.y, both.phases)
    )
