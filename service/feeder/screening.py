"""Judges each sample's numbers alone, and turns the usable ones into per unit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from estimator.arrays import BoolArray
from service.feeder.channels import Channels
from service.feeder.entries import Batch
from service.limits import MAX_PER_UNIT, MAX_SECONDS_AHEAD

Rejection = dict[str, Any]


def rejection(index: int, code: str, cause: str) -> Rejection:
    return {"index": index, "code": code, "detail": f"sample {index}: {cause}"}


def screen(
    raw: Batch, channels: Channels, now: float, polar: BoolArray | None = None
) -> tuple[Batch, dict[int, tuple[str, str]]]:
    """The usable items, and the code and cause for each of the others.

    `raw` is in the feeder's units. Where `polar` is set, a value's two parts are its magnitude and its degrees.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        values = raw.values
        if polar is not None:
            values = np.where(polar, values.real * np.exp(1j * np.radians(values.imag)), values)
        values = values * channels.scale[raw.channels]
    batch = replace(raw, values=values)
    parts = values.view(float)
    negative = np.False_ if polar is None else polar & (raw.values.real < 0)
    timely = (raw.t >= 0) & (raw.t <= now + MAX_SECONDS_AHEAD)
    # NaN fails both comparisons.
    plain = parts.min(initial=0) >= -MAX_PER_UNIT and parts.max(initial=0) <= MAX_PER_UNIT
    if plain and timely.all() and not negative.any() and channels.metered[np.concatenate(raw.layouts)].all():
        return batch, {}

    faults = {item: _time_fault(float(raw.t[item]), now) for item in np.flatnonzero(~timely).tolist()}
    metered = channels.metered[raw.channels]
    no_first, no_second = np.isnan(raw.values.real), np.isnan(raw.values.imag)
    checks = (
        (np.isinf(raw.values), "infinite_value", "is infinite; send null, or NaN in binary, for a missing phasor"),
        (no_first != no_second, "half_phasor", "has only one of its two parts; a missing phasor lacks both"),
        (negative, "invalid_value", "has a negative magnitude"),
        (np.abs(values) > MAX_PER_UNIT, "invalid_value", f"is more than {MAX_PER_UNIT:g} per unit"),
    )
    for wrong, code, cause in checks:
        for item, channel in _first_in_each_item(raw, wrong & metered):
            faults.setdefault(item, (code, f"{channels.describe(channel)} {cause}"))
    usable = np.ones(len(raw.t), bool)
    usable[list(faults)] = False
    return batch.select(usable, metered & ~no_first), faults


def _first_in_each_item(raw: Batch, wrong: BoolArray) -> Iterator[tuple[int, int]]:
    positions = np.flatnonzero(wrong)
    items, first = np.unique(np.searchsorted(raw.starts, positions, "right") - 1, return_index=True)
    return zip(items.tolist(), raw.channels[positions[first]].tolist(), strict=True)


def _time_fault(t: float, now: float) -> tuple[str, str]:
    if not 0 <= t < np.inf:
        return "invalid_time", f"t is {t}, but must be seconds since 1970"
    remedy = "t is in seconds, not in ms, µs or ns" if t > 100 * now else "check both clocks"
    return "future_time", f"t is {t - now:.6g} s ahead of the server's clock, past {MAX_SECONDS_AHEAD} s; {remedy}"


def rejections(faults: dict[int, tuple[str, str]], indices: Sequence[int]) -> list[Rejection]:
    return [rejection(indices[item], *fault) for item, fault in faults.items()]
