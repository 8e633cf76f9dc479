"""A MATPOWER case, version 2. Buses are numbered from 1 in the feeder's order, and named in `mpc.bus_name`."""

from collections.abc import Iterable

from service.exports.model import Model
from service.exports.names import inert

_PQ_BUS, _REFERENCE_BUS = 1, 3
_UNLIMITED = 9999


def write(model: Model) -> str:
    model.require_balanced("MATPOWER")
    mva, number = model.bases.mva, {bus.id: index for index, bus in enumerate(model.buses, 1)}
    buses = []
    for bus in model.buses:
        shunt = model.shunts[bus.id].item() * mva if bus.id in model.shunts else 0j
        kind, kv = _REFERENCE_BUS if bus is model.slack else _PQ_BUS, model.bases.kv[bus.id]
        buses.append([number[bus.id], kind, 0, 0, shunt.real, shunt.imag, 1, 1, 0, kv, 1, bus.v_max, bus.v_min])
    source = [number[model.slack.id], 0, 0, _UNLIMITED, -_UNLIMITED, 1, mva, 1, _UNLIMITED, -_UNLIMITED] + [0] * 11
    branches = []
    for branch in model.branches:
        z, rating = branch.z.item(), (branch.i_max or 0) * mva
        ends = [number[branch.from_bus], number[branch.to_bus]]
        ratio = int(model.bases.kv[branch.from_bus] != model.bases.kv[branch.to_bus])
        branches.append([*ends, z.real, z.imag, 0, rating, rating, rating, ratio, 0, int(branch.in_service), -360, 360])
    lines = [
        f"function mpc = {model.name}",
        *(f"% {note}" for note in model.notes),
        "",
        "mpc.version = '2';",
        f"mpc.baseMVA = {mva!r};",
        *_matrix("bus", "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin", buses),
        *_matrix("gen", "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin", [source]),
        *_matrix("branch", "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax", branches),
        "",
        "mpc.bus_name = {",
        *(f"\t'{inert(bus.id)}';" for bus in model.buses),
        "};",
    ]
    return "\n".join([*lines, ""])


def _matrix(name: str, columns: str, rows: Iterable[Iterable[float]]) -> list[str]:
    body = ["\t" + "\t".join(map(repr, row)) + ";" for row in rows]
    return ["", "%\t" + columns.replace(" ", "\t"), f"mpc.{name} = [", *body, "];"]
