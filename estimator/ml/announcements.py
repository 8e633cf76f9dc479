"""The events that an accepted explanation amounts to."""

import numpy as np

from estimator.arrays import ComplexArray
from estimator.ml.changes import Finding
from estimator.ml.model import Model, Pair
from estimator.results import Event, EventKind


def announce(
    finding: Finding, before: Model, topology: int, doubtful: frozenset[Pair], t: float, detected_t: float
) -> tuple[list[Event], frozenset[Pair]]:
    """The events, and the lines that are `doubtful` afterwards: those among which a change could not be placed."""
    assert finding.best is not None
    after, layout = finding.best.judge.model, before.layout
    rivals = [rival.pairs for rival in finding.rivals if rival.operations]
    certain = finding.best.pairs.intersection(*rivals)
    candidates = finding.best.pairs.union(*rivals) - certain
    if finding.best.pairs & doubtful:
        # Undoing a change that was never placed places it no better.
        restored = any(operation.branch is not None for operation in finding.best.operations)
        certain, candidates = certain - doubtful, candidates | doubtful
        doubtful = frozenset() if restored else candidates
    else:
        doubtful |= candidates
    events = []
    for pair in sorted(certain):
        old, new = _admittance(before, topology, pair), _admittance(after, finding.best.topology, pair)
        kind: EventKind = "line_changed"
        if not new.any():
            kind = "line_opened"
        elif (
            np.linalg.norm(old) < 1e-3 * np.linalg.norm(new)
            or np.linalg.norm(old) < 0.5 / layout.network.z_max < np.linalg.norm(new) / 5
        ):
            kind, old = "line_closed", np.zeros_like(old)
        events.append(Event(kind, t, detected_t, *layout.names(pair), old, new))
    # A transfer is made before it is broken.
    events.sort(key=lambda event: event.kind != "line_closed")
    if candidates:
        names = tuple(layout.names(pair) for pair in sorted(candidates))
        events.append(Event("change_unlocated", t, detected_t, candidates=names))
    return events, doubtful


def _admittance(model: Model, topology: int, pair: Pair) -> ComplexArray:
    slots, branch = model.layout.line_slots(pair), model.active(topology).get(pair)
    if branch is None:
        return np.zeros((len(slots),) * 2, complex)
    return np.asarray(model.effective(model.closed[topology])[branch][np.ix_(slots, slots)])
