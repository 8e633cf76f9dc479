"""An estimate from a recording, by the pipeline that the service runs."""

from dataclasses import asdict, dataclass
from typing import Any

import orjson

from service.errors import ServiceError
from service.feeder.definition import FeederDefinition
from service.feeder.pipeline import Pipeline
from service.feeder.replies import encode
from ybus.client import Event, Meters, Topology
from ybus.display import event_text, lines_table, meters_text, moment, verdict
from ybus.progress import progress
from ybus.recordings.branches import branch_current_problem
from ybus.recordings.levels import check_levels
from ybus.recordings.recording import Recording
from ybus.recordings.wiring import Wiring, wire
from ybus.refusal import Refusal

# The service keeps only its newest events too.
MAX_EVENTS = 10_000
# What the estimator makes of branch currents when it takes them for injections.
_SYMPTOMS_OF_BRANCH_CURRENTS = ("phases_swapped", "current_reversed", "current_scale", "currents_unbalanced")


@dataclass(frozen=True)
class Fit:
    """`document` is the admittance and topology replies in one, with the `meters`, `events` and `counters`."""

    document: dict[str, Any]
    shows_meters: bool
    start: float | None = None

    def text(self) -> str:
        topology = Topology.model_validate(self.document)
        events = [event_text(Event.model_validate(event)) for event in self.document["events"]]
        extent = f"{self.document['samples']:,} samples up to {moment(self.document['t'])}: {verdict(topology)}"
        meters = meters_text(Meters.model_validate(self.document)) if self.shows_meters else ""
        return "\n\n".join(filter(None, [extent, lines_table(topology), meters, "\n".join(events)]))


def fit(recording: Recording, definition: FeederDefinition) -> Fit:
    wiring = wire(recording, definition)
    check_levels(wiring, definition.units == "si")
    _check_absent(wiring, definition)
    pipeline = Pipeline(definition)
    events: list[dict[str, Any]] = []
    count = done = 0
    start = None
    with progress("Fitting", recording.length) as show:
        for t, v, i in wiring.batches():
            try:
                found = pipeline.take_rows(t, v, i)
            except ServiceError as error:
                raise Refusal(error.detail) from None
            events, count, done = (events + found)[-MAX_EVENTS:], count + len(found), done + len(t)
            start = float(t[0]) if start is None and len(t) else start
            show(done)
        found = pipeline.flush()
        events, count = (events + found)[-MAX_EVENTS:], count + len(found)
        document = pipeline.meters() | pipeline.admittance() | pipeline.topology()
    if problem := branch_current_problem(wiring, definition.network()):
        others = [other for other in document["problems"] if other["code"] not in _SYMPTOMS_OF_BRANCH_CURRENTS]
        document["problems"] = [{name: value for name, value in asdict(problem).items() if value}, *others]
    if count > len(events):
        recording.notes.add(f"only the last {len(events):,} of {count:,} events are listed")
    if not document["samples"]:
        raise Refusal(f"none of the {done:,} samples is whole; check that the files' times agree to 1 ms")
    if document["samples"] < done:
        recording.notes.add(f"samples not used, for lack of some channel: {done - document['samples']:,} of {done:,}")
    numbered = [{"id": number, **event} for number, event in enumerate(events, count - len(events) + 1)]
    document |= {"events": numbered, "counters": pipeline.counters()}
    # With a meter at every bus, their table would bury that of the lines.
    shows_meters = bool(definition.meters) or any(meter["problems"] for meter in document["meters"])
    return Fit(orjson.loads(encode(document)), shows_meters, start)


def _check_absent(wiring: Wiring, definition: FeederDefinition) -> None:
    """A listed meter may have no file. Part of a meter that is absent was more likely not recognised."""
    if not wiring.absent:
        return
    recording = wiring.recording
    if definition.meters and definition.lines and wiring.only_whole_meters_are_absent:
        recording.notes.add(f"the files lack {wiring.absent_text}")
        return
    field = 'the meter\'s "measures" or "phases"' if definition.meters else 'the bus\'s "meter"'
    raise Refusal(
        f"the files lack {wiring.absent_text}; give the file that has it, "
        f"or say in the definition that it is not measured, with {field}"
        + f"\n{recording.report}"
        * bool(recording.report)
    )
