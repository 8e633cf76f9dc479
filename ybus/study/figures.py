"""The study's figures. Curves are medians over the seeds, with a band from the least to the greatest."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from estimator.arrays import RealArray
from ybus.study.experiments import Study
from ybus.study.setups import DOE, DOE_TRUE_Y, ML, RLS1, RLS2, SETUPS, VOLTAGE_NOISES

# Okabe and Ito's colours, which readers with any kind of colour vision can tell apart.
_COLOURS = {RLS1: "#0072B2", RLS2: "#E69F00", DOE: "#CC79A7", ML: "#009E73", DOE_TRUE_Y: "#000000"}
_DER_COLOURS = ("#0072B2", "#D55E00")
_SAMPLES_OF_VOLTAGE = 50
_PANEL_INCHES = (5.0, 3.1)
_DOTS_PER_INCH = 110


def write_figures(study: Study, directory: Path) -> None:
    drawings: dict[str, Callable[[Study], Figure]] = {
        "error-in-time": lambda study: _error_in_time(study, 0, "$m_F$"),
        "largest-error-in-time": lambda study: _error_in_time(study, 1, r"$m_\mathrm{max}$"),
        "tripped-line": _tripped_line,
        "generator-voltages": _generator_voltages,
        "heat-maps": _heat_maps,
        "voltage-noise": _voltage_noise,
        "true-admittance": _true_admittance,
    }
    for name, draw in drawings.items():
        draw(study).savefig(directory / f"{name}.png", dpi=_DOTS_PER_INCH)


def _panels(rows: int, x: str, y: str) -> tuple[Figure, Any]:
    """A column for each grid."""
    figure = Figure((len(SETUPS) * _PANEL_INCHES[0], rows * _PANEL_INCHES[1] + 0.3), layout="constrained")
    panels = figure.subplots(rows, len(SETUPS), squeeze=False)
    for panel in panels.flat:
        panel.set(xlabel=x, ylabel=y)
        panel.grid(alpha=0.3)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _curve(panel: Any, method: str, by_seed: RealArray, x: Any = None, **style: Any) -> None:
    x = np.arange(1, by_seed.shape[1] + 1) if x is None else x
    panel.plot(x, np.median(by_seed, axis=0), color=_COLOURS[method], label=method, **style)
    panel.fill_between(x, by_seed.min(axis=0), by_seed.max(axis=0), color=_COLOURS[method], alpha=0.15, linewidth=0)


def _with_legend(figure: Figure) -> Figure:
    lines = {
        label: line for panel in figure.axes for line, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    labels = sorted(lines, key=[*_COLOURS, "True"].index)
    figure.legend([lines[label] for label in labels], labels, loc="outside upper center", ncols=5, frameon=False)
    return figure


def _error_in_time(study: Study, metric: int, label: str) -> Figure:
    figure, panels = _panels(2, "Sample", f"{label}, per unit")
    for row, trip in zip(panels, (False, True), strict=True):
        for panel, (grid, setup) in zip(row, SETUPS.items(), strict=True):
            for method in (*setup.recursive, ML):
                _curve(panel, method, study.metrics(study.in_time(grid, method, trip=trip))[..., metric])
            scenario = f"line {'–'.join(setup.trip)} trips after sample {setup.samples}" if trip else "no change"
            panel.set(title=f"Grid {grid}, {scenario}", yscale="log")
    return _with_legend(figure)


def _tripped_line(study: Study) -> Figure:
    figure, (panels,) = _panels(1, "Sample", "|y|, per unit")
    for panel, (grid, setup) in zip(panels, SETUPS.items(), strict=True):
        shown = np.arange(setup.samples - 10, setup.samples + 40)
        for method in (*setup.recursive, ML):
            estimates, truth = study.tripped_line(grid, method)
            _curve(panel, method, estimates[:, shown], shown + 1)
        panel.plot(shown + 1, truth[shown], "k--", label="True", linewidth=1)
        panel.set(title=f"Grid {grid}, line {'–'.join(setup.trip)}", ylim=(-0.05 * truth[0], 1.5 * truth[0]))
    return _with_legend(figure)


def _generator_voltages(study: Study) -> Figure:
    figure, (panels,) = _panels(1, "Sample", "Voltage, per unit")
    for panel, (grid, setup) in zip(panels, SETUPS.items(), strict=True):
        voltages = study.traces(study.in_time(grid, DOE))[0].voltages[:_SAMPLES_OF_VOLTAGE]
        for name, colour, marker in zip(setup.grid.ders, _DER_COLOURS, "ox", strict=True):
            bus, own = setup.grid.bus(name), voltages[:, setup.grid.bus_nodes(name)[0]]
            samples = np.arange(1, len(own) + 1)
            panel.step(samples, own, where="mid", color=colour, linewidth=0.6, alpha=0.5)
            panel.plot(samples, own, marker, color=colour, label=f"Bus {name}", markersize=5)
            panel.hlines([bus.v_min, bus.v_max], 1, len(own), colour, "dotted", linewidth=1)
        panel.set(title=f"Grid {grid} under DoE, first seed; limits dotted")
        panel.margins(y=0.2)
        panel.legend(loc="upper center", ncols=2, frameon=False, borderaxespad=0)
    return figure


def _heat_maps(study: Study) -> Figure:
    figure = Figure((11, 3.2 * len(SETUPS)), layout="constrained")
    for row, (grid, setup) in zip(figure.subplots(len(SETUPS), 3), SETUPS.items(), strict=True):
        trace, buses = study.traces(study.table(grid, DOE))[0], [bus.id for bus in setup.grid.buses]
        true, found = trace.truths[-1], trace.estimates[-1]
        maps = {f"Grid {grid}: |Y|": true, f"|Ŷ| by DoE, {setup.samples} samples": found, "|Ŷ − Y|": found - true}
        for column, (panel, (title, matrix)) in enumerate(zip(row, maps.items(), strict=True)):
            image = panel.imshow(np.abs(matrix), vmin=0, vmax=np.abs(true).max() if column < 2 else None)
            panel.set_title(title)
            for axis in (panel.xaxis, panel.yaxis):
                axis.set_ticks(range(len(buses)), buses, fontsize=8)
            figure.colorbar(image, label="per unit")
    return figure


def _voltage_noise(study: Study) -> Figure:
    figure, (panels,) = _panels(1, r"Noise on voltages $\sigma_v$, per unit", "$m_F$, per unit")
    for panel, (grid, setup) in zip(panels, SETUPS.items(), strict=True):
        for method in (*setup.recursive, ML):
            errors = [study.metrics(study.noisy(grid, method, noise))[:, -1, 0] for noise in VOLTAGE_NOISES]
            _curve(panel, method, np.transpose(errors), VOLTAGE_NOISES, marker="o", markersize=4)
        panel.set(title=f"Grid {grid}, after {setup.samples} samples", xscale="log", yscale="log")
    return _with_legend(figure)


def _true_admittance(study: Study) -> Figure:
    figure, (panels,) = _panels(1, "Sample", "$m_F$, per unit")
    for panel, grid in zip(panels, SETUPS, strict=True):
        for method in (DOE, DOE_TRUE_Y):
            _curve(panel, method, study.metrics(study.in_time(grid, method))[..., 0])
        panel.set(title=f"Grid {grid}", yscale="log")
    return _with_legend(figure)
