"""The IEEE 13-node test feeder, with its three phases and as the paper's balanced grid D.

The figures are those of the IEEE PES Distribution Test Feeder Working Group (W. H. Kersting, "Radial distribution
test feeders"), as EPRI's OpenDSS gives them in `IEEE13Nodeckt.dss`. What a model of lines and constant-power loads
cannot hold is replaced: the regulator by the slack's voltage, the switch 671–692 by a short line, delta loads by
equal wye loads, and the load along 632–671 by half at each end. Line charging is left out.
`ieee_13_with_equipment` keeps the regulators, the switch, the capacitors and the delta loads.

The paper's drawing of grid D is not available, so its numbering is ours. On a base of 10 MVA, line 1–6 is 2,500 ft of
configuration 602, and 7–10 is 1,000 ft of 601. Buses 3, 8 and 11 draw 150 kW, and each DER makes 500 kW and has ±5
Mvar.
"""

from typing import Any

import numpy as np

from simulator.grid import Bus, ComplexArray, Der, Grid, Line

_BASE_MVA, _BASE_KV = 10.0, 4.16
_FEET_PER_MILE = 5280

# The upper triangle of each configuration's impedance matrix, row by row, in ohms per mile.
_CONFIGURATIONS = {
    601: (0.3465 + 1.0179j, 0.1560 + 0.5017j, 0.1580 + 0.4236j, 0.3375 + 1.0478j, 0.1535 + 0.3849j, 0.3414 + 1.0348j),
    602: (0.7526 + 1.1814j, 0.1580 + 0.4236j, 0.1560 + 0.5017j, 0.7475 + 1.1983j, 0.1535 + 0.3849j, 0.7436 + 1.2112j),
    603: (1.3294 + 1.3471j, 0.2066 + 0.4591j, 1.3238 + 1.3569j),
    604: (1.3238 + 1.3569j, 0.2066 + 0.4591j, 1.3294 + 1.3471j),
    605: (1.3292 + 1.3475j,),
    606: (0.7982 + 0.4463j, 0.3192 + 0.0328j, 0.2849 - 0.0143j, 0.7891 + 0.4041j, 0.3192 + 0.0328j, 0.7982 + 0.4463j),
    607: (1.3425 + 0.5124j,),
}
# From bus, to bus, configuration and feet.
_SECTIONS = (
    ("650", "632", 601, 2000),
    ("632", "633", 602, 500),
    ("632", "645", 603, 500),
    ("645", "646", 603, 300),
    ("632", "671", 601, 2000),
    ("671", "680", 601, 1000),
    ("671", "692", 602, 300),
    ("692", "675", 606, 500),
    ("671", "684", 604, 300),
    ("684", "611", 605, 300),
    ("684", "652", 607, 800),
)
# 1.1 % and 2 % on its own 500 kVA.
_TRANSFORMER_Z = (0.011 + 0.02j) * _BASE_MVA / 0.5
# Each bus's phases and their loads in kVA, in the order of grid D's numbers.
_LOADS: dict[str, dict[str, complex]] = {
    "650": {"a": 0, "b": 0, "c": 0},
    "632": {"a": 8.5 + 5j, "b": 33 + 19j, "c": 58.5 + 34j},
    "633": {"a": 0, "b": 0, "c": 0},
    "634": {"a": 160 + 110j, "b": 120 + 90j, "c": 120 + 90j},
    "645": {"b": 170 + 125j, "c": 0},
    "646": {"b": 115 + 66j, "c": 115 + 66j},
    "671": {"a": 393.5 + 225j, "b": 418 + 239j, "c": 443.5 + 254j},
    "680": {"a": 0, "b": 0, "c": 0},
    "692": {"a": 85 + 75.5j, "b": 0, "c": 85 + 75.5j},
    "675": {"a": 485 + 190j, "b": 68 + 60j, "c": 290 + 212j},
    "684": {"a": 0, "c": 0},
    "611": {"c": 170 + 80j},
    "652": {"a": 128 + 86j},
}
_CAPACITOR_KVAR = {"675": 200, "611": 100}
# What a bus with no published load draws where every bus must have some.
_FILLER_KVA = 150 + 75j
_DELTA_KVA = {"646": (230 + 132j, ["bc"]), "671": (1155 + 660j, ["ab", "bc", "ca"]), "692": (170 + 151j, ["ca"])}
_CABLE_MICROSIEMENS_PER_MILE = {606: 96.8897, 607: 88.9912}
_REGULATOR_POSITIONS = {"a": 9, "b": 6, "c": 9}
# Where each bus is drawn.
_PLACES = {
    "source": (2, 6), "650": (2, 5), "rg60": (2, 4), "646": (0, 3), "645": (1, 3), "632": (2, 3), "633": (3, 3),
    "634": (4, 3), "611": (0, 1), "684": (1, 1), "671": (2, 1), "692": (3, 1), "675": (4, 1), "652": (1, 0),
    "680": (2, 0),
}  # fmt: skip


