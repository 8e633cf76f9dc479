"""One client for the three kinds of user: gateways send, controllers poll, and operators read."""

import json
import time
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, Self, TypedDict, TypeVar, Unpack
from urllib.parse import quote

import httpx
from numpy.typing import ArrayLike
from pydantic import TypeAdapter, ValidationError

from ybus.client.connection import ClientError, Connection, patiently
from ybus.client.encoding import as_batch, binary_rows, json_samples, row_widths, share_of
from ybus.client.replies import (
    Ack,
    Admittance,
    Declaration,
    Event,
    Events,
    FleetEvents,
    Meters,
    Problem,
    Reply,
    Setpoint,
    Setpoints,
    Topology,
)

if TYPE_CHECKING:
    from ybus.client.stream import Stream

# At most 50 bytes each as JSON, so a request stays far below the service's 16 MiB.
_PHASORS_PER_REQUEST = 100_000
_NONE_USABLE = "no_usable_samples"
_LONG_POLL_SECONDS = 20.0
_SHORTEST_TIMEOUT_SECONDS = 0.05
_DOCUMENT = TypeAdapter(dict[str, Any])

R = TypeVar("R", bound=Reply)


class EventFilter(TypedDict, total=False):
    """Times are epoch seconds or RFC 3339. An element is a line, a piece of equipment or a meter, by its id."""

    kinds: Sequence[str]
    elements: Sequence[str]
    since: float | str | None
    until: float | str | None
    unacknowledged: bool


def _event_query(only: EventFilter) -> dict[str, Any]:
    for unknown in only.keys() - EventFilter.__annotations__.keys():
        raise TypeError(f"events cannot be filtered by {unknown!r}, only by {', '.join(EventFilter.__annotations__)}")
    parameters = {"kinds": "kind", "elements": "element"}
    return {
        parameters.get(name, name): value for name, value in only.items() if value is not None and value is not False
    }


def feeder_path(feeder: str, route: str = "") -> str:
    if not feeder.strip(".") or "/" in feeder:
        raise ClientError("invalid_feeder_id", f"{feeder!r} cannot be a feeder's id")
    return f"/v1/feeders/{quote(feeder, safe='', errors='replace')}{route}"


