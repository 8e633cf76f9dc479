"""A network in the JSON form that `pandapower.from_json` reads.

A line is a `line` of 1 km, or an `impedance` between voltage levels, and a transformer or a line with a `connection` is
a `trafo` or `trafo3w`. Capacitors, reactors and no-load losses are `shunt`s. `i_max` becomes `max_i_ka`, `in_ka`, or
`sn_mva` with `max_loading_percent`. Ids are in `name`, and the notes in `net.notes`.
"""

import json
from collections.abc import Iterator
from math import copysign, isnan, nan, tau
from typing import Any

from estimator.network import Transformer, Winding
from service.exports.equipment import Unit
from service.exports.model import Branch, Model
from service.feeder.units import Bases

# Later releases of pandapower upgrade this format as they load it.
_FORMAT = "3.0.0"
# For a feeder that declares none. Whichever is stated, a capacitance turns back into the learnt susceptance.
_USUAL_HERTZ = 50.0
_SIDES = ("hv", "mv", "lv")
_DTYPES = {bool: "bool", int: "uint32", float: "float64", str: "object", type(None): "object"}

Row = dict[str, Any]


def write(model: Model) -> str:
    model.require_balanced("pandapower")
    bases, index = model.bases, {bus.id: number for number, bus in enumerate(model.buses)}
    tables: dict[str, list[Row]] = {name: [] for name in ("line", "switch", "trafo", "trafo3w", "impedance")}
    hertz, units = float(model.hertz or _USUAL_HERTZ), list(model.units)
    tables["bus"] = [
        {"name": bus.id, "vn_kv": float(bases.kv[bus.id]), "type": "n" if bus.kind == "junction" else "b"}
        | {"zone": None, "in_service": True, "geo": None, "min_vm_pu": float(bus.v_min), "max_vm_pu": float(bus.v_max)}
        for bus in model.buses
    ]
    tables["ext_grid"] = [
        {"name": model.slack.id, "bus": index[model.slack.id], "vm_pu": 1.0, "va_degree": 0.0}
        | {"slack_weight": 1.0, "in_service": True, "controllable": False}
    ]
    for branch in model.branches:
        start, end, z = branch.from_bus, branch.to_bus, branch.z.item()
        row = {"name": branch.name, "in_service": branch.in_service}
        ends = {"from_bus": index[start], "to_bus": index[end]}
        limit = branch.i_max * bases.amps(start) / 1e3 if branch.i_max else nan
        if branch.group:
            units.append(_as_unit(branch))
        elif z == 0:
            place = {"name": branch.name, "bus": index[start], "element": index[end], "et": "b", "type": None}
            tables["switch"].append(place | {"closed": branch.in_service, "z_ohm": 0.0, "in_ka": limit})
        elif bases.kv[start] == bases.kv[end]:
            siemens = branch.charging.item() / bases.ohms(start)
            tables["line"].append(row | ends | _line(z * bases.ohms(start), siemens, limit, hertz))
        else:
            tables["impedance"].append(row | ends | _impedance(z, branch.i_max or 1.0, bases))
    for unit in units:
        tables["trafo" if len(unit.turns) == 2 else "trafo3w"].append(_transformer(unit, bases, index))
    tables["shunt"] = [
        {"name": name, "bus": index[bus], "p_mw": power.real * bases.mva, "q_mvar": power.imag * bases.mva}
        | {"vn_kv": float(bases.kv[bus]), "step": float(on), "max_step": steps, "in_service": True}
        | {"id_characteristic_table": None, "step_dependency_table": False}
        for name, bus, power, on, steps in _shunts(model)
    ]
    net = {"name": model.name, "sn_mva": bases.mva, "version": _FORMAT, "format_version": _FORMAT, "notes": model.notes}
    net["f_hz"] = hertz
    net |= {name: _frame(rows) for name, rows in tables.items() if rows}
    return json.dumps({"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": net}, indent=2)


def _line(ohms: complex, siemens: complex, max_i_ka: float, hertz: float) -> Row:
    """Meters cannot tell a length, so every line is one kilometre."""
    values = {"length_km": 1.0, "r_ohm_per_km": ohms.real, "x_ohm_per_km": ohms.imag, "max_i_ka": max_i_ka}
    charging = {"c_nf_per_km": 1e9 * siemens.imag / (tau * hertz), "g_us_per_km": 1e6 * siemens.real}
    # To pandapower's optimiser, a loading of 0 is no limit.
    values["max_loading_percent"] = 0.0 if isnan(max_i_ka) else 100.0
    return values | charging | {"df": 1.0, "parallel": 1} | dict.fromkeys(("std_type", "type", "geo"))


