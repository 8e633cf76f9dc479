"""The study's tables, each as CSV with plain numbers and as Markdown for reading."""

import csv
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from estimator.arrays import RealArray
from ybus.study.experiments import Study
from ybus.study.setups import DOE, DOE_TRUE_Y, ML, OLS, OTHER_LOADS, RLS1, SETUPS, SPREADS, VOLTAGE_NOISES

_SAMPLES_AFTER_TRIP = (2, 7)
# A published figure is one draw, so the question is whether it lies within the range of nine seeds in ten.
_WIDE_TAIL = 0.05
_TAIL_NAMES = {0.25: ("lower_quartile", "upper_quartile"), _WIDE_TAIL: ("percentile_5", "percentile_95")}


def _plain(value: float) -> str:
    return np.format_float_positional(value, precision=3, fractional=False, trim="-")


def _percent(value: float) -> str:
    return np.format_float_positional(100 * value, precision=2, fractional=False, trim="-")


@dataclass(frozen=True)
class Cell:
    """One quantity over the seeds. It is shown as its median, with a range that leaves out each `tail`."""

    row: tuple[str, ...]
    column: str
    values: RealArray
    published: float | None = None
    style: Callable[[float], str] = _percent
    tail: float = 0.25

    @property
    def quantiles(self) -> list[float]:
        return [float(value) for value in np.quantile(self.values, [self.tail, 0.5, 1 - self.tail])]

    def __str__(self) -> str:
        low, median, high = map(self.style, self.quantiles)
        return f"{median} ({low} to {high})"


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    headings: tuple[str, ...]
    cells: list[Cell] = field(repr=False)

    def markdown(self) -> str:
        compared = {cell.column for cell in self.cells if cell.published is not None}
        columns = list(dict.fromkeys(cell.column for cell in self.cells))
        head = [*self.headings]
        for column in columns:
            head += [column, "Published"] if column in compared else [column]
        lines = [head, ["---"] * len(head)]
        by_place = {(cell.row, cell.column): cell for cell in self.cells}
        for row in dict.fromkeys(cell.row for cell in self.cells):
            lines.append([*row])
            for column in columns:
                cell = by_place.get((row, column))
                lines[-1].append(str(cell or ""))
                if column in compared:
                    lines[-1].append(cell.style(cell.published) if cell and cell.published is not None else "")
        return f"## {self.title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)

    def write(self, directory: Path) -> None:
        (directory / f"{self.name}.md").write_text(self.markdown(), encoding="utf-8")
        with (directory / f"{self.name}.csv").open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            keys = [heading.lower().replace(" ", "_") for heading in self.headings]
            lower, upper = _TAIL_NAMES[self.cells[0].tail]
            writer.writerow([*keys, "quantity", lower, "median", upper, "seeds", "published"])
            for cell in self.cells:
                scale = 100 if cell.style is _percent else 1
                numbers = [f"{scale * value:.6g}" for value in cell.quantiles]
                published = "" if cell.published is None else f"{scale * cell.published:.6g}"
                writer.writerow([*cell.row, cell.column, *numbers, len(cell.values), published])


def tables(study: Study) -> list[Table]:
    """The paper's own table comes first."""
    many, few = (f"median and quartiles of {count} seeds" for count in (study.seeds, study.figure_seeds))
    wide, speed_headings = f"median and 5 to 95 % of {study.seeds} seeds", ("Grid", "Method", "Samples after", "Loads")
    return [
        Table("errors", f"Errors after 50 samples (T) or 100 (D), {many}", ("Grid", "Method"), [*_errors(study)]),
        Table("loads", f"m_R in % under other loads, {many}", ("Grid", "Loads"), [*_loads(study)]),
        Table("trip", f"The tripped line's admittance, per unit, {few}", ("Grid", "Method"), [*_trip(study)]),
        Table("voltage-noise", f"m_R in % with noise on voltages, {few}", ("Grid", "Sigma"), [*_noise(study)]),
        Table("true-admittance", f"m_R in %, designing on Ŷ or on Y, {few}", ("Grid", "Samples"), [*_true_y(study)]),
        Table("speed", f"Speed after the trip against the loads' spread, {wide}", speed_headings, [*_speed(study)]),
    ]


def _errors(study: Study) -> Iterator[Cell]:
    for grid, setup in SETUPS.items():
        for method in setup.methods:
            metrics, published = study.metrics(study.table(grid, method))[:, -1], setup.published.get(method)
            for k, (column, style) in enumerate((("m_F", _plain), ("m_max", _plain), ("m_R in %", _percent))):
                yield Cell((grid, method), column, metrics[:, k], published[k] if published else None, style)


def _loads(study: Study) -> Iterator[Cell]:
    for grid in SETUPS:
        for loads in OTHER_LOADS:
            for method in (OLS, RLS1):
                yield Cell((grid, loads), method, study.metrics(study.table(grid, method, loads))[:, -1, 2])


def _trip(study: Study) -> Iterator[Cell]:
    for grid, setup in SETUPS.items():
        for method in (*setup.recursive, ML):
            estimates, _ = study.tripped_line(grid, method)
            for after in (0, *_SAMPLES_AFTER_TRIP):
                column, published = (
                    f"{after} samples after" if after else "Before",
                    setup.published_trip.get((method, after)),
                )
                yield Cell((grid, method), column, estimates[:, setup.samples + after - 1], published, _two_decimals)


def _speed(study: Study) -> Iterator[Cell]:
    for grid, setup in SETUPS.items():
        for (method, after), published in setup.published_trip.items():
            for loads in SPREADS:
                runs, row = study.tripped(grid, method, loads, after), (grid, method, str(after), loads)
                errors, (estimates, _) = study.metrics(runs)[:, 0, 2], study.tripped_line(grid, method, runs)
                yield Cell(row, "m_R before, in %", errors, setup.published[method][2], _percent, _WIDE_TAIL)
                yield Cell(row, "Tripped line", estimates[:, 1], published, _two_decimals, _WIDE_TAIL)


def _two_decimals(value: float) -> str:
    return f"{value:.2f}"


def _noise(study: Study) -> Iterator[Cell]:
    for grid, setup in reversed(SETUPS.items()):
        for noise in VOLTAGE_NOISES:
            for method in (*setup.recursive, ML):
                yield Cell((grid, f"{noise:.0e}"), method, study.metrics(study.noisy(grid, method, noise))[:, -1, 2])


def _true_y(study: Study) -> Iterator[Cell]:
    for grid, setup in SETUPS.items():
        for count in (setup.samples // 2, setup.samples, 2 * setup.samples):
            for method in (DOE, DOE_TRUE_Y):
                yield Cell((grid, str(count)), method, study.metrics(study.in_time(grid, method))[:, count - 1, 2])
