"""Transformers, with their tap changers and regulator controls."""

from math import isclose
from typing import Any

from ybus.networks.opendss.notes import Notes
from ybus.networks.opendss.survey import Element
from ybus.networks.opendss.wiring import Wiring, rated_volts, winding_coils

_USUAL_TAP = {"step": 0.00625, "lowest": -16, "highest": 16}
_USUAL_REGULATION = {"delay": 15, "r": 0, "x": 0, "winding": 1, "coil": 0}


def transformer(
    element: Element, controls: list[Element], wiring: Wiring, base_mva: float, notes: Notes
) -> dict[str, Any]:
    count = len(element.terminals)
    if count > 3:
        notes.add(element.id, "only three windings are kept, so whatever the others carry is unaccounted for")
    if element.number("ppm_antifloat"):
        notes.add(element.id, "ppm_antifloat is left out, a shunt of millionths of the rating that aids the solver")
    windings = [_winding(element, index, wiring) for index in range(min(count, 3))]
    # OpenDSS puts the core's admittance across the second winding.
    core = {"g": element.number("%noloadloss") / 100, "b": -element.number("%imag") / 100}
    windings[1] |= {name: value for name, value in core.items() if value}

    controls = sorted(controls, key=lambda control: not control.enabled)
    for spare in controls[1:]:
        notes.add(spare.id, "is a second control on one transformer, so probing does not know its band")
    tapped = int(controls[0].number("tapwinding")) - 1 if controls else _tapped_by_hand(element)
    if tapped is not None and tapped < len(windings) and (tap := _tap_changer(element, tapped)):
        # The rest of the winding's tap is fixed.
        windings[tapped]["ratio"] /= 1 + tap["step"] * tap["position"]
        if controls and controls[0].enabled and controls[0].number("maxtapchange"):
            tap |= _regulation(controls[0], element, wiring, base_mva, notes)
        windings[tapped]["tap"] = _without(_USUAL_TAP, tap)

    reactances = element.numbers("xscarray")
    entry = {
        "id": element.id,
        "rating": element.numbers("kvas")[0] / 1e3,
        "x": [reactances[pair] / 100 for pair in ((0,) if count == 2 else (0, 1, count - 1))],
        "windings": [_without({"ratio": 1, "r": 0}, winding) for winding in windings],
    }
    if element.number("normamps") > 0:
        entry["i_max"] = float(f"{element.number('normamps'):.4g}")
    return entry if element.in_service else entry | {"normal": "open"}


def neutral_tap(element: Element, entry: dict[str, Any]) -> float:
    """OpenDSS's tap at position 0 of the entry's tap changer."""
    for turns, winding in zip(element.numbers("taps"), entry["windings"], strict=False):
        if "tap" in winding:
            tap = _USUAL_TAP | winding["tap"]
            return float(turns / (1 + tap["step"] * tap["position"]))
    return 1.0


def _winding(element: Element, index: int, wiring: Wiring) -> dict[str, Any]:
    bus, coils = element.terminals[index][0][0], wiring.named(winding_coils(element, index))
    ratio = rated_volts(element, index) * element.numbers("taps")[index] / wiring.volts(bus, coils[0])
    return {"bus": bus, **wiring.declared(bus, coils), "ratio": ratio, "r": element.numbers("%rs")[index] / 100}


def _tapped_by_hand(element: Element) -> int | None:
    """Two like windings make a regulator, even where the script sets its tap and gives it no control."""
    kv, connections, taps = element.numbers("kvs"), element.words("conns"), element.numbers("taps")
    if len(kv) > 2 or kv[0] != kv[1] or connections[0] != connections[1]:
        return None
    return 0 if taps[0] != 1 and taps[1] == 1 else 1


def _tap_changer(element: Element, index: int) -> dict[str, Any] | None:
    limits, turns = element.windings[index], element.numbers("taps")[index]
    if limits["numtaps"] < 1 or limits["maxtap"] <= limits["mintap"]:
        return None
    step = (limits["maxtap"] - limits["mintap"]) / limits["numtaps"]
    position = round((turns - 1) / step)
    neutral = turns - step * position
    lowest, highest = (round((limits[limit] - neutral) / step) for limit in ("mintap", "maxtap"))
    return {
        "step": step / neutral,
        "lowest": min(lowest, position),
        "highest": max(highest, position),
        "position": position,
    }


def _regulation(control: Element, element: Element, wiring: Wiring, base_mva: float, notes: Notes) -> dict[str, Any]:
    winding, sensed = int(control.number("winding")) - 1, control.properties["ptphase"]
    if control.properties["bus"] or winding > 2:
        notes.add(control.id, "regulates a remote bus, so its steps are followed but probing does not know its band")
        return {}
    extras = control.flag("reversible") or control.flag("cogen") or control.flag("inversetime")
    if extras or control.number("ldc_z") or control.number("vlimit") or not sensed.isdigit():
        notes.add(
            control.id,
            "only the forward band, delay and R and X on one phase are kept, so probing may misjudge when it steps",
        )
    coil = int(sensed) - 1 if sensed.isdigit() else 0
    bus, coils = element.terminals[winding][0][0], wiring.named(winding_coils(element, winding))
    volts = wiring.volts(bus, coils[coil])
    # The control's settings are volts behind its voltage transformer, and R and X those at the rated current.
    per_volt = control.number("ptratio") / volts
    per_drop = per_volt * (1e6 * base_mva / 3 / volts) / control.number("ctprim")
    regulation = {
        "target": control.number("vreg") * per_volt,
        "band": control.number("band") * per_volt,
        "delay": control.number("delay"),
        "r": control.number("r") * per_drop,
        "x": control.number("x") * per_drop,
        "winding": winding,
        "coil": coil,
    }
    return {"regulation": _without(_USUAL_REGULATION, regulation)}


def _without(defaults: dict[str, Any], entry: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in entry.items() if name not in defaults or not isclose(value, defaults[name])}