def _shunts(model: Model) -> Iterator[tuple[str, str, complex, int, int]]:
    """Each one's name and bus, what a step of it consumes, the steps that are on, and all its steps."""
    for bus, y in model.shunts.items():
        yield bus, bus, y.item().conjugate(), 1, 1
    for reactor in model.network.reactors:
        yield reactor.id, reactor.bus, reactor.power, 1, 1
    for bank in model.network.capacitors:
        on = model.positions[bank.id]
        if len(set(bank.steps)) == 1:
            yield bank.id, bank.bus, -1j * bank.steps[0], on, len(bank.steps)
        else:
            yield from ((f"{bank.id} {k}", bank.bus, -1j * q, int(k <= on), 1) for k, q in enumerate(bank.steps, 1))


def _as_unit(branch: Branch) -> Unit:
    """With no `i_max`, its rating is the feeder's base."""
    rating, z = branch.i_max or 1.0, branch.z.item() * (branch.i_max or 1.0)
    windings = [Winding(branch.from_bus, r=z.real), Winding(branch.to_bus, shift_deg=branch.lag_degrees)]
    return Unit(Transformer(branch.name, windings, rating, [z.imag]), 0, branch.in_service, branch.i_max)


def _transformer(unit: Unit, bases: Bases, index: dict[str, int]) -> Row:
    """Its no-load admittance is among the shunts. The sign of a `vk_percent` is that of the reactance."""
    transformer, two = unit.transformer, len(unit.legs) == 2
    pairs = sorted(zip(transformer.windings, unit.legs, strict=True), key=lambda pair: -bases.kv[pair[0].bus])
    sides, mva, high = _SIDES[::2] if two else _SIDES, float(transformer.rating * bases.mva), pairs[0][0]
    row: Row = {"name": transformer.id, "in_service": unit.in_service, "max_loading_percent": 100 * unit.loading}
    row |= {"pfe_kw": 0.0, "i0_percent": 0.0, "tap_dependency_table": False}
    row |= {"df": 1.0, "parallel": 1} if two else {"tap_at_star_point": False}
    row |= dict.fromkeys(("std_type", "tap_side", "tap_changer_type", "id_characteristic_table"))
    row |= {f"tap_{name}": nan for name in ("neutral", "min", "max", "pos", "step_percent", "step_degree")}
    for k, (side, (winding, leg)) in enumerate(zip(sides, pairs, strict=True)):
        own, z = "" if two else f"_{side}", leg + pairs[(k + 1) % len(pairs)][1]
        row |= {f"{side}_bus": index[winding.bus], f"vn_{side}_kv": float(winding.ratio * bases.kv[winding.bus])}
        row |= {f"vk{own}_percent": copysign(100 * abs(z), z.imag), f"vkr{own}_percent": 100 * z.real}
        row[f"sn{own}_mva"] = mva
        if k:
            row[f"shift{own}_degree"] = float(winding.shift_deg - high.shift_deg) % 360
        if tap := winding.tap:
            row |= {"tap_side": side, "tap_changer_type": "Ratio", "tap_step_percent": 100.0 * tap.step}
            ranges = {"neutral": 0, "min": tap.lowest, "max": tap.highest, "pos": unit.position, "step_degree": 0}
            row |= {f"tap_{name}": float(value) for name, value in ranges.items()}
    return row


def _impedance(z: complex, rating: float, bases: Bases) -> Row:
    """Per unit of its rating, and so able to join two voltage levels."""
    r, x = z.real * rating, z.imag * rating
    series = {"rft_pu": r, "xft_pu": x, "rtf_pu": r, "xtf_pu": x, "sn_mva": float(rating * bases.mva)}
    return series | dict.fromkeys(("gf_pu", "bf_pu", "gt_pu", "bt_pu"), 0.0)


def _frame(rows: list[Row]) -> Row:
    data = [[None if value != value else value for value in row.values()] for row in rows]
    table = {"columns": list(rows[0]), "index": list(range(len(rows))), "data": data}
    dtypes = {column: _DTYPES[type(value)] for column, value in rows[0].items()}
    frame = {"_module": "pandas.core.frame", "_class": "DataFrame", "_object": json.dumps(table, allow_nan=False)}
    return frame | {"orient": "split", "dtype": dtypes}