class Client:
    """A connection to the service at `url`, by default `YBUS_URL` or else this machine's port 8000.

    `token` defaults to `YBUS_TOKEN`. While the service is away or its backlog is full, a call is repeated for up to
    `patience` seconds; a sample sent twice counts once. Every failure is a `ClientError`.
    """

    def __init__(
        self, url: str | None = None, token: str | None = None, *, timeout: float = 60.0, patience: float = 30.0
    ) -> None:
        self.patience = patience
        self._connection = Connection(url, token, timeout)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def url(self) -> str:
        return str(self._connection.url).rstrip("/")

    def close(self) -> None:
        self._connection.close()

    def feeders(self) -> list[dict[str, Any]]:
        """Each feeder's id, status and number of samples."""
        return list(self._document("GET", "/v1/feeders")["feeders"])

    def declare(self, feeder: str, definition: Mapping[str, Any], *, reset: bool = False) -> list[Problem]:
        """Create a feeder or change it. `reset` discards what it has learnt. Returns warnings of implausible values."""
        return self.put_definition(feeder, definition, reset=reset).warnings

    def put_definition(self, feeder: str, definition: Mapping[str, Any], *, reset: bool = False) -> Declaration:
        """As `declare`, but returns the whole reply, whose `changes` says what an edit has kept."""
        if isinstance(definition, str | bytes | PathLike):
            raise TypeError("definition must be a dict, such as json.load gives, and not a file's name or its text")
        response = self._request("PUT", feeder_path(feeder), json=dict(definition), params={"reset": reset})
        return self._reply(Declaration, response)

    def definition(self, feeder: str) -> dict[str, Any]:
        return self._document("GET", feeder_path(feeder))

    def delete(self, feeder: str) -> None:
        self._request("DELETE", feeder_path(feeder))

    def send(
        self,
        feeder: str,
        t: ArrayLike,
        v: ArrayLike | None = None,
        i: ArrayLike | None = None,
        *,
        meters: Sequence[str] | None = None,
        buses: Sequence[str] | None = None,
    ) -> Ack:
        """Store one sample, or a row of `v` and `i` for each of `t`, in the feeder's units. NaN is missing.

        With `meters`, the phasors are one device's share, and cover only those meters. A feeder that lists no meters
        has one at each bus, and takes their names as `buses` too.
        """
        share = share_of(meters=meters, buses=buses)
        times, batch = as_batch(t, v, i)
        widths = row_widths(batch)
        size = max(1, _PHASORS_PER_REQUEST // (sum(widths.values()) + 1 + 4 * sum(map(len, share.values()))))
        accepted, rejected = 0, []
        for first in range(0, len(times), size):
            rows = slice(first, first + size)
            part = {name: values[rows] for name, values in batch.items()}
            if share:
                ack = self._post(feeder, json_samples(times[rows], part, share), "application/json", {})
            else:
                ack = self._post(feeder, binary_rows(times[rows], part), "application/octet-stream", widths)
            accepted += ack.accepted
            rejected += [each.moved(first) for each in ack.rejected]
        if rejected and not accepted:
            raise ClientError(_NONE_USABLE, f"no sample is usable; {rejected[0].detail}", 422)
        return Ack(accepted=accepted, rejected=rejected)

    def stream(self, feeder: str, *, meters: Sequence[str] | None = None) -> "Stream":
        """A WebSocket for the feeder's whole samples, or the shares of `meters`, to be used in a `with` block."""
        from ybus.client.stream import Stream

        return Stream(self._connection, feeder_path(feeder, "/stream"), self.patience, share_of(meters=meters))

    def setpoints(self, feeder: str, *, fresh: bool = False, observe: bool = False) -> Setpoints:
        """With `observe`, the setpoint log does not record the call as a controller's fetch."""
        params = {"fresh": fresh} | ({"observe": True} if observe else {})
        return self._reply(Setpoints, self._request("GET", feeder_path(feeder, "/setpoints"), params=params))

    def follow_setpoints(self, feeder: str, interval: float = 1.0) -> Iterator[list[Setpoint]]:
        """The setpoints in force, about every `interval` seconds and for ever.

        The list is empty on a hold, and as soon as the last reply expires with no newer one: use local control then.
        """
        path = feeder_path(feeder, "/setpoints")
        setpoints: list[Setpoint] = []
        expiry = 0.0
        while True:
            asked = time.monotonic()
            timeout = max(expiry - asked, _SHORTEST_TIMEOUT_SECONDS) if setpoints else None
            try:
                reply = self._reply(Setpoints, self._connection.request("GET", path, timeout=timeout))
                setpoints, expiry = reply.setpoints, asked + reply.valid_for
            except ClientError as error:
                if not error.temporary:
                    yield []
                    raise
            if time.monotonic() >= expiry:
                setpoints = []
            yield setpoints
            wake = min(asked + interval, expiry) if setpoints else asked + interval
            time.sleep(max(0.0, wake - time.monotonic()))

    def setpoint_log(self, feeder: str, *, after: int | None = None) -> dict[str, Any]:
        """The `rounds` that were published after the round `after`, with what came of them, and the `pauses`."""
        params = {} if after is None else {"after": after}
        return self._document("GET", feeder_path(feeder, "/setpoints/log"), params=params)

    def pause(self, feeder: str) -> None:
        """Stop probing: setpoints hold until `resume`."""
        self._request("POST", feeder_path(feeder, "/setpoints/pause"))

    def resume(self, feeder: str) -> None:
        self._request("POST", feeder_path(feeder, "/setpoints/resume"))

    def admittance(self, feeder: str, *, fresh: bool = False) -> Admittance:
        """Ŷ. With `fresh`, this and every other read reflects all the samples acknowledged so far."""
        return self._read(Admittance, feeder, "/admittance", fresh=fresh)

    def topology(self, feeder: str, *, fresh: bool = False) -> Topology:
        return self._read(Topology, feeder, "/topology", fresh=fresh)

    def meters(self, feeder: str, *, fresh: bool = False) -> Meters:
        return self._read(Meters, feeder, "/meters", fresh=fresh)

    def counters(self, feeder: str, *, fresh: bool = False) -> dict[str, Any]:
        return self._document("GET", feeder_path(feeder, "/counters"), params={"fresh": fresh})

    def model(self, feeder: str, format: Literal["pandapower", "matpower", "opendss"], *, fresh: bool = False) -> str:
        """The identified network, as the text of a file for that tool."""
        return self._request("GET", feeder_path(feeder, "/model"), params={"format": format, "fresh": fresh}).text

    def export(
        self,
        feeder: str,
        format: Literal["pandapower", "matpower", "opendss", "csv", "npz", "mtx"],
        *,
        fresh: bool = False,
    ) -> bytes:
        """A file: the network for one of the three tools, or the admittance matrix."""
        route = "/admittance" if format in ("csv", "npz", "mtx") else "/model"
        return self._request("GET", feeder_path(feeder, route), params={"format": format, "fresh": fresh}).content

    def history(self, feeder: str, *elements: str, fresh: bool = False) -> list[dict[str, Any]]:
        """The impedance `points` and the `states` over time of these elements, or of all."""
        params = {"element": list(elements), "fresh": fresh}
        return list(self._document("GET", feeder_path(feeder, "/history/elements"), params=params)["elements"])

    def events(
        self, feeder: str, *, after: int = 0, wait: float = 0, fresh: bool = False, **only: Unpack[EventFilter]
    ) -> list[Event]:
        """Every event after the one with the id `after`, oldest first. With none, waits up to `wait` seconds.

        `kinds`, `elements`, `since`, `until` and `unacknowledged` narrow them.
        """
        deadline, query = time.monotonic() + wait, _event_query(only)
        page = self._event_page(feeder, after, wait, query | {"fresh": fresh})
        while not page.events and (left := deadline - time.monotonic()) > 0:
            page = self._event_page(feeder, after, left, query)
        events = list(page.events)
        while page.more:
            page = self._event_page(feeder, events[-1].id, 0, query)
            events += page.events
        return events

    def all_events(self, *, fresh: bool = False, **only: Unpack[EventFilter]) -> Iterator[Event]:
        """The events of every feeder, newest first, each with its `feeder`."""
        place: dict[str, Any] = {"fresh": fresh}
        while place:
            page = self._reply(FleetEvents, self._request("GET", "/v1/events", params=_event_query(only) | place))
            yield from page.events
            place = {"cursor": page.next} if page.next else {}

    def follow_events(self, feeder: str, *, after: int = 0, **only: Unpack[EventFilter]) -> Iterator[Event]:
        """Each event once, in order and for ever. It outlasts any absence of the service."""
        while True:
            try:
                page = self._event_page(feeder, after, _LONG_POLL_SECONDS, _event_query(only))
            except ClientError as error:
                if not error.temporary:
                    raise
                time.sleep(max(error.retry_after, 1.0))
                continue
            if page.last_id < after:
                # The feeder was declared anew, and numbers its events from the start.
                after = 0
            for event in page.events:
                after = event.id
                yield event

    def acknowledge(self, feeder: str, event: int, note: str = "") -> Event:
        """Say that the event with this id has been seen. The first acknowledgement stands."""
        path, body = feeder_path(feeder, f"/events/{event:d}/acknowledge"), json.dumps({"note": note})
        return self._reply(
            Event, self._request("POST", path, content=body, headers={"Content-Type": "application/json"})
        )

    def _event_page(self, feeder: str, after: int, wait: float, query: dict[str, Any]) -> Events:
        wait = round(min(wait, _LONG_POLL_SECONDS), 3)
        params, timeout = {"after": after, "wait": wait, **query}, self._connection.timeout + wait
        return self._reply(Events, self._request("GET", feeder_path(feeder, "/events"), params=params, timeout=timeout))

    def _post(self, feeder: str, body: bytes, media_type: str, params: dict[str, int]) -> Ack:
        path, headers = feeder_path(feeder, "/samples"), {"Content-Type": media_type}
        try:
            return self._reply(Ack, self._request("POST", path, content=body, headers=headers, params=params))
        except ClientError as error:
            # Other parts of the same call may still be usable.
            if error.code != _NONE_USABLE:
                raise
            return Ack(accepted=0, rejected=error.problem["rejected"])

    def _request(self, method: str, path: str, **options: Any) -> httpx.Response:
        return patiently(lambda: self._connection.request(method, path, **options), self.patience)

    def _read(self, kind: type[R], feeder: str, route: str, *, fresh: bool) -> R:
        return self._reply(kind, self._request("GET", feeder_path(feeder, route), params={"fresh": fresh}))

    def _reply(self, kind: type[R], response: httpx.Response) -> R:
        try:
            return kind.model_validate_json(response.content)
        except ValidationError as error:
            raise self._not_ours(response) from error

    def _document(self, method: str, path: str, **options: Any) -> dict[str, Any]:
        response = self._request(method, path, **options)
        try:
            return _DOCUMENT.validate_json(response.content)
        except ValidationError as error:
            raise self._not_ours(response) from error

    def _not_ours(self, response: httpx.Response) -> ClientError:
        detail = f"{self._connection.url} answered, but not as the ybus service does"
        return ClientError("unexpected_reply", detail, response.status_code)