def ieee_13(*, junctions: bool = True, shunts: bool = False) -> Grid:
    """The three-phase feeder: 13 buses and 32 nodes.

    Buses 633, 680 and 684 inject nothing, so no current ever flows to 680; with `junctions=False` they get a load.
    The capacitors are part of the loads, or with `shunts` part of Y.
    """
    node_kva = 3e-3 / _BASE_MVA
    buses = []
    for name, loads in _LOADS.items():
        kva = np.array(list(loads.values()), complex)
        if not junctions and name != "650" and not kva.any():
            kva += _FILLER_KVA / 3
        capacitor = 1j * _CAPACITOR_KVAR.get(name, 0) * node_kva
        load, shunt = (kva * node_kva, capacitor) if shunts else (kva * node_kva - capacitor, 0j)
        base_kv = 0.48 if name == "634" else None
        buses.append(Bus(name, "".join(loads), tuple(load), shunt, base_kv=base_kv, v_min=0.9, v_max=1.1))
    lines = (
        *(Line(a, b, _impedance(code, feet), "".join(_LOADS[b])) for a, b, code, feet in _SECTIONS),
        Line("633", "634", _TRANSFORMER_Z, "abc"),
    )
    return Grid("ieee13", tuple(buses), lines, _BASE_MVA, _BASE_KV, slack_voltage=1.05, trip=("671", "684"))


def ieee_13_with_equipment() -> dict[str, Any]:
    """A definition in SI with no meters: a substation, three regulators, a transformer, two capacitors and a switch."""
    head: list[dict[str, Any]] = [
        {"id": "source", "kind": "slack", "phases": "abc", "base_kv": 115.0},
        {"id": "rg60", "kind": "junction", "phases": "abc"},
    ]
    buses = [bus | dict(zip("xy", _PLACES[bus["id"]], strict=True)) for bus in (*head, *map(_bus, _LOADS))]
    substation = [{"bus": "source", "coils": ["ac", "ba", "cb"], "r": 5e-6}, {"bus": "650", "r": 5e-6}]
    step_down = [{"bus": "633", "r": 0.0055}, {"bus": "634", "r": 0.0055}]
    return {
        "units": "si",
        "base_mva": _BASE_MVA,
        "base_kv": _BASE_KV,
        "buses": buses,
        "lines": [_line(*section) for section in _SECTIONS],
        "transformers": [
            {"id": "substation", "rating": 5.0, "x": [8e-5], "windings": substation},
            *(_regulator(phase, position) for phase, position in _REGULATOR_POSITIONS.items()),
            {"id": "step-down", "rating": 0.5, "x": [0.02], "windings": step_down},
        ],
        "capacitors": [
            {"id": f"capacitor-{bus}", "bus": bus, "steps": [kvar * len(_LOADS[bus]) / 1e3], "on": 1}
            for bus, kvar in _CAPACITOR_KVAR.items()
        ],
    }


