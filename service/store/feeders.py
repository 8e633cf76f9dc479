"""The routes' side of the store. It holds nothing that Redis lacks, beyond a cache that every use checks."""

import asyncio
import hashlib
import secrets
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import orjson

from service.errors import Conflict, NotFound, ServiceError, UnreadableState
from service.feeder.definition import FeederDefinition, parse_definition
from service.feeder.replies import Identity
from service.limits import MIB
from service.settings import Settings
from service.store.archive import Snapshot
from service.store.connection import Argument, AsyncConnection, KeysDamaged, RedisAway
from service.store.grouping import Grouping
from service.store.layout import FLEET_KEYS, FORMAT, WEBHOOK_KEY, Entry, Keys, Lane, Stage, joined, lane_for
from service.store.probing_log import ProbingLog
from service.store.records import Records

# Under the minute after which clients and proxies commonly give up.
FRESH_PATIENCE = 55.0
MAX_WAITING_READS = 4096
DEFINITIONS_CACHED = 2048
READS_AT_ONCE = 32
CROWDED_BACKLOG_MIB = 1.0


@dataclass(frozen=True)
class Declared:
    definition: FeederDefinition
    revision: bytes


@dataclass(frozen=True)
class View:
    """A result and some fields of `meta` at one instant. `now` is Redis's clock, in milliseconds."""

    now: int
    result: bytes | None
    meta: Mapping[str, bytes | None]

    def number(self, field: str) -> int:
        return int(self.meta[field] or 0)

    def document(self, field: str) -> dict[str, Any]:
        return dict(orjson.loads(self.meta[field] or b"{}"))

    def result_document(self) -> dict[str, Any]:
        return dict(orjson.loads(self.result or b"{}"))

    def age(self, field: str) -> float | None:
        """Seconds since the time in `field`, if it holds one."""
        return max(0, self.now - then) / 1000 if (then := self.number(field)) else None

    def staleness(self, stage: Literal["published", "stored"]) -> dict[str, float]:
        """How far a stage is behind the samples acknowledged. The view needs the fields of `staleness_fields`."""
        # The first release noted neither figure, and covered with each result all that it had taken.
        covered = f"{stage}_samples" if self.meta[f"{stage}_samples"] else "consumed_samples"
        behind = self.number("accepted_samples") - self.number(covered)
        return {"behind": behind, "age": (behind and (self.age(f"{stage}_at") or self.age("waiting_since"))) or 0.0}

    @property
    def backlog(self) -> int:
        return self.number("accepted_samples") - self.number("consumed_samples")


def staleness_fields(stage: Literal["published", "stored"]) -> tuple[str, ...]:
    return f"{stage}_samples", f"{stage}_at", "accepted_samples", "consumed_samples", "waiting_since"


class Unavailable(ServiceError):
    def __init__(self, code: str, detail: str) -> None:
        super().__init__(503, code, detail)


class BacklogFull(ServiceError):
    def __init__(self, feeder_id: str, limit: float) -> None:
        detail = f'feeder "{feeder_id}" has {limit:g} MiB of samples waiting; send this batch again shortly'
        super().__init__(429, "backlog_full", detail)


def no_such_feeder(feeder_id: str) -> NotFound:
    return NotFound("unknown_feeder", f'there is no feeder "{feeder_id}"; declare it with PUT /v1/feeders/{feeder_id}')


def failed(feeder_id: str, failure: bytes) -> UnreadableState:
    cause = orjson.loads(failure)
    remedy = "" if cause["code"] == "state_too_new" else f". `ybus recover {feeder_id}` tries to get it going"
    detail = f'feeder "{feeder_id}" has stopped, and its state is kept: {cause["detail"]}{remedy}'
    return UnreadableState(cause["code"], detail)


