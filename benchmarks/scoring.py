"""Declaring a simulated grid to the estimator, and scoring its answers against the truth."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from estimator import Network
from estimator.arrays import ComplexArray
from estimator.results import Measured
from service.feeder.definition import validate_definition
from simulator import Grid, Metering, Noise, feeder_definition


def declared(grid: Grid, meters: Metering | Noise, **options: Any) -> Network:
    """The network as the service would be told of it. `options` are those of `feeder_definition`."""
    return validate_definition(feeder_definition(grid, meters, **options)).network()


def within_two_deviations(measured: Measured, truth: ComplexArray) -> list[bool]:
    """Whether each real part and each imaginary part lies within two reported standard deviations of the truth."""
    error = (measured.value - truth).ravel()
    deviations = np.concatenate([measured.real_std, measured.imag_std], axis=None)
    return [bool(within) for within in np.abs([*error.real, *error.imag]) <= 2 * deviations]


def rms(values: Sequence[float]) -> float | None:
    return float(np.sqrt(np.mean(np.square(values)))) if values else None


def percent(value: float | None) -> str:
    """To three significant figures, and a dash where there is nothing to report."""
    return "–" if value is None else f"{100 * value:#.3g}".rstrip(".") + " %"


def share(outcomes: Sequence[bool]) -> str:
    return f"{100 * np.mean(outcomes):.1f} %" if outcomes else "–"


def print_table(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, each row as soon as it is known."""
    print(f"{title}\n\n| {' | '.join(headings)} |\n|{'---|' * len(headings)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()