def _bus(name: str) -> dict[str, Any]:
    loads = [(kva, [f"{phase}n"]) for phase, kva in _LOADS[name].items() if kva]
    if name in _DELTA_KVA:
        # Bus 671 also has half of the load along 632–671.
        shared = _LOADS["632"].items() if name == "671" else ()
        loads = [_DELTA_KVA[name], *((kva, [f"{phase}n"]) for phase, kva in shared)]
    bus: dict[str, Any] = {"id": name, "phases": "".join(_LOADS[name])} | ({"base_kv": 0.48} if name == "634" else {})
    typical = [{"p": kva.real / 1e3, "q": kva.imag / 1e3, "coils": coils} for kva, coils in loads]
    return bus | ({"load": typical} if typical else {"kind": "junction"})


def _line(start: str, end: str, configuration: int, feet: float) -> dict[str, Any]:
    start = "rg60" if start == "650" else start
    line = {"id": f"{start}-{end}", "from": start, "to": end, "normal": "closed"}
    if end == "692":
        return line | {"switch": True}
    miles = feet / _FEET_PER_MILE
    z, charging = ohms_per_mile(configuration) * miles, _CABLE_MICROSIEMENS_PER_MILE.get(configuration)
    return line | {"r": z.real.tolist(), "x": z.imag.tolist()} | ({"b": charging * miles / 1e6} if charging else {})


def _regulator(phase: str, position: int) -> dict[str, Any]:
    # 122 V within a band of 2 V, and 3 + j9 V of compensation, behind transformers of 20 to 1 and for 700 A.
    per_volt, compensation = 20 * 3**0.5 / (1e3 * _BASE_KV), (3 + 9j) * 20 / 700 * _BASE_MVA / _BASE_KV**2
    regulation = {"target": 122 * per_volt, "band": 2 * per_volt, "r": compensation.real, "x": compensation.imag}
    winding = {"coils": [f"{phase}n"], "r": 5e-5}
    tapped = winding | {"bus": "rg60", "tap": {"position": position, "regulation": regulation}}
    return {"id": f"regulator-{phase}", "rating": 1.666, "x": [1e-4], "windings": [winding | {"bus": "650"}, tapped]}


def grid_d() -> Grid:
    """The paper's grid D: the feeder made balanced, with two more lines, and DERs at buses 6 and 10.

    Buses 1 to 13 are 650, 632, 633, 634, 645, 646, 671, 680, 692, 675, 684, 611 and 652. Each line has the
    positive-sequence impedance of its configuration, and each bus but the slack has a load.
    """
    number = {name: str(index + 1) for index, name in enumerate(_LOADS)}
    der = Der(p=0.05, v=1.0, q_min=-0.5, q_max=0.5)
    loaded = (
        Bus(
            number[name],
            load=(sum(loads.values()) or _FILLER_KVA) * 1e-3 / _BASE_MVA,
            der=der if number[name] in ("6", "10") else None,
            base_kv=0.48 if name == "634" else None,
        )
        for name, loads in list(_LOADS.items())[1:]
    )
    sections = (*_SECTIONS, ("650", "646", 602, 2500), ("671", "675", 601, 1000))
    lines = (
        *(Line(number[a], number[b], positive_sequence(_impedance(code, feet))) for a, b, code, feet in sections),
        Line("3", "4", _TRANSFORMER_Z),
    )
    return Grid("D", (Bus("1"), *loaded), lines, _BASE_MVA, _BASE_KV, trip=("7", "10"))


def ohms_per_mile(configuration: int) -> ComplexArray:
    upper = _CONFIGURATIONS[configuration]
    size = {1: 1, 3: 2, 6: 3}[len(upper)]
    z = np.zeros((size, size), complex)
    z[np.triu_indices(size)] = upper
    return z + np.triu(z, 1).T


def positive_sequence(z: ComplexArray) -> complex:
    """The mean self-impedance less the mean mutual impedance."""
    mutual = z[np.triu_indices(len(z), 1)].mean() if len(z) > 1 else 0
    return complex(z.diagonal().mean() - mutual)


def _impedance(configuration: int, feet: float) -> ComplexArray:
    return ohms_per_mile(configuration) * feet / _FEET_PER_MILE * _BASE_MVA / _BASE_KV**2
