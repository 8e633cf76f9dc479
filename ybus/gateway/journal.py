"""The buffer's copy on disk, in SQLite, from which a gateway that starts again carries on."""

import sqlite3
import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pydantic import TypeAdapter

from ybus.c37118 import Configuration, DataFrame
from ybus.c37118.framing import Frame, Kind
from ybus.c37118.quality import Doubt
from ybus.gateway.tally import log

_FORMAT = 1
_RETRY_SECONDS = 1.0
# The exclusive lock keeps a second gateway out. A commit then outlasts the process without a wait for the disk.
_SETUP = f"""
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
BEGIN EXCLUSIVE;
CREATE TABLE IF NOT EXISTS origins (id INTEGER PRIMARY KEY, description TEXT UNIQUE);
CREATE TABLE IF NOT EXISTS frames (
    number INTEGER PRIMARY KEY, origin, idcode, soc, fracsec, time_quality, payload, outdated, in_leap_second
);
DELETE FROM origins WHERE id NOT IN (SELECT origin FROM frames);
PRAGMA user_version = {_FORMAT};
COMMIT;
"""


class Arrival(NamedTuple):
    source: str
    data: DataFrame
    accepted: Collection[Doubt] = ()


class JournalError(Exception):
    """The file cannot be used. It is `unwritable`, or else it is in use or holds something else."""

    def __init__(self, cause: str, *, unwritable: bool = False) -> None:
        super().__init__(cause)
        self.unwritable = unwritable


@dataclass(frozen=True)
class _Origin:
    """What a frame must be read with. Its device may have another configuration by then."""

    source: str
    configuration: Configuration
    accepted: tuple[Doubt, ...]


_ORIGIN = TypeAdapter(_Origin)


class Journal:
    """Changes gather until `save`. While the disk takes none, they go on gathering."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._added: dict[int, Arrival] = {}
        self._removed: list[int] = []
        self._origins: dict[_Origin, int] = {}
        self._failed_at: float | None = None
        try:
            self._database = sqlite3.connect(path, timeout=0)
            try:
                self._set_up()
            except BaseException:
                self._database.close()
                raise
        except sqlite3.Error as error:
            name = error.sqlite_errorname
            if name.startswith("SQLITE_BUSY"):
                raise JournalError("another gateway is using it") from None
            unwritable = name.startswith(("SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_FULL", "SQLITE_IOERR"))
            raise JournalError(str(error), unwritable=unwritable) from None

    def _set_up(self) -> None:
        ((version,),) = self._database.execute("PRAGMA user_version")
        ((tables,),) = self._database.execute("SELECT count(*) FROM sqlite_master")
        if tables and version != _FORMAT:
            raise JournalError("it was written by a later release, or by another program")
        self._database.executescript(_SETUP)

    def stored(self) -> Iterator[tuple[int, Arrival]]:
        """In their order of arrival."""
        try:
            described = self._database.execute("SELECT id, description FROM origins")
            origins = {key: _ORIGIN.validate_json(description) for key, description in described}
            for number, key, *frame, outdated, leap in self._database.execute("SELECT * FROM frames ORDER BY number"):
                origin = origins[key]
                data = DataFrame(Frame(Kind.DATA, *frame), origin.configuration, outdated, bool(leap))
                yield number, Arrival(origin.source, data, origin.accepted)
        except (sqlite3.Error, LookupError, ValueError) as error:
            raise JournalError(f"it is damaged ({error})") from None

    def add(self, number: int, arrival: Arrival) -> None:
        self._added[number] = arrival

    def remove(self, number: int) -> None:
        if self._added.pop(number, None) is None:
            self._removed.append(number)

    def save(self) -> None:
        if self._failed_at is not None and time.monotonic() < self._failed_at + _RETRY_SECONDS:
            return
        try:
            with self._database:
                self._database.executemany("DELETE FROM frames WHERE number = ?", zip(self._removed))
                rows = [self._row(*added) for added in self._added.items()]
                self._database.executemany("INSERT INTO frames VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)
        except sqlite3.Error as error:
            if self._failed_at is None:
                log.warning("%s: %s; new frames are kept in memory until it can be written", self.path, error)
            self._failed_at, self._origins = time.monotonic(), {}
            return
        if self._failed_at is not None:
            log.info("%s is written again", self.path)
        self._added, self._removed, self._failed_at = {}, [], None

    def close(self) -> int:
        """Returns how many frames could not be saved."""
        self._failed_at = self._failed_at and -_RETRY_SECONDS
        self.save()
        self._database.close()
        return len(self._added)

    def _row(self, number: int, arrival: Arrival) -> tuple[object, ...]:
        data, frame = arrival.data, arrival.data.frame
        origin = _Origin(arrival.source, data.configuration, tuple(arrival.accepted))
        if origin not in self._origins:
            description = (_ORIGIN.dump_json(origin).decode(),)
            self._database.execute("INSERT OR IGNORE INTO origins (description) VALUES (?)", description)
            ((key,),) = self._database.execute("SELECT id FROM origins WHERE description = ?", description)
            self._origins[origin] = key
        fields = frame.idcode, frame.soc, frame.fracsec, frame.time_quality, frame.payload
        return number, self._origins[origin], *fields, data.outdated, data.in_leap_second
