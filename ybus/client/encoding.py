"""Phasors as the service takes them."""

import json
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

Phasors = NDArray[np.complex128]

_COUNTS = {"v": "voltages", "i": "currents"}


def as_batch(t: ArrayLike, v: ArrayLike | None, i: ArrayLike | None) -> tuple[NDArray[np.float64], dict[str, Phasors]]:
    """Times (m,), and whichever of `v` and `i` is given as (m, n). A phasor with a NaN part is wholly missing."""
    if np.asarray(t).dtype.kind not in "iuf" or np.ndim(t) > 1:
        raise ValueError("t must be epoch seconds: one number, or one for each sample")
    times = np.atleast_1d(np.asarray(t, float))
    batch = {}
    for name, given in (("v", v), ("i", i)):
        if given is not None:
            values = np.array(given, complex, ndmin=2, order="C")
            if values.ndim != 2 or len(values) != len(times):
                raise ValueError(f"{name} has shape {np.shape(given)}, but needs a row for each of {len(times)} times")
            values[np.isnan(values)] = complex(np.nan, np.nan)
            batch[name] = values
    if not any(values.shape[1] for values in batch.values()):
        raise ValueError("give v or i, or both; mark what is not measured with NaN")
    return times, {name: values for name, values in batch.items() if values.shape[1]}


def row_widths(batch: dict[str, Phasors]) -> dict[str, int]:
    """The parameters that go with binary rows, without which rows of the wrong width could pass for other samples."""
    return {count: batch[name].shape[1] if name in batch else 0 for name, count in _COUNTS.items()}


def binary_rows(t: NDArray[np.float64], batch: dict[str, Phasors]) -> bytes:
    phasors = np.ascontiguousarray(np.hstack(list(batch.values())))
    return np.column_stack([t, phasors.view(float)]).astype("<f8", copy=False).tobytes()


def share_of(**named: Sequence[str] | None) -> dict[str, list[str]]:
    """The field of a share that names its `meters` or `buses`, or nothing for a whole sample."""
    share = {field: names for field, names in named.items() if names is not None}
    if len(share) > 1:
        raise TypeError("give meters or buses, not both")
    for field, names in share.items():
        if isinstance(names, str):
            raise TypeError(f"{field} must be a list of ids")
    return {field: list(names) for field, names in share.items()}


def json_samples(t: NDArray[np.float64], batch: dict[str, Phasors], share: dict[str, list[str]]) -> bytes:
    samples: list[dict[str, object]] = [{"t": when, **share} for when in t.tolist()]
    for name, values in batch.items():
        re, im = (np.where(np.isnan(part), np.array(None), part).tolist() for part in (values.real, values.imag))
        for sample, re_row, im_row in zip(samples, re, im, strict=True):
            sample[name] = {"re": re_row, "im": im_row}
    return json.dumps({"samples": samples}).encode()
