"""A network in the JSON form that `pandapower.from_json` reads."""

import json
from math import copysign, nan, tau
from typing import Any

from service.exports.model import Branch, Model
from service.feeder.units import Bases

# Later releases of pandapower upgrade this format as they load it.
_FORMAT = "3.0.0"
# Phasors do not tell the frequency. With this one, pandapower turns a capacitance back into the learnt susceptance.
_HERTZ = 50.0
_DTYPES = {bool: "bool", int: "uint32", float: "float64", str: "object", type(None): "object"}

Row = dict[str, Any]


def write(model: Model) -> str:
    model.require_balanced("pandapower")
    bases, index = model.bases, {bus.id: number for number, bus in enumerate(model.buses)}
    tables: dict[str, list[Row]] = {"line": [], "trafo": [], "impedance": []}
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
        if branch.group:
            tables["trafo"].append(row | _transformer(branch, bases, index))
        elif bases.kv[start] == bases.kv[end]:
            limit = branch.i_max * bases.amps(start) / 1e3 if branch.i_max else nan
            siemens = branch.charging.item() / bases.ohms(start)
            tables["line"].append(row | ends | _line(z * bases.ohms(start), siemens, limit))
        else:
            tables["impedance"].append(row | ends | _impedance(z, float(bases.mva)))
    # A shunt is given by what it consumes at nominal voltage, which is conj(y).
    tables["shunt"] = [
        {"name": bus, "bus": index[bus], "p_mw": y.item().real * bases.mva, "q_mvar": -y.item().imag * bases.mva}
        | {"vn_kv": float(bases.kv[bus]), "step": 1.0, "max_step": 1, "in_service": True}
        | {"id_characteristic_table": None, "step_dependency_table": False}
        for bus, y in model.shunts.items()
    ]
    net = {"name": model.name, "sn_mva": bases.mva, "version": _FORMAT, "format_version": _FORMAT, "notes": model.notes}
    net["f_hz"] = _HERTZ
    net |= {name: _frame(rows) for name, rows in tables.items() if rows}
    return json.dumps({"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": net}, indent=2)


def _line(ohms: complex, siemens: complex, max_i_ka: float) -> Row:
    """Meters cannot tell a length, so every line is one kilometre."""
    values = {"length_km": 1.0, "r_ohm_per_km": ohms.real, "x_ohm_per_km": ohms.imag, "max_i_ka": max_i_ka}
    charging = {"c_nf_per_km": 1e9 * siemens.imag / (tau * _HERTZ), "g_us_per_km": 1e6 * siemens.real}
    return values | charging | {"df": 1.0, "parallel": 1} | dict.fromkeys(("std_type", "type", "geo"))


def _transformer(branch: Branch, bases: Bases, index: dict[str, int]) -> Row:
    """Meters cannot tell a rating, so it is the feeder's base. The sign of `vk_percent` is that of the reactance."""
    high, low, lag, z = branch.from_bus, branch.to_bus, branch.lag_degrees, branch.z.item()
    if bases.kv[high] < bases.kv[low]:
        high, low, lag = low, high, -lag % 360
    ends = {
        "hv_bus": index[high],
        "lv_bus": index[low],
        "vn_hv_kv": float(bases.kv[high]),
        "vn_lv_kv": float(bases.kv[low]),
    }
    values = {"sn_mva": float(bases.mva), "vk_percent": copysign(100 * abs(z), z.imag), "vkr_percent": 100 * z.real}
    defaults = {"pfe_kw": 0.0, "i0_percent": 0.0, "df": 1.0, "parallel": 1, "tap_dependency_table": False}
    no_taps = dict.fromkeys(
        (f"tap_{name}" for name in ("neutral", "min", "max", "pos", "step_percent", "step_degree")), nan
    )
    blanks = dict.fromkeys(("std_type", "tap_side", "tap_changer_type", "id_characteristic_table"))
    return ends | values | {"shift_degree": float(lag)} | defaults | no_taps | blanks


def _impedance(z: complex, mva: float) -> Row:
    """Per unit, and so able to join two voltage levels."""
    series = {"rft_pu": z.real, "xft_pu": z.imag, "rtf_pu": z.real, "xtf_pu": z.imag, "sn_mva": mva}
    return series | dict.fromkeys(("gf_pu", "bf_pu", "gt_pu", "bt_pu"), 0.0)


def _frame(rows: list[Row]) -> Row:
    data = [[None if value != value else value for value in row.values()] for row in rows]
    table = {"columns": list(rows[0]), "index": list(range(len(rows))), "data": data}
    dtypes = {column: _DTYPES[type(value)] for column, value in rows[0].items()}
    frame = {"_module": "pandas.core.frame", "_class": "DataFrame", "_object": json.dumps(table, allow_nan=False)}
    return frame | {"orient": "split", "dtype": dtypes}
