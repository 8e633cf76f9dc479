"""Decodes a request's samples, as JSON or as binary rows, into an entry for the log."""

import re
import struct
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np

from estimator.arrays import IntArray, RealArray
from service.errors import Invalid, TooLarge
from service.feeder.channels import Channels
from service.feeder.definition import FeederDefinition
from service.feeder.entries import Batch
from service.feeder.layouts import Framing, Scope, Unusable
from service.feeder.parsing import check_nesting, check_size, parse_quickly, quoted
from service.feeder.rows import known_format, remember_format
from service.feeder.screening import Rejection, rejection, rejections, screen
from service.limits import MAX_BATCH_SAMPLES, MAX_BODY_BYTES

_FIELDS = frozenset({"t", "meters", "buses", "v", "i"})
_RFC_3339 = re.compile(r"\d{4}-\d\d-\d\d[Tt ]\d\d:\d\d:\d\d(\.\d+)?([Zz]|[+-]\d\d:\d\d)", re.ASCII)
_ABSENT: tuple[list[Any], list[Any], bool] = ([], [], False)
_UNFRAMED = Framing()


@dataclass(frozen=True)
class Decoded:
    """`entry` holds the accepted samples. It is empty if there are none. They have the times `t`."""

    entry: bytes
    accepted: int
    rejected: list[Rejection]
    t: RealArray = field(default_factory=lambda: np.zeros(0))

    @cached_property
    def indices(self) -> list[int]:
        """The place of each accepted sample in the request."""
        refused = {each["index"] for each in self.rejected}
        return [index for index in range(self.accepted + len(refused)) if index not in refused]

    def refusing(self, more: list[Rejection]) -> "Decoded":
        """As the sender is told of it. The entry stays whole, so that the counters show these samples too."""
        rejected = sorted(self.rejected + more, key=itemgetter("index"))
        return replace(self, accepted=self.accepted - len(more), rejected=rejected)

    def require_usable(self) -> None:
        if not self.accepted:
            detail = f"no sample is usable; {self.rejected[0]['detail']}" if self.rejected else "there are no samples"
            raise Invalid("no_usable_samples", detail, accepted=0, rejected=self.rejected)


def decode_rows(body: bytes, definition: FeederDefinition, now: float, framing: Framing = _UNFRAMED) -> Decoded:
    """Rows of little-endian float64: t, then v, then i. `now` is the server's clock."""
    check_size(body, MAX_BODY_BYTES, "a batch of samples")
    channels = definition.channels
    if (known := known_format(channels, framing)) and (plain := known.entry(body, now)):
        entry, t = plain
        return Decoded(entry, len(t), [], t)
    scope = framing.scope(channels)
    voltages = len(scope.voltages) if framing.voltages is None else framing.voltages
    currents = len(scope.currents) if framing.currents is None else framing.currents
    width = 1 + 2 * (voltages + currents)
    if len(body) % (8 * width):
        remedy = "" if framing.meters else "; for rows of only some meters, name them in ?meters="
        raise Invalid(
            "wrong_length",
            f"the body has {len(body):,} bytes, which is no whole number of rows: a row is {8 * width} bytes, or "
            f"{width} little-endian float64 (t, then re and im of {voltages} v and of {currents} i){remedy}",
        )
    rows = np.frombuffer(body, "<f8").reshape(-1, width)
    try:
        columns = scope.layout(voltages, currents)
    except Unusable as fault:
        return Decoded(b"", 0, [rejection(index, *fault.args) for index in range(min(len(rows), 1))])
    remember_format(channels, framing, columns)
    batch, faults = screen(channels.batch(rows[:, 0], rows[:, 1:].view("<c16"), columns), channels, now)
    return _decoded(batch, rejections(faults, range(len(rows))))


def decode_json(body: bytes, definition: FeederDefinition, now: float, framing: Framing = _UNFRAMED) -> Decoded:
    """`{"samples": [...]}`. `now` is the server's clock."""
    check_size(body, MAX_BODY_BYTES, "a batch of samples")
    document = parse_quickly(body)
    try:
        reader = _Reader(definition.channels, framing.scope(definition.channels))
        reader.read(_samples_of(document))
    except Invalid:
        check_nesting(body)
        raise
    batch = reader.finish(now)
    # A usable sample is never deep, so only a batch with faults pays for this.
    if reader.rejected:
        check_nesting(body)
    return _decoded(batch, reader.rejected)


def _decoded(batch: Batch, rejected: list[Rejection]) -> Decoded:
    entry = batch.to_entry() if len(batch.t) else b""
    return Decoded(entry, len(batch.t), sorted(rejected, key=itemgetter("index")), batch.t)


def _samples_of(document: Any) -> list[Any]:
    if not isinstance(document, dict) or not isinstance(samples := document.get("samples"), list):
        raise Invalid("invalid_batch", 'the body must be an object whose field "samples" is a list of samples')
    for name in document.keys() - {"samples"}:
        raise Invalid("unknown_field", f'unknown field {quoted(name)}; the only field is "samples"')
    if len(samples) > MAX_BATCH_SAMPLES:
        raise TooLarge(f"a batch may have at most {MAX_BATCH_SAMPLES:,} samples, but this one has {len(samples):,}")
    return samples


