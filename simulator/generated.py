"""Random feeders of any size."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Literal

import numpy as np
from numpy.random import Generator

from simulator.grid import Bus, Der, Grid, Line, SimulationError
from simulator.ieee13 import ohms_per_mile, positive_sequence


@dataclass(frozen=True)
class _Level:
    base_mva: float
    base_kv: float
    frequency_hz: float
    span_km: tuple[float, float]
    configurations: tuple[int, ...]
    siemens_per_km: float


# Conductors are the IEEE 13-node feeder's: overhead lines at medium voltage, and its resistive cable at low voltage.
_LEVELS = {
    "mv": _Level(10.0, 12.47, 60.0, (0.3, 1.5), (601, 602, 606), 6e-5),
    "lv": _Level(0.25, 0.4, 50.0, (0.02, 0.08), (606,), 2e-4),
}
_KM_PER_MILE = 1.609344
_WORST_DROP = 0.035
_HEAVIEST_LOADING = 0.8
_SHORT_LINE_FACTOR = 0.01


def generated_feeder(
    nodes: int,
    *,
    seed: int = 0,
    level: Literal["mv", "lv"] = "mv",
    three_phase: bool = False,
    ties: int = 0,
    loops: int = 0,
    ders: int = 0,
    shunts: bool = False,
    short_lines: int = 0,
    junctions: int = 0,
) -> Grid:
    """A radial feeder of exactly `nodes` nodes, loaded so that its worst voltage drop is at most about 3.5 %.

    `ties` are extra lines left open and `loops` are extra lines closed. `shunts` adds line charging and a capacitor.
    `short_lines` lines are a hundredth of the usual length. `junctions` buses, branch points first, inject nothing.
    The `ders` follow setpoints of reactive power.
    """
    if nodes < (4 if three_phase else 2):
        raise SimulationError(f"a feeder needs at least two buses, which {nodes} nodes cannot make")
    rng, style = np.random.default_rng(seed), _LEVELS[level]
    parents, phases = _grow_tree(nodes, three_phase, rng)
    children = np.bincount(parents[1:], minlength=len(parents))
    order = sorted(rng.permutation(np.arange(1, len(parents))), key=lambda bus: -min(int(children[bus]), 2))
    if junctions + ders > len(order) or junctions == len(order) or short_lines > len(order):
        raise SimulationError(f"{len(parents)} buses are too few for so many junctions, DERs or short lines")
    idle = {0, *order[:junctions]}
    short = set(rng.choice(order, short_lines, replace=False))

    def line(a: int, b: int, *, closed: bool = True, length: float = 1.0) -> Line:
        shared = "".join(phase for phase in phases[a] if phase in phases[b])
        km, base_ohm = length * rng.uniform(*style.span_km), style.base_kv**2 / style.base_mva
        z = ohms_per_mile(int(rng.choice(style.configurations))) * km / _KM_PER_MILE / base_ohm
        kept = ["abc".index(phase) for phase in shared]
        charging = 1j * style.siemens_per_km * km * base_ohm if shunts else 0j
        return Line(
            str(a + 1), str(b + 1), z[np.ix_(kept, kept)] if kept else positive_sequence(z), shared, closed, charging
        )

    def load(bus: int) -> tuple[complex, ...]:
        size = len(phases[bus]) or 1
        return tuple((bus not in idle) * rng.uniform(0.3, 1.7, size) * (1 + 1j * rng.uniform(0.3, 0.6, size)))

    tree = [line(parents[b], b, length=_SHORT_LINE_FACTOR if b in short else 1.0) for b in range(1, len(parents))]
    buses = [Bus(str(bus + 1), phases[bus], load(bus)) for bus in range(len(parents))]
    grid = Grid(f"{level}-{nodes}", tuple(buses), tuple(tree), style.base_mva, style.base_kv)
    scale = _load_scale(grid)
    buses = [replace(bus, load=tuple(scale * np.asarray(bus.load))) for bus in buses]
    total = float(scale * grid.nominal_load.real.sum() / (3 if three_phase else 1))

    # DERs go to the ends of the feeder, where their probing reaches the most lines.
    for bus in order[::-1][:ders]:
        rating = 0.2 * total / max(ders, 2) * (len(phases[bus]) or 1)
        buses[bus] = replace(
            buses[bus], der=Der(p=rating / 2, spread=0.2, control="power", q_min=-2 * rating, q_max=2 * rating)
        )
    if shunts:
        buses[order[-1]] = replace(buses[order[-1]], shunt=0.02j * total)
    extra = [
        line(a, b, closed=index < loops, length=2.0)
        for index, (a, b) in enumerate(_extra_pairs(parents, phases, ties + loops, rng))
    ]
    trip = extra[0].ends if loops else tree[-1].ends
    return replace(grid, buses=tuple(buses), lines=(*tree, *extra), frequency_hz=style.frequency_hz, trip=trip)


def _grow_tree(nodes: int, three_phase: bool, rng: Generator) -> tuple[list[int], list[str]]:
    """Each bus's parent and phases. Most buses extend the newest branch, and the others start a lateral."""
    parents, phases = [0], ["abc" if three_phase else ""]
    left = nodes - (len(phases[0]) or 1)
    while left:
        lateral = len(parents) > 2 and rng.random() < 0.3
        trunk = [bus for bus in range(1, len(parents)) if phases[bus] == phases[0]]
        parent = int(rng.choice(trunk)) if lateral and trunk else len(parents) - 1
        count = min(len(phases[parent]), int(rng.choice([1, 2, 3, 3])) if lateral else 3, left)
        parents.append(parent)
        phases.append("".join(sorted(rng.permutation(list(phases[parent]))[:count])))
        left -= count or 1
    return parents, phases


def _extra_pairs(parents: list[int], phases: list[str], count: int, rng: Generator) -> list[tuple[int, int]]:
    if not count:
        return []
    pairs = [(a, b) for a, b in combinations(range(1, len(parents)), 2) if parents[b] != a and phases[a] == phases[b]]
    if count > len(pairs):
        raise SimulationError(f"this feeder has room for only {len(pairs)} ties and loops")
    return [pairs[index] for index in rng.choice(len(pairs), count, replace=False)]


def _load_scale(grid: Grid) -> float:
    """The factor on the loads that reaches the worst drop allowed, to first order, or else the heaviest loading."""
    free = slice(len(grid.bus_nodes(grid.slack)), None)
    drop = np.linalg.solve(grid.admittance[free, free], np.conj(grid.nominal_load / grid.flat_voltage)[free])
    loading = abs(grid.nominal_load.sum()) / (3 if grid.three_phase else 1)
    return float(min(_WORST_DROP / np.abs(drop).max(), _HEAVIEST_LOADING / loading))
