"""The keys in Redis, and the vocabulary that routes and workers share.

A feeder's keys share one hash tag, so that a script can reach them all on a cluster:

    meta      hash    the definition, the positions below, the lease, the backlog's totals and the setpoints
    log       stream  the entries since the spare checkpoint; an entry's id is its position
    state     hash    the checkpoint, in pieces: x̂, the factor of Z⁻¹, and what waits to be joined or judged
    results   hash    replies, encoded and ready to send
    events    stream  the newest events; an entry's id is the event's
    progress  stream  one entry, replaced by every commit, on which fresh reads wait
    spare     hash    the checkpoint before that, whose changed pieces the next one overwrites
    handling  hash    each event's acknowledgement by its id, and the last id that the webhook took
    probing   hash    the rounds of setpoints that were published, and the pauses; see `probing_log.py`

In `meta`, `head` is the position of the last entry, `tail` that of the last one that changes anything, and each
`Stage` names the position up to which that stage is done: `taken` into the counters and events, `stored` in the
checkpoint, `published` in the estimate, and `planned` for. Events are written only with a checkpoint, so taking the log
again from there repeats none.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

# Format 2 keeps checkpoints in pieces. A backup holds them whole, as it always has.
FORMAT, BACKUP_FORMAT = 2, 1
FEEDER_ID = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$"
EVENTS_KEPT = 10_000

# No feeder's id can hold a colon, so this tag is nobody else's.
FLEET_KEYS = tuple(f"ybus:{{:fleet}}:{name}" for name in ("feeders", "workers", "changes", "loads", "placed"))
WEBHOOK_KEY = "ybus:{:fleet}:webhook"

Stage = Literal["taken", "stored", "published", "planned"]
EntryKind = Literal["create", "define", "samples", "pause", "resume", "ask"]

# A large feeder's refit can hold the interpreter for a second, so large feeders get worker processes of their own.
Lane = Literal["small", "large"]
LANES: tuple[Lane, ...] = ("small", "large")
LARGEST_SMALL_FEEDER = 64


def lane_for(nodes: int) -> Lane:
    return "small" if nodes <= LARGEST_SMALL_FEEDER else "large"


def joined(pieces: list[bytes] | bytes | None) -> bytes | None:
    """A checkpoint, from the pieces in which a script returns it."""
    return b"".join(pieces) if isinstance(pieces, list) else pieces


class Keys(tuple[str, ...]):
    """A feeder's keys, in the order in which the scripts unpack them."""

    def __new__(cls, feeder_id: str) -> "Keys":
        names = ("meta", "log", "state", "results", "events", "progress", "spare", "handling", "probing")
        # The last holds a checkpoint only within the script that swaps the two.
        return super().__new__(cls, (f"ybus:{{{feeder_id}}}:{name}" for name in (*names, "draft")))

    @property
    def log(self) -> str:
        return self[1]

    @property
    def events(self) -> str:
        return self[4]

    @property
    def progress(self) -> str:
        return self[5]


@dataclass(frozen=True)
class Entry:
    """One entry of the log. `at` is when it arrived, in milliseconds by Redis's clock."""

    kind: EntryKind
    body: bytes
    samples: int = 0
    position: int = 0
    at: int = 0

    @classmethod
    def parse(cls, stream_id: bytes, values: Iterable[bytes]) -> "Entry":
        kind, body, samples, at = values
        return cls(kind.decode(), body, int(samples), int(stream_id[:-2]), int(at))  # type: ignore[arg-type]