class FeederStore:
    def __init__(self, settings: Settings, redis_url: str, disk_is_full: Callable[[], bool] | None = None) -> None:
        self._settings, self._redis = settings, AsyncConnection(redis_url, settings.redis_replicas, disk_is_full)
        self._definitions: dict[str, Declared] = {}
        self._appends: Grouping[bool] = Grouping()
        self._waiting = 0
        self.closing = False
        self.probing_log = ProbingLog(self._run)

    async def close(self) -> None:
        await self._redis.close()

    async def _run(self, script: str, feeder_id: str, *arguments: Argument, durable: bool = False) -> Any:
        """A `durable` write, as all that are acknowledged must be, returns once Redis's replicas have it too."""
        try:
            reply = await self._redis.run(script, Keys(feeder_id), *arguments, durable=durable)
        except KeysDamaged as error:
            raise UnreadableState("state_damaged", f'the keys of feeder "{feeder_id}" are damaged: {error}') from None
        if reply is None:
            raise no_such_feeder(feeder_id)
        return reply

    async def run(self, script: str, feeder_id: str, *arguments: Argument, durable: bool = False) -> Any:
        """For the parts of the store that have files of their own."""
        return await self._run(script, feeder_id, *arguments, durable=durable)

    async def hold_webhook(self, token: str, seconds: float) -> bool:
        """Take or renew the right to call the webhook. Zero seconds give it up."""
        return bool(await self._redis.run("courier", [WEBHOOK_KEY], token, round(1000 * seconds)))

    async def _fleet(self, *arguments: Argument, durable: bool = False) -> Any:
        return await self._redis.run("fleet", FLEET_KEYS, *arguments, durable=durable)

    async def require_writable(self, feeder_id: str | None = None) -> None:
        """Raises `RedisAway` with the cause, unless Redis would store a pause."""
        await self._redis.run("ready", Keys(feeder_id) if feeder_id else FLEET_KEYS)

    async def workers(self) -> list[str]:
        return [worker.decode() for worker in await self._redis.run("roll", FLEET_KEYS, "workers")]

    async def ids(self) -> list[str]:
        return sorted(name.decode() for name in (await self._redis.run("roll", FLEET_KEYS, "feeders"))[::2])

    async def view(self, feeder_id: str, *fields: str, result: str = "") -> View:
        now, body, values = await self._run("read", feeder_id, result, "failure", *fields)
        return View(now, joined(body), dict(zip(("failure", *fields), values, strict=True)))

    async def views(self, ids: list[str], *fields: str, result: str = "") -> dict[str, View | ServiceError]:
        """The view of each feeder that exists, or what is wrong with it."""
        found: dict[str, View | ServiceError] = {}

        async def look(feeder_id: str) -> None:
            try:
                found[feeder_id] = await self.view(feeder_id, *fields, result=result)
            except NotFound:
                with suppress(RedisAway):
                    await self._unregister(feeder_id)
            except ServiceError as error:
                found[feeder_id] = error

        for first in range(0, len(ids), READS_AT_ONCE):
            await asyncio.gather(*map(look, ids[first : first + READS_AT_ONCE]))
        return {feeder_id: found[feeder_id] for feeder_id in ids if feeder_id in found}

    def remembered(self, feeder_id: str) -> Declared | None:
        """The definition as last read, which may be out of date. `append` notices if it is."""
        return self._definitions.get(feeder_id)

    async def declared(self, feeder_id: str, revision: bytes | None = None) -> Declared:
        """The present definition. A caller who has just read its `revision` may save a round trip."""
        known = self._definitions.get(feeder_id)
        try:
            if known and known.revision == (revision or (await self.view(feeder_id, "revision")).meta["revision"]):
                return known
            view = await self.view(feeder_id, "definition", "revision", "format")
        except NotFound:
            self._definitions.pop(feeder_id, None)
            raise
        if (found := view.number("format")) > FORMAT:
            detail = f'feeder "{feeder_id}" is stored in format {found}, and this release reads format {FORMAT}'
            raise UnreadableState("state_too_new", detail)
        try:
            definition = await asyncio.to_thread(parse_definition, view.meta["definition"] or b"")
        except ServiceError as error:
            detail = f'the stored definition of feeder "{feeder_id}" cannot be read: {error.detail}'
            raise UnreadableState("state_damaged", detail) from None
        if len(self._definitions) >= DEFINITIONS_CACHED:
            del self._definitions[next(iter(self._definitions))]
        declared = self._definitions[feeder_id] = Declared(definition, view.meta["revision"] or b"")
        return declared

    async def define(self, feeder_id: str, definition: FeederDefinition, *, reset: bool) -> bool:
        """Create, change or reset a feeder. True if it is new."""
        document, lane = definition.encoded, lane_for(node_count(definition))
        while True:
            try:
                expected = (await self.view(feeder_id, "revision")).meta["revision"] or b""
                old = None if reset else await self.declared(feeder_id, expected)
            except NotFound:
                expected, old = b"", None
                await self._admit(feeder_id, lane)
            if old is not None:
                if old.definition == definition:
                    # It may have been stored by a request that the replicas did not confirm.
                    await self._run("confirm", feeder_id, durable=True)
                    break
                if conflict := await asyncio.to_thread(definition.conflict_with, old.definition):
                    advice = "" if "reset" in conflict else "; add ?reset=true to start afresh"
                    raise Conflict("definition_conflict", conflict + advice)
                expected = old.revision
            fields = (FORMAT, document, secrets.token_hex(8), lane, node_count(definition))
            if await self._run("define", feeder_id, expected, int(old is None), *fields, durable=True):
                break
        await self._fleet("register", feeder_id, lane, durable=True)
        return not expected

    async def _admit(self, feeder_id: str, lane: Lane) -> None:
        """The register and a feeder's keys may lie on different shards, so no script can change both. A feeder is
        registered before and after it is made, and `_unregister` looks again, so none is left off the register."""
        if not await self._fleet("register", feeder_id, lane, limit := self._settings.max_feeders):
            raise Conflict(
                "too_many_feeders", f"the service holds {limit} feeders; delete one or raise YBUS_MAX_FEEDERS"
            )

    async def _unregister(self, feeder_id: str) -> None:
        await self._fleet("unregister", feeder_id)
        try:
            lane = (await self.view(feeder_id, "lane")).meta["lane"]
        except NotFound:
            return
        await self._fleet("register", feeder_id, lane or b"")

    async def delete(self, feeder_id: str) -> None:
        deleted = await self._run("delete", feeder_id, durable=True)
        self._definitions.pop(feeder_id, None)
        await self._unregister(feeder_id)
        if not deleted:
            raise no_such_feeder(feeder_id)
        await self._settle(feeder_id, "deleted")

    async def _settle(self, feeder_id: str, mark: str) -> None:
        with suppress(RedisAway):
            await self._run("settle", feeder_id, mark)

    async def append(self, feeder_id: str, declared: Declared, entry: bytes, samples: int) -> bool:
        """Log samples durably. False if they were decoded under a definition that no longer stands."""
        write = partial(self._append, feeder_id, declared.revision)
        return await self._appends.write((feeder_id, declared.revision), entry, samples, write)

    async def _append(self, feeder_id: str, revision: bytes, entry: bytes, samples: int) -> bool:
        limit = self._settings.max_backlog_mib
        if self._redis.crowded(Keys(feeder_id).log):
            # The feeders that are behind are slowed, before they fill Redis and stop all others.
            limit = min(limit, CROWDED_BACKLOG_MIB)
        outcome = await self._run("append", feeder_id, revision, entry, samples, int(limit * MIB), durable=True)
        if outcome == b"full":
            raise BacklogFull(feeder_id, limit)
        return bool(outcome == b"stored")

    async def set_paused(self, feeder_id: str, paused: bool, caller: Identity) -> None:
        await self._run("pause", feeder_id, int(paused), caller.model_dump_json(), durable=True)

    @contextmanager
    def _waiter(self) -> Iterator[None]:
        """Each waiting read holds a connection to Redis, and must leave some for samples."""
        if self._waiting >= MAX_WAITING_READS:
            raise Unavailable("too_many_waiting", f"{MAX_WAITING_READS} reads are waiting on this replica already")
        self._waiting += 1
        try:
            yield
        finally:
            self._waiting -= 1

    async def catch_up(self, feeder_id: str, stage: Stage, patience: float = FRESH_PATIENCE) -> None:
        """Return once `stage` covers everything that was acknowledged before the call."""
        deadline, target = time.monotonic() + patience, ""
        # Looking is no write, and so works while Redis takes none.
        view = await self.view(feeder_id, stage, "tail")
        if view.number(stage) >= view.number("tail"):
            return
        while True:
            reached, target, progress, failure = await self._run("ask", feeder_id, stage, target)
            if reached:
                return
            if failure:
                raise failed(feeder_id, failure)
            if (left := deadline - time.monotonic()) <= 0:
                raise Unavailable("not_caught_up", f'feeder "{feeder_id}" has not caught up within {patience:g} s')
            with self._waiter():
                await self._redis.wait(Keys(feeder_id).progress, progress, left)

    async def recover(self, feeder_id: str) -> dict[str, Any] | None:
        """Get a stopped feeder going, and return what that took. None if it had not stopped."""
        if not await self._run("recover", feeder_id):
            return None
        deadline = time.monotonic() + FRESH_PATIENCE
        while (view := await self.view(feeder_id, "recover", "recovery", "progress")).number("recover"):
            if (left := deadline - time.monotonic()) <= 0:
                raise Unavailable("not_caught_up", f'feeder "{feeder_id}" is still being recovered; look at it later')
            with self._waiter():
                await self._redis.wait(Keys(feeder_id).progress, view.meta["progress"] or "0", left)
        if failure := view.document("failure"):
            raise Conflict("not_recovered", f'feeder "{feeder_id}" cannot be recovered: {failure["detail"]}')
        return view.document("recovery")

    async def events(self, feeder_id: str, after: int, limit: int, wait: float) -> tuple[list[bytes], int]:
        """A page of encoded events, and the id of the newest event of all."""
        deadline = time.monotonic() + wait
        while True:
            page, newest = await self._run("events", feeder_id, after, limit)
            if page or self.closing or (left := deadline - time.monotonic()) <= 0:
                return page, newest
            with self._waiter():
                await self._redis.wait(Keys(feeder_id).events, f"{after}-0", left)

    async def snapshot(self, feeder_id: str) -> Snapshot:
        (definition, paused, last_event), state, history, events, log, kept = await self._run("snapshot", feeder_id)
        entries = [entry for at, fields in log if (entry := Entry.parse(at, fields[1::2])).kind != "ask"]
        state = joined(state)
        encoded = [fields[1] for _, fields in events]
        records = Records.from_redis(*kept)
        rounds = await self.probing_log.read(feeder_id)
        return Snapshot(
            definition, paused == b"1", int(last_event or 0), state, history, encoded, entries, records, rounds
        )

    async def restore(self, feeder_id: str, snapshot: Snapshot, definition: FeederDefinition, *, replace: bool) -> None:
        nodes, digest = node_count(definition), await asyncio.to_thread(_digest, snapshot)
        if feeder_id not in await self.ids():
            await self._admit(feeder_id, lane_for(nodes))
        arguments: list[Argument] = [int(replace), FORMAT, snapshot.definition, secrets.token_hex(8)]
        arguments += [lane_for(nodes), nodes, int(snapshot.paused), snapshot.last_event]
        arguments += [snapshot.state or b"", snapshot.history or b"", digest, len(snapshot.events)]
        for event in snapshot.events:
            arguments += [orjson.loads(event)["id"], event]
        fields = list(snapshot.records.fields())
        arguments += [len(fields), *(part for field in fields for part in field)]
        for entry in snapshot.log:
            arguments += [entry.kind, entry.body, entry.samples]
        if not await self._run("restore", feeder_id, *arguments, durable=True):
            raise Conflict("feeder_exists", f'feeder "{feeder_id}" exists; to overwrite it, ask to replace it')
        if snapshot.probing_log:
            await self.probing_log.restore(feeder_id, snapshot.probing_log)
        await self._fleet("register", feeder_id, lane_for(nodes), durable=True)
        await self._settle(feeder_id, digest)


def _digest(snapshot: Snapshot) -> str:
    digest = hashlib.sha256(snapshot.definition)
    for part in (snapshot.state or b"", *snapshot.events, *(entry.body for entry in snapshot.log)):
        digest.update(part)
    return digest.hexdigest()


def node_count(definition: FeederDefinition) -> int:
    return len(definition.network().nodes)
