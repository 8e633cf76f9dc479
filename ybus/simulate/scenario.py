"""The grid, loads and mishaps that the command line names."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import simulator
from simulator import FieldLoads, Gaussian, Grid, Households, Meter, Simulation
from simulator.loads import Loads
from ybus.networks import ImportedNetwork, read_network
from ybus.refusal import Refusal
from ybus.simulate.profiles import read_profiles
from ybus.textfiles.decoding import quoted

_GRIDS: dict[str, Callable[[], Grid]] = {
    "t": simulator.grid_t,
    "d": simulator.grid_d,
    "33": simulator.feeder_33,
    "33-meshed": partial(simulator.feeder_33, meshed=True),
    "ieee13": simulator.ieee_13,
}
# Grid T runs so near its limits that loads which varied more would leave no room for probing.
_SPREADS = {"T": 0.05}
_GENERATED = re.compile(r"(mv|lv)(3?)-(\d{1,9})")


@dataclass(frozen=True)
class Change:
    """Something that befalls the grid once `step` samples have been taken."""

    step: int
    description: str
    apply: Callable[[Any], None]


def named_grid(name: str, slack: str | None, seed: int) -> Grid | ImportedNetwork:
    from service.limits import MAX_NODES

    generated = _GENERATED.fullmatch(name.lower())
    if not generated and name.lower() not in _GRIDS:
        if not Path(name).suffix:
            raise Refusal(
                f"there is no grid {quoted(name)}; choose T, D, 33, 33-meshed, ieee13, ieee13-equipment, a generated "
                "feeder such as mv-60, lv-60 or mv3-60, or an OpenDSS, pandapower or MATPOWER file"
            )
        return read_network(Path(name), slack)
    if slack is not None:
        raise Refusal("--slack is for grids from a file")
    if not generated:
        return _GRIDS[name.lower()]()
    if (nodes := int(generated[3])) > MAX_NODES:
        raise Refusal(f"the service takes feeders of at most {MAX_NODES} nodes")
    return simulator.generated_feeder(
        nodes, seed=seed, level="mv" if generated[1] == "mv" else "lv", three_phase=bool(generated[2])
    )


def named_loads(name: str, spread: float | None, grid: Grid) -> Loads:
    if name == "gaussian":
        return Gaussian(_SPREADS.get(grid.name, Gaussian.spread) if spread is None else spread)
    if name == "field":
        return FieldLoads() if spread is None else FieldLoads((spread, spread))
    if name == "households":
        return Households()
    if not Path(name).exists():
        raise Refusal(f"--loads is gaussian, field, households or a file, and there is no file {quoted(name)}")
    return read_profiles(Path(name), grid)


def switching(grid: Grid, a: str, b: str, step: int, *, close: bool = False) -> Change:
    grid.line(a, b)
    action = Simulation.close if close else Simulation.open
    return Change(step, f"line {a} – {b} {'closes' if close else 'opens'}", lambda simulation: action(simulation, a, b))


def parse_switching(grid: Grid, text: str, *, close: bool) -> Change:
    """`FROM:TO@STEP`. Bus names may themselves hold colons, so the text is matched against the grid's lines."""
    line, _, step = text.rpartition("@")
    ends = [each.ends for each in grid.lines if line in (":".join(each.ends), ":".join(each.ends[::-1]))]
    option = "--close" if close else "--open"
    if not line or not step.isdecimal():
        raise Refusal(f"{option} takes FROM:TO@STEP, such as {quoted(':'.join(grid.lines[0].ends) + '@100')}")
    if len(ends) != 1:
        raise Refusal(f"{option}: {quoted(line)} does not name one line of the grid")
    return switching(grid, *ends[0], int(step), close=close)


def parse_failure(grid: Grid | None, meters: Sequence[Meter], text: str) -> Sequence[Change]:
    """`BUS@STEP`, or `BUS@STEP-STEP` for a meter that comes back. One of `meters` may stand for the bus."""
    parts = re.fullmatch(r"(.+)@(\d+)(?:-(\d+))?", text, re.DOTALL)
    if not parts or (parts[3] and int(parts[3]) <= int(parts[2])):
        raise Refusal("--fail takes BUS@STEP, or BUS@STEP-STEP with a later step at which the meter comes back")
    name = parts[1]
    if any(meter.id == name for meter in meters):
        which = f"meter {name}"
    elif grid or any(meter.bus == name for meter in meters):
        which = f"the meter at {grid.bus(name).id if grid else name}"
    else:
        raise Refusal(f"--fail: {quoted(name)} is no meter, and no bus that has one")
    failure = Change(int(parts[2]), f"{which} fails", lambda simulation: simulation.silent.add(name))
    if not parts[3]:
        return [failure]
    return [
        failure,
        Change(int(parts[3]), f"{which} is back", lambda simulation: simulation.silent.discard(name)),
    ]
