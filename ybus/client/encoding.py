"""Phasors as the service takes them."""

import json
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

Phasors = NDArray[np.complex128]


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
    if len({values.shape for values in batch.values()}) != 1:
        raise ValueError("give v or i, or both with one shape; mark what is not measured with NaN")
    return times, batch


def binary_rows(t: NDArray[np.float64], v: Phasors, i: Phasors) -> bytes:
    return np.column_stack([t, np.hstack([v, i]).view(float)]).astype("<f8", copy=False).tobytes()


def json_samples(t: NDArray[np.float64], batch: dict[str, Phasors], buses: Sequence[str] | None) -> bytes:
    samples: list[dict[str, object]] = [
        {"t": when} if buses is None else {"t": when, "buses": list(buses)} for when in t.tolist()
    ]
    for name, values in batch.items():
        re, im = (np.where(np.isnan(part), np.array(None), part).tolist() for part in (values.real, values.imag))
        for sample, re_row, im_row in zip(samples, re, im, strict=True):
            sample[name] = {"re": re_row, "im": im_row}
    return json.dumps({"samples": samples}).encode()