class _Reader:
    """Checks each sample's shape, and gathers the numbers of them all to be converted and judged at once."""

    def __init__(self, channels: Channels, scope: Scope) -> None:
        self.rejected: list[Rejection] = []
        self._channels, self._scope = channels, scope
        self._first: list[Any] = []
        self._second: list[Any] = []
        self._t: list[float] = []
        self._indices: list[int] = []
        self._layout: list[int] = []
        self._layouts: list[IntArray] = []
        self._polar: list[list[bool]] = []

    def read(self, samples: list[Any]) -> None:
        first, second = self._first, self._second
        numbers: dict[tuple[Any, ...], int] = {}
        for index, sample in enumerate(samples):
            try:
                if type(sample) is not dict or not _FIELDS.issuperset(sample):
                    raise _not_a_sample(sample)
                if type(t := sample.get("t")) is not float:
                    t = _seconds(t)
                v_first, v_second, v_polar = _parts("v", sample.get("v"))
                i_first, i_second, i_polar = _parts("i", sample.get("i"))
                meters, buses = sample.get("meters"), sample.get("buses")
                shape = (
                    tuple(meters) if type(meters) is list else meters,
                    tuple(buses) if type(buses) is list else buses,
                    len(v_first),
                    len(i_first),
                    v_polar,
                    i_polar,
                )
                try:
                    number = numbers[shape]
                except (KeyError, TypeError):
                    number = self._new_layout(sample, *shape[2:])
                    numbers[shape] = number
            except Unusable as fault:
                self.rejected.append(rejection(index, *fault.args))
                continue
            first += v_first
            first += i_first
            second += v_second
            second += i_second
            self._t.append(t)
            self._indices.append(index)
            self._layout.append(number)

    def finish(self, now: float) -> Batch:
        values = np.empty(len(self._first), complex)
        raw = Batch(np.array(self._t, float), np.array(self._layout, np.intp), self._layouts, values)
        if not self._t:
            return raw
        values.real, wrong_first = _floats(self._first)
        values.imag, wrong_second = _floats(self._second)
        polar = raw.spread([np.array(flags) for flags in self._polar]) if any(map(any, self._polar)) else None
        batch, faults = screen(raw, self._channels, now, polar)
        for position, value in (wrong_first | wrong_second).items():
            item, channel = int(np.searchsorted(raw.starts, position, "right")) - 1, int(raw.channels[position])
            if self._channels.metered[channel]:
                cause = f"{self._channels.describe(channel)} holds {quoted(value)}, which is not a number"
                faults[item] = ("invalid_value", cause)
        self.rejected += rejections(faults, self._indices)
        return batch

    def _new_layout(self, sample: dict[str, Any], voltages: int, currents: int, v_polar: bool, i_polar: bool) -> int:
        self._layouts.append(self._scope_of(sample.get("meters"), sample.get("buses")).layout(voltages, currents))
        self._polar.append([v_polar] * voltages + [i_polar] * currents)
        return len(self._layouts) - 1

    def _scope_of(self, meters: Any, buses: Any) -> Scope:
        if meters is None:
            return self._scope if buses is None else Scope(self._channels, "buses", buses)
        if buses is not None:
            raise Unusable("invalid_sample", 'it has both "meters" and "buses"; keep "meters"')
        return Scope(self._channels, "meters", meters)


def _not_a_sample(sample: Any) -> Unusable:
    if type(sample) is not dict:
        return Unusable("invalid_sample", "it must be an object with t, v and i")
    return Unusable(
        "unknown_field", f"unknown field {quoted(min(sample.keys() - _FIELDS))}; use t, v and i, and meters or buses"
    )


def _seconds(t: Any) -> float:
    try:
        if type(t) is int:
            return float(t)
        if type(t) is str and _RFC_3339.fullmatch(t):
            return datetime.fromisoformat(t.upper()).timestamp()
    except (ValueError, OverflowError):
        pass
    expected = "epoch seconds, or an RFC 3339 time with its offset, such as 2026-01-01T00:00:00Z"
    raise Unusable("invalid_time", f"t is {'missing' if t is None else quoted(t)}, but must be {expected}")


def _parts(name: str, phasors: Any) -> tuple[list[Any], list[Any], bool]:
    """The two lists of a `v` or an `i`, and whether they are polar."""
    if phasors is None:
        return _ABSENT
    if type(phasors) is dict and len(phasors) == 2:
        if polar := "mag" in phasors:
            first, second = phasors["mag"], phasors.get("deg")
        else:
            first, second = phasors.get("re"), phasors.get("im")
        if type(first) is list and type(second) is list:
            if len(first) == len(second) > 0:
                return first, second, polar
            lengths = " and ".join(f"{len(values)} values in {part}" for part, values in phasors.items())
            raise Unusable("wrong_length", f"{name} has {lengths}")
    if type(phasors) is dict:
        for part in sorted(phasors.keys() - {"re", "im", "mag", "deg"}):
            raise Unusable("unknown_field", f"unknown field {quoted(part)} in {name}; use re and im, or mag and deg")
        if len(phasors) == 1:
            raise Unusable("half_phasor", f"{name} has only {min(phasors)}; it needs re and im, or mag and deg")
    raise Unusable("invalid_sample", f"{name} must be an object of two lists: re and im, or mag and deg")


def _floats(values: list[Any]) -> tuple[RealArray, dict[int, Any]]:
    """The values with NaN for null, and by position those that are not numbers, which become infinite."""
    try:
        numbers = np.frombuffer(struct.Struct(f"{len(values)}d").pack(*values))
        # Packing lets true and false through, as 1 and 0.
        if not any(type(values[k]) is bool for k in np.flatnonzero((numbers == 0) | (numbers == 1)).tolist()):
            return numbers, {}
    except (struct.error, OverflowError):
        pass
    if set(map(type, values)) <= {float, type(None)}:
        return np.array(values, float), {}
    wrong = {k: value for k, value in enumerate(values) if value is not None and type(value) not in (float, int)}
    huge = {k for k, value in enumerate(values) if type(value) is int and value.bit_length() > 1000}
    return np.array([np.inf if k in wrong or k in huge else value for k, value in enumerate(values)], float), wrong
