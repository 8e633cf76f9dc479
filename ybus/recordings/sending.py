"""A recording replayed into a service."""

import re
from dataclasses import dataclass, field
from typing import Any

from estimator.arrays import ComplexArray, RealArray
from service.errors import ServiceError
from service.feeder.definition import FeederDefinition, validate_definition
from ybus.client import Client, ClientError
from ybus.display import moment
from ybus.progress import progress
from ybus.recordings.branches import branch_current_problem
from ybus.recordings.levels import check_levels
from ybus.recordings.recording import Recording
from ybus.recordings.wiring import wire
from ybus.refusal import Refusal

# Long enough for a restart of the service, or for a full backlog to drain.
PATIENCE_SECONDS = 300.0
_UNUSED = {
    "duplicate": "repeated what the feeder already had",
    "late": "were not used, since the feeder's time is already past them",
    "ahead": "were not used, since their time is far ahead of the other meters'",
    "incomplete": "were not used, for lack of some channel",
}


@dataclass
class Delivery:
    """`losses` say which samples the service refused or did not use."""

    sent: int = 0
    accepted: int = 0
    losses: list[str] = field(default_factory=list)


def fetch_definition(client: Client, feeder: str) -> FeederDefinition:
    try:
        return validate_definition(client.definition(feeder))
    except ServiceError as error:
        raise Refusal(f"the service's definition of the feeder cannot be used here: {error.detail}") from None


def send(recording: Recording, definition: FeederDefinition, client: Client, feeder: str) -> Delivery:
    wiring = wire(recording, definition)
    check_levels(wiring, definition.units == "si")
    if problem := branch_current_problem(wiring, definition.network()):
        recording.notes.add(problem.detail)
    if wiring.absent:
        recording.notes.add(f"the files lack {wiring.absent_text}, so every sample is sent in part")
    client.patience = PATIENCE_SECONDS
    before = _counters(client, feeder)
    delivery = Delivery()
    with progress("Sending", recording.length) as show:
        for t, v, i in wiring.batches():
            _post(client, feeder, delivery, t, v, i)
            show(delivery.sent)
        after = _counters(client, feeder)
    for name, fate in _UNUSED.items():
        if (count := after.get(name, 0) - before.get(name, 0)) > 0:
            delivery.losses.append(f"{count:,} {fate}")
    if not after:
        recording.notes.add("this token may not read the counters, which tell of samples that came too late to be used")
    return delivery


def _post(client: Client, feeder: str, delivery: Delivery, t: RealArray, v: ComplexArray, i: ComplexArray) -> None:
    try:
        ack = client.send(feeder, t, v, i)
        accepted, refused = ack.accepted, [(each.index, each.detail) for each in ack.rejected]
    except ClientError as error:
        if error.code != "no_usable_samples":
            raise
        accepted, refused = 0, [(0, error.detail)]
    if refused and delivery.accepted == delivery.sent:
        index, detail = refused[0]
        cause = re.sub(r"^.*?sample \d+: ", "", detail)
        delivery.losses.append(f"the first refused is at {moment(t[index])}: {cause}")
    delivery.sent += len(t)
    delivery.accepted += accepted


def _counters(client: Client, feeder: str) -> dict[str, Any]:
    try:
        return client.counters(feeder, fresh=True)
    except ClientError as error:
        if error.status != 403:
            raise
    return {}
