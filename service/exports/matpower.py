"""A MATPOWER case, version 2. Buses are numbered from 1 in the feeder's order, and named in `mpc.bus_name`.

A switch is a branch of 1e-6 per unit, and a transformer of three windings is three branches and a star point. Shunts
are `Gs` and `Bs`, `i_max` gives all three rates, and branches are named in `branch_name`.
"""

from collections.abc import Iterable

from service.exports.model import Model
from service.exports.names import inert

_PQ_BUS, _REFERENCE_BUS, _ISOLATED_BUS = 1, 3, 4
# MATPOWER cannot solve a branch with no impedance.
_SWITCH_Z = 1e-6j
_UNLIMITED = 9999


def write(model: Model) -> str:
    model.require_balanced("MATPOWER")
    mva, number = model.bases.mva, {bus.id: index for index, bus in enumerate(model.buses, 1)}
    shunts = _shunts(model)
    buses = []
    for bus in model.buses:
        shunt = mva * shunts[bus.id]
        kind, kv = _REFERENCE_BUS if bus is model.slack else _PQ_BUS, model.bases.kv[bus.id]
        voltage = [1, model.degrees(bus.id), kv]
        buses.append([number[bus.id], kind, 0, 0, shunt.real, shunt.imag, 1, *voltage, 1, bus.v_max, bus.v_min])
    source = [number[model.slack.id], 0, 0, _UNLIMITED, -_UNLIMITED, 1, mva, 1, _UNLIMITED, -_UNLIMITED] + [0] * 11
    bus_names, branch_names = [bus.id for bus in model.buses], [branch.name for branch in model.branches]
    branches = []
    for branch in model.branches:
        ends = number[branch.from_bus], number[branch.to_bus]
        ratio = int(branch.group is not None or model.bases.kv[branch.from_bus] != model.bases.kv[branch.to_bus])
        z, b, limit = branch.z.item() or _SWITCH_Z, branch.charging.item().imag, (branch.i_max or 0) * mva
        branches.append(_branch(*ends, z, b, limit, ratio, branch.lag_degrees, branch.in_service))
    for unit in model.units:
        windings, turns, rating = unit.transformer.windings, unit.turns, unit.transformer.rating
        ends_of, limit = [number[winding.bus] for winding in windings], unit.loading * rating * mva
        if len(windings) == 2:
            z, lag = sum(unit.legs) / rating * turns[1] ** 2, windings[1].shift_deg - windings[0].shift_deg
            branches.append(_branch(ends_of[0], ends_of[1], z, 0, limit, turns[0] / turns[1], lag, unit.in_service))
            branch_names.append(unit.transformer.id)
            continue
        star, high = len(buses) + 1, windings[0]
        voltage = [1, model.degrees(high.bus) + high.shift_deg, model.bases.kv[high.bus]]
        buses.append([star, _PQ_BUS if unit.in_service else _ISOLATED_BUS, 0, 0, 0, 0, 1, *voltage, 1, 1.5, 0.5])
        bus_names.append(f"star point of {unit.transformer.id}")
        for end, winding, leg, tap in zip(ends_of, windings, unit.legs, turns, strict=True):
            z = leg / rating or _SWITCH_Z
            branches.append(_branch(end, star, z, 0, limit, tap, -winding.shift_deg, unit.in_service))
            branch_names.append(f"{unit.transformer.id} at {winding.bus}")
    lines = [
        f"function mpc = {model.name}",
        *(f"% {note}" for note in model.notes),
        "",
        "mpc.version = '2';",
        f"mpc.baseMVA = {mva!r};",
        *_matrix("bus", "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin", buses),
        *_matrix("gen", "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin", [source]),
        *_matrix("branch", "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax", branches),
        *_names("bus", bus_names),
    ]
    if model.units or any(branch.id for branch in model.branches):
        lines += _names("branch", branch_names)
    return "\n".join([*lines, ""])


def _shunts(model: Model) -> dict[str, complex]:
    shunts = {bus.id: model.shunts[bus.id].item() if bus.id in model.shunts else 0j for bus in model.buses}
    for reactor in model.network.reactors:
        shunts[reactor.bus] += reactor.power.conjugate()
    for bank in model.network.capacitors:
        shunts[bank.bus] += 1j * sum(bank.steps[: model.positions[bank.id]])
    # A branch has a column for its charging's susceptance, and none for its conductance.
    for branch in model.branches:
        for end in (branch.from_bus, branch.to_bus) if branch.in_service else ():
            shunts[end] += branch.charging.item().real / 2
    return shunts


def _branch(
    start: int, end: int, z: complex, b: float, mva: float, ratio: float, lag: float, in_service: bool
) -> list[float]:
    return [start, end, z.real, z.imag, b, mva, mva, mva, ratio, lag, int(in_service), -360, 360]


def _names(kind: str, names: Iterable[str]) -> list[str]:
    return ["", f"mpc.{kind}_name = {{", *(f"\t'{inert(name)}';" for name in names), "};"]


def _matrix(name: str, columns: str, rows: Iterable[Iterable[float]]) -> list[str]:
    body = ["\t" + "\t".join(map(repr, row)) + ";" for row in rows]
    return ["", "%\t" + columns.replace(" ", "\t"), f"mpc.{name} = [", *body, "];"]
