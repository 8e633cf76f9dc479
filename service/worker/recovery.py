"""What a worker may give up to get a stopped feeder going, once an operator has asked for that."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import orjson

from service.errors import ServiceError, UnreadableState
from service.feeder.definition import parse_definition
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


@dataclass
class Recovery:
    """Outlasts the tenures that it takes. `steps` is what the operator is told.

    Samples are `orphaned` from a definition that is left out until the next, since nothing names their columns.
    """

    steps: list[str] = field(default_factory=list)
    left_out: set[int] = field(default_factory=set)
    orphaned: bool = False

    def begin(self, found: Checkpoint) -> Checkpoint:
        """What a new tenure is to start from."""
        self.orphaned = False
        meta = {name: value for name, value in found.meta.items() if name not in _DOCUMENTS or _is_json(value)}
        return replace(found, meta=meta, history=found.history if _is_json(found.history) else None)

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

    def admits(self, entry: Entry, pipeline: Pipeline, found: Checkpoint, lease: Lease) -> bool:
        if entry.kind == "define":
            self.orphaned = entry.position in self.left_out
            if self.orphaned:
                _log_a_sound_definition(entry, pipeline, found, lease)
        elif entry.kind == "samples" and self.orphaned:
            self.note("left out the samples that were sent under that definition")
            return False
        return entry.position not in self.left_out

    @contextmanager
    def blaming(self, entry: Entry) -> Iterator[None]:
        """An error may leave the pipeline half changed, so the entry is left out only on the next attempt."""
        try:
            yield
        except Exception as error:
            if isinstance(error, MemoryError) or getattr(error, "code", "") == "state_too_new":
                raise
            cause = error.detail if isinstance(error, ServiceError) else f"it raised {error!r:.300}"
            what = f"{entry.samples:,} samples" if entry.kind == "samples" else "a change of definition"
            self.left_out.add(entry.position)
            self.note(f"left out {what} of {moment(entry.at / 1000)}, because {cause}")
            raise StartAgain from error


def _log_a_sound_definition(left_out: Entry, pipeline: Pipeline, found: Checkpoint, lease: Lease) -> None:
    """Senders must go by a definition that the pipeline has: the newest, or if that is at fault, the one before."""
    newest = found.meta["definition"]
    sound = pipeline.definition if newest == left_out.body else parse_definition(newest)
    lease.redefine(found.meta["revision"], sound.encoded, found.meta["lane"], len(sound.network().nodes))
