"""The events that an accepted explanation amounts to."""

import numpy as np

from estimator.arrays import ComplexArray
from estimator.detection.line_changes import Finding
from estimator.detection.meter_faults import MeterFault, Symptom
from estimator.detection.residual_test import ReferenceModel
from estimator.fit.quantiles import chi_square
from estimator.network.layout import Layout, Link
from estimator.network.model import Model
from estimator.results import Event, EventKind


def announce(
    finding: Finding, reference: ReferenceModel, topology: int, doubtful: frozenset[Link], t: float, detected_t: float
) -> tuple[list[Event], frozenset[Link]]:
    """The events, and the lines that are `doubtful` afterwards: those among which a change could not be placed."""
    assert finding.best is not None
    before, after, layout = reference.model, finding.best.reference.model, reference.model.layout
    rivals = [rival.links for rival in finding.rivals if rival.operations]
    certain = finding.best.links.intersection(*rivals)
    candidates = finding.best.links.union(*rivals) - certain
    if finding.best.links & doubtful:
        # Undoing a change that was never placed places it no better.
        restored = any(operation.branch is not None for operation in finding.best.operations)
        certain, candidates = certain - doubtful, candidates | doubtful
        doubtful = frozenset() if restored else candidates
    else:
        doubtful |= candidates
    events = []
    for link in sorted(certain):
        old, new = _admittance(before, topology, link), _admittance(after, finding.best.topology, link)
        kind: EventKind = "line_changed"
        if not new.any():
            kind = "line_opened"
        elif _was_open(reference, topology, link, new):
            kind, old = "line_closed", np.zeros_like(old)
        events.append(Event(kind, t, detected_t, *layout.names(link), old, new, element=layout.line_id(link)))
    # A transfer is made before it is broken.
    events.sort(key=lambda event: event.kind != "line_closed")
    if candidates:
        ends = tuple(layout.names(link) for link in sorted(candidates))
        ids = tuple(layout.line_id(link) for link in sorted(candidates))
        events.append(Event("change_unlocated", t, detected_t, candidates=ends, candidate_elements=ids))
    return events, doubtful


def _was_open(reference: ReferenceModel, topology: int, link: Link, new: ComplexArray) -> bool:
    """A tie stays in the model until it is proved open, with a small admittance that is only noise."""
    model, least = reference.model, 1 / reference.model.layout.network.z_max
    before, now = np.linalg.norm(_admittance(model, topology, link)), np.linalg.norm(new)
    if before < 1e-3 * now or before < least / 2 < now / 5:
        return True
    variance = np.trace(model.blocks(reference.factor.inverse())[model.active(topology)[link]])
    return bool(before < now / 3 and before**2 < chi_square(2) / 2 * variance)


def _admittance(model: Model, topology: int, link: Link) -> ComplexArray:
    phases, branch = model.layout.phase_indices(link), model.active(topology).get(link)
    if branch is None:
        return np.zeros((len(phases),) * 2, complex)
    return np.asarray(model.effective(model.closed[topology])[branch][np.ix_(phases, phases)])


def meter_event(layout: Layout, fault: MeterFault, t: float, detected_t: float) -> Event:
    channels = [layout.channels[column] for column in np.flatnonzero(fault.faulty)]
    meter, factors = channels[0].meter, np.ones(1) if fault.factors is None else fault.factors[fault.faulty]
    what = " and ".join(dict.fromkeys(channel.quantity for channel in channels))
    detail = {
        Symptom.STUCK: f"its {what} readings have stopped moving, and are left out until they move again",
        Symptom.ZERO: f"its {what} readings are zero while the other meters show otherwise, and are left out",
        Symptom.CLOCK: f"its clock has stepped by {np.angle(factors[0], deg=True):+.3g}°, which is now taken out",
        Symptom.RATIO: f"its {what} ratio has changed by {max(factors.real - 1, key=abs):+.2%}, which is now taken out",
        Symptom.ERRATIC: "its readings contradict all the other meters, and are left out for a while",
    }[fault.symptom]
    if fault.rival is not None and (rival := layout.channels[int(fault.rival.argmax())].meter) != meter:
        detail += f'; the opposite step of meter "{rival.id}" would look the same'
    kind: EventKind = "meter_clock" if fault.symptom is Symptom.CLOCK else "meter_faulty"
    return Event(kind, t, detected_t, meter=meter.id, detail=detail)
