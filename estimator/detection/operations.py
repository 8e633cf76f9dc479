"""What can happen to one line, and what that does to the model.

These are the hypotheses of topology error identification (Abur and Expósito, Power System State Estimation).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Literal

import numpy as np

from estimator.arrays import BoolArray
from estimator.network.branches import Kind, charging_branches, series_branches
from estimator.network.layout import Link
from estimator.network.model import Model

# A line that has changed by a factor, as when one of two cables is lost, keeps its shape to within this.
SCALED_TOLERANCE = 0.1


@dataclass(frozen=True, eq=False)
class Operation:
    """Afterwards the line at `link` conducts in the given `phases` of a known `branch`, or not at all if there is none.

    If it is `new`, it has an admittance not seen before instead: any, or if `scaled` a multiple of the present one.
    The line's `charging` may stay as it is, swap between on and off as it did before, or change by a new amount.
    """

    link: Link
    branch: int | None = None
    phases: BoolArray | None = None
    new: bool = False
    scaled: bool = False
    charging: Literal["kept", "swapped", "new"] = "kept"


def operations(model: Model, topology: int, link: Link, *, every: bool) -> Iterator[Operation]:
    """The operations on a line. Without `every`, only those of a switch."""
    for operation in _series_operations(model, topology, link, every):
        yield operation
        if model.layout.network.structure == "symmetric":
            yield replace(operation, charging="new")
        if model.branches.at(link, Kind.CHARGING):
            yield replace(operation, charging="swapped")


def operated(model: Model, topology: int, chosen: Sequence[Operation]) -> tuple[Model, int]:
    """The model after these operations, and the topology they lead to. New branches come last, shunts before lines."""
    states, active = model.closed[topology].copy(), model.active(topology)
    shunts, lines = [], []
    for operation in chosen:
        present, line = active.get(operation.link), series_branches(model.layout, [operation.link], model.typical)
        if present is not None:
            states[present] = False
            if np.linalg.norm(model.branches.y[present]) > 1 / model.layout.network.z_max:
                line = replace(line, y=model.branches.y[[present]], centre=model.branches.y[[present]])
        if operation.branch is not None:
            states[operation.branch] = operation.phases
        if operation.new:
            lines.append(line)
        if operation.charging == "new":
            shunts.append(charging_branches(line))
        if operation.charging == "swapped":
            both_ends = model.branches.at(operation.link, Kind.CHARGING)[-2:]
            states[both_ends] ^= model.branches.phases[both_ends]
    for branches in shunts + lines:
        model, states = model.adding(branches, closed=False), np.vstack([states, branches.phases])
    return model.switched(states)


def _series_operations(model: Model, topology: int, link: Link, every: bool) -> Iterator[Operation]:
    branches, present = model.branches, model.active(topology).get(link)
    if present is not None:
        yield Operation(link)
    for branch in branches.at(link, Kind.SERIES):
        phases = branches.phases[branch]
        subsets = product(*([True, False] if used else [False] for used in phases))
        for chosen in (np.array(subset) for subset in (subsets if every else [phases])):
            if chosen.any() and not np.array_equal(chosen, model.closed[topology, branch]):
                yield Operation(link, branch, chosen)
    if present is None or every:
        yield Operation(link, new=True)
    if present is not None and every and branches.phases[present].sum() > 1:
        yield Operation(link, new=True, scaled=True)
