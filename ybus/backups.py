"""Saves, restores and recovers feeders. A backup is a ZIP file of the archives that the service gives for them."""

import os
import re
import tempfile
import time
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote

import httpx

from ybus.client.environment import BadEnvironment, route_to
from ybus.refusal import Refusal
from ybus.remote import existing

PATIENCE, FAILOVER_PATIENCE = 300, 30
_MEMBER = re.compile(r"([A-Za-z0-9][A-Za-z0-9._-]*)\.zip")


class _Passing(Refusal):
    """The service has lost its Redis for the moment."""


@contextmanager
def _service(url: str) -> Iterator[httpx.Client]:
    def refuse_errors(reply: httpx.Response) -> None:
        if not reply.is_success:
            reply.read()
            is_problem = reply.headers.get("content-type") == "application/problem+json"
            if is_problem and reply.json()["code"] in ("unavailable", "not_replicated"):
                raise _Passing(reply.json()["detail"])
            raise Refusal(reply.json()["detail"] if is_problem else f"{url} answered {reply.status_code}; is it ybus?")

    token = os.environ.get("YBUS_TOKEN")
    try:
        with httpx.Client(
            base_url=f"{url.rstrip('/')}/v1",
            headers={"Authorization": f"Bearer {token}"} if token else {},
            timeout=PATIENCE,
            event_hooks={"response": [refuse_errors]},
            **route_to(httpx.URL(url)).options,
        ) as http:
            yield http
    except BadEnvironment as error:
        raise Refusal(str(error)) from None
    except httpx.LocalProtocolError:
        # Its message would quote the header.
        raise Refusal("YBUS_TOKEN must be printable ASCII with no spaces") from None
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise Refusal(f"cannot reach the service at {url}: {error}") from None


def recover(url: str, feeder_id: str) -> dict[str, Any]:
    with _service(url) as http:
        return dict(http.post(f"/feeders/{quote(feeder_id, safe='')}/recover").json())


def _put(http: httpx.Client, name: str, archive: bytes, *, replace: bool) -> None:
    """A restore that Redis did not confirm may have taken effect, and the service knows it when it comes again."""
    deadline = time.monotonic() + FAILOVER_PATIENCE
    while True:
        try:
            http.put(f"/feeders/{name}/backup", params={"replace": replace}, content=archive)
        except _Passing:
            if time.monotonic() > deadline:
                raise
            time.sleep(1)
        else:
            return


def _ids(http: httpx.Client) -> list[str]:
    return [feeder["id"] for feeder in http.get("/feeders").json()["feeders"]]


def back_up(path: Path, url: str, feeder_ids: Sequence[str]) -> list[str]:
    """Save these feeders, or all. An earlier file at `path` is replaced only by a whole new one."""
    try:
        with _service(url) as http, tempfile.TemporaryDirectory(dir=path.parent, prefix=".ybus-") as scratch:
            held = _ids(http)
            if absent := [name for name in feeder_ids if name not in held]:
                raise Refusal(f'there is no feeder "{absent[0]}"; {existing(held, near=absent[0])}')
            saved = list(dict.fromkeys(feeder_ids)) or held
            if not saved:
                raise Refusal(f"the service at {url} has no feeders to back up")
            with (draft := Path(scratch) / "backup").open("wb") as file:
                with zipfile.ZipFile(file, "w") as backup:
                    for name in saved:
                        backup.writestr(f"{name}.zip", http.get(f"/feeders/{quote(name, safe='')}/backup").content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
    except OSError as error:
        raise Refusal(f"cannot write {path}: {error.strerror}") from None
    return saved


def restore(path: Path, url: str, feeder_ids: Sequence[str], *, replace: bool) -> Iterator[str]:
    """Restore these feeders, or all, and yield each id once it is done."""
    try:
        with zipfile.ZipFile(path) as backup, _service(url) as http:
            held = [match[1] for name in backup.namelist() if (match := _MEMBER.fullmatch(name))]
            if not held:
                raise Refusal(f"{path} holds no feeders; is it a file that `ybus backup` wrote?")
            if absent := [name for name in feeder_ids if name not in held]:
                raise Refusal(f'{path} holds no feeder "{absent[0]}", but: {", ".join(held)}')
            wanted = list(dict.fromkeys(feeder_ids)) or held
            if not replace and (taken := sorted(set(wanted) & set(_ids(http)))):
                raise Refusal(f"the service already has {', '.join(taken)}; --replace overwrites them")
            if damaged := backup.testzip():
                raise Refusal(f"{path} is damaged: {damaged} fails its checksum")
            for name in wanted:
                try:
                    _put(http, name, backup.read(f"{name}.zip"), replace=replace)
                except Refusal as refusal:
                    raise Refusal(f'feeder "{name}" was not restored: {refusal}') from None
                yield name
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise Refusal(f"{path} is not a whole backup: {error}") from None
    except OSError as error:
        raise Refusal(f"cannot read {path}: {error.strerror}") from None
