"""A MATPOWER case, version 2. Buses are numbered from 1 in the feeder's order, and named in `mpc.bus_name`."""

from collections.abc import Iterable

from service.exports.model import Model
from service.exports.names import inert

_PQ_BUS, _REFERENCE_BUS = 1, 3
_UNLIMITED = 9999


def write(model: Model) -> str:
    model.require_balanced("MATPOWER")
    mva, number = model.bases.mva, {bus.id: index for index, bus in enumerate(model.buses, 1)}
    # A branch has a column for its charging's susceptance, and none for its conductance.
    leaks = dict.fromkeys(number, 0.0)
    for branch in model.branches:
        for end in (branch.from_bus, branch.to_bus) if branch.in_service else ():
            leaks[end] += branch.charging.item().real / 2
    buses = []
    for bus in model.buses:
        shunt = mva * (leaks[bus.id] + (model.shunts[bus.id].item() if bus.id in model.shunts else 0j))
        kind, kv = _REFERENCE_BUS if bus is model.slack else _PQ_BUS, model.bases.kv[bus.id]
        voltage = [1, model.degrees(bus.id), kv]
        buses.append([number[bus.id], kind, 0, 0, shunt.real, shunt.imag, 1, *voltage, 1, bus.v_max, bus.v_min])
    source = [number[model.slack.id], 0, 0, _UNLIMITED, -_UNLIMITED, 1, mva, 1, _UNLIMITED, -_UNLIMITED] + [0] * 11
    branches = []
    for branch in model.branches:
        z, rating = branch.z.item(), (branch.i_max or 0) * mva
        ends = [number[branch.from_bus], number[branch.to_bus]]
        ratio = int(branch.group is not None or model.bases.kv[branch.from_bus] != model.bases.kv[branch.to_bus])
        tap = [ratio, branch.lag_degrees]
        values = [z.real, z.imag, branch.charging.item().imag]
        branches.append([*ends, *values, rating, rating, rating, *tap, int(branch.in_service), -360, 360])
    lines = [
        f"function mpc = {model.name}",
        *(f"% {note}" for note in model.notes),
        "",
        "mpc.version = '2';",
        f"mpc.baseMVA = {mva!r};",
        *_matrix("bus", "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin", buses),
        *_matrix("gen", "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin", [source]),
        *_matrix("branch", "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax", branches),
        *_names("bus", [bus.id for bus in model.buses]),
    ]
    if any(branch.id for branch in model.branches):
        lines += _names("branch", [branch.name for branch in model.branches])
    return "\n".join([*lines, ""])


def _names(kind: str, names: Iterable[str]) -> list[str]:
    return ["", f"mpc.{kind}_name = {{", *(f"\t'{inert(name)}';" for name in names), "};"]


def _matrix(name: str, columns: str, rows: Iterable[Iterable[float]]) -> list[str]:
    body = ["\t" + "\t".join(map(repr, row)) + ";" for row in rows]
    return ["", "%\t" + columns.replace(" ", "\t"), f"mpc.{name} = [", *body, "];"]
