"""What a worker may give up to get a stopped feeder going, once an operator has asked for that."""

from dataclasses import dataclass, field, replace

import orjson

from service.errors import ServiceError, UnreadableState
from service.feeder.parsing import moment
from service.feeder.pipeline import Pipeline
from service.store.layout import Entry
from service.store.lease import Checkpoint, Lease

# These are worked out afresh if they are lost.
_DOCUMENTS = ("plan", "totals", "timeline")


class StartAgain(Exception):
    """Recovery has taken a step after which the feeder must be loaded anew."""


def _is_json(document: bytes | None) -> bool:
    try:
        orjson.loads(document or b"")
    except orjson.JSONDecodeError:
        return False
    return True


def without_damaged_documents(checkpoint: Checkpoint) -> Checkpoint:
    meta = {name: value for name, value in checkpoint.meta.items() if name not in _DOCUMENTS or _is_json(value)}
    return replace(checkpoint, meta=meta, history=checkpoint.history if _is_json(checkpoint.history) else None)


@dataclass
class Recovery:
    """Outlasts the tenures that it takes. `steps` is what the operator is told."""

    steps: list[str] = field(default_factory=list)
    left_out: set[int] = field(default_factory=set)

    def note(self, step: str) -> None:
        if step not in self.steps:
            self.steps.append(step)

    def fall_back(self, lease: Lease, error: UnreadableState) -> None:
        """Put the spare checkpoint in place of a damaged one. The log reaches back to it, so nothing is lost."""
        if error.code != "state_damaged":
            raise error
        try:
            if spare := lease.spare():
                Pipeline.load(spare)
        except UnreadableState as also:
            raise UnreadableState(also.code, f"{also.detail}, in both checkpoints; restore a backup") from None
        lease.use_spare(error.detail)
        self.note(f"went back to the checkpoint before the last and took the log again, because {error.detail}")

    def leave_out(self, entry: Entry, error: Exception) -> None:
        cause = error.detail if isinstance(error, ServiceError) else f"it raised {error!r:.300}"
        what = f"{entry.samples:,} samples" if entry.kind == "samples" else "a change of definition"
        self.left_out.add(entry.position)
        self.note(f"left out {what} of {moment(entry.at / 1000)}, because {cause}")
