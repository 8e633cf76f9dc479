"""One feeder as a ZIP file, for backups.

manifest.json    the format, the pause flag, the last event's id, and the kind and size of each log entry
definition.json  as last declared
state            the checkpoint, if there is one yet
log              the bodies of the entries that the checkpoint does not cover, end to end
events.jsonl     one event a line
history.json     the expected error over time, if there is any
setpoints.json   the log of setpoints, which the first release did not keep

`records.py` lists the members that follow these.
"""

import io
import zipfile
import zlib
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

import orjson
from pydantic import BaseModel, Field, NonNegativeInt, ValidationError

from service.errors import Invalid, ServiceError, TooLarge
from service.feeder.definition import FeederDefinition, parse_definition
from service.feeder.pipeline import Pipeline
from service.limits import MIB
from service.store.layout import BACKUP_FORMAT, Entry, EntryKind
from service.store.probing_log import Entries
from service.store.records import Records

# The largest value that Redis holds by default.
MAX_ARCHIVE_BYTES = 512 * MIB


@dataclass(frozen=True)
class Snapshot:
    definition: bytes
    paused: bool
    last_event: int
    state: bytes | None
    history: bytes | None
    events: list[bytes]
    log: list[Entry]
    records: Records = field(default_factory=Records)
    probing_log: Entries | None = None


class _Version(BaseModel):
    format: int


class _Manifest(_Version):
    paused: bool
    last_event: int = Field(ge=0, lt=2**53)
    log: list[tuple[EntryKind, NonNegativeInt, NonNegativeInt]]


class _Event(BaseModel):
    id: int = Field(gt=0, lt=2**53)


class _History(BaseModel):
    class Point(BaseModel):
        samples: int

    points: list[Point]


def pack(snapshot: Snapshot) -> bytes:
    """The state goes in unread, so that a damaged feeder can be saved for repair."""
    log = [(entry.kind, entry.samples, len(entry.body)) for entry in snapshot.log]
    manifest = _Manifest(format=BACKUP_FORMAT, paused=snapshot.paused, last_event=snapshot.last_event, log=log)
    members = {
        "manifest.json": manifest.model_dump_json().encode(),
        "definition.json": snapshot.definition,
        "state": snapshot.state,
        "log": b"".join(entry.body for entry in snapshot.log),
        "events.jsonl": b"\n".join(snapshot.events),
        "history.json": snapshot.history,
        "setpoints.json": snapshot.probing_log.encode() if snapshot.probing_log else None,
        **snapshot.records.members(),
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in members.items():
            if content is not None:
                archive.writestr(name, content)
    return buffer.getvalue()


def _members(content: bytes) -> dict[str, bytes]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_ARCHIVE_BYTES:
                raise TooLarge(f"the backup unpacks to more than {MAX_ARCHIVE_BYTES // MIB} MiB")
            # Reading by size keeps a member that lies about it from being inflated any further.
            return {member.filename: archive.open(member).read(member.file_size + 1) for member in archive.infolist()}
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
        raise Invalid("bad_backup", f"the backup is not a readable ZIP file: {error}") from None


def unpack(content: bytes) -> tuple[Snapshot, FeederDefinition]:
    """Read a backup, and prove that its state opens before anything is overwritten with it."""
    members = _members(content)
    try:
        if (found := _Version.model_validate_json(members["manifest.json"]).format) > BACKUP_FORMAT:
            raise Invalid(
                "state_too_new", f"the backup has format {found}, and this release reads format {BACKUP_FORMAT}"
            )
        manifest = _Manifest.model_validate_json(members["manifest.json"])
        document, bodies, events = members["definition.json"], members["log"], members["events.jsonl"].splitlines()
        ids = [_Event.model_validate(orjson.loads(event), strict=True).id for event in events]
        if (history := members.get("history.json")) is not None:
            _History.model_validate_json(history, strict=True)
    except KeyError as error:
        raise Invalid("bad_backup", f"the backup lacks {error.args[0]}") from None
    except (ValidationError, orjson.JSONDecodeError):
        raise Invalid("bad_backup", "the backup's manifest, events or history cannot be read") from None
    ends = [0, *accumulate(size for _, _, size in manifest.log)]
    if ends[-1] != len(bodies) or any(a >= b for a, b in pairwise([*ids, manifest.last_event + 1])):
        raise Invalid("bad_backup", "the backup's log or events do not match its manifest")
    spans = zip(manifest.log, pairwise(ends), strict=True)
    log = [Entry(kind, bodies[start:end], samples) for (kind, samples, _), (start, end) in spans]
    if (state := members.get("state")) is not None:
        try:
            Pipeline.load(state)
        except ServiceError as error:
            raise Invalid(error.code, f"the backup's state cannot be used: {error.detail}") from None
    elif not log or log[0].kind != "create":
        raise Invalid("bad_backup", "the backup lacks state")
    records = Records.from_members(members)
    rounds = Entries.from_backup(members["setpoints.json"]) if "setpoints.json" in members else None
    snapshot = Snapshot(document, manifest.paused, manifest.last_event, state, history, events, log, records, rounds)
    return snapshot, parse_definition(document)
