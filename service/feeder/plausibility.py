"""Values of a definition that are allowed, but more likely a slip of units or signs than the truth."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from math import isclose, sqrt

import numpy as np

from estimator.arrays import ComplexArray
from estimator.network import Line, Network
from estimator.network.windings import VectorGroup
from estimator.results import Problem
from service.feeder.definition import FeederDefinition
from service.feeder.parsing import quoted
from service.feeder.parts import BusDefinition, LineDefinition, NoiseDefinition

Doubts = Iterator[tuple[str, str]]
"""Each has a code, and a detail that names the value and its likely cause."""

# No grid runs above the first, and no distribution grid above the second.
_HIGHEST_KV, _TRANSMISSION_KV = 1200, 200
_LOWEST_KV = 0.05
_USUAL_ONLY_IN_VOLTS = (208, 277, 415, 416, 433, 440, 480, 600, 690)
_USUAL_KV = (0.208, 0.4, 0.415, 0.48, 11, 12.47, 12.66, 13.2, 13.8, 20, 24.9, 33, 34.5)
# For a feeder below so many kV, a base of more than so many MVA is past any convention.
_LARGEST_BASE_MVA = ((1, 10), (100, 500), (np.inf, 5000))
# Per unit. A transformer's impedance is some per cent of its own rating, and hardly any is 500 times the base.
_LEAST_TRANSFORMER_IMPEDANCE = 2e-4
# Past these, a meter's random error would be above the whole error that IEEE C37.118.1 allows a PMU.
_NOISE_LIMITS = {
    "v_mag": (0.01, "it is relative, so 0.01 % is 1e-4"),
    "i_mag": (0.05, "it is relative, so 0.01 % is 1e-4"),
    "v_abs": (0.01, "it is per unit, not volts"),
    "i_abs": (0.05, "it is per unit, not amps"),
    "v_deg": (3, "it is in degrees, not minutes or milliradians"),
    "i_deg": (5, "it is in degrees, not minutes or milliradians"),
}
_BEST_TRANSFORMER_CLASS = 0.02
# Per unit of the feeder's base.
_LARGEST_POWER, _LARGEST_CURRENT = 20, 50
# No bus draws this many amps, at any voltage.
_LARGEST_LOAD_AMPS = 20e3
# A line whose b times z is this large would be half a wavelength long.
_LARGEST_CHARGING_TIMES_IMPEDANCE = 10


def warnings(definition: FeederDefinition) -> list[Problem]:
    """One for each kind of slip. It names the first value of that kind, and counts the others."""
    # A wrong base makes every value in SI look wrong too.
    bases = list(_bases(definition))
    sizes = [] if bases and definition.si else _sizes(definition)
    details = defaultdict(list)
    checks = (_records, _loops, _transformers, _settings, _meters)
    for code, detail in chain(bases, sizes, *(doubts(definition) for doubts in checks)):
        details[code].append(detail)
    return [
        Problem(code, first + (f" (and {len(others):,} more like it)" if others else ""))
        for code, (first, *others) in details.items()
    ]


def _bases(definition: FeederDefinition) -> Doubts:
    levels = {f"bus {quoted(bus.id)}: ": bus.base_kv for bus in definition.buses if bus.base_kv}
    levels = {"": definition.base_kv} | levels if definition.base_kv else levels
    mva = definition.base_mva
    source_kv = next(bus.base_kv for bus in definition.buses if bus.kind == "slack")
    for owner, kv in levels.items():
        # A transmission voltage is believed unless the rest of the definition is that of a feeder.
        out_of_place = (mva is not None and mva < 1) or kv > 10 * (definition.base_kv or kv)
        if definition.transformers and kv == source_kv:
            # A utility's model often begins on the high side of its substation.
            out_of_place = False
        between_lines = next((usual for usual in _USUAL_KV if isclose(kv * sqrt(3), usual, rel_tol=0.005)), None)
        if kv > _HIGHEST_KV or kv in _USUAL_ONLY_IN_VOLTS or (kv > _TRANSMISSION_KV and out_of_place):
            yield "implausible_base_kv", f"{owner}base_kv is {kv:g}; if that is in volts, give {kv / 1e3:g}"
        elif kv < _LOWEST_KV:
            yield "implausible_base_kv", f"{owner}base_kv is {kv:g}, which is {1e3 * kv:g} V; it is in kilovolts"
        elif between_lines and definition.si and kv not in _USUAL_KV:
            cause = f"if that is from line to neutral, give the voltage between lines, {between_lines:g}"
            yield "implausible_base_kv", f"{owner}base_kv is {kv:g}; {cause}"
    highest = max(levels.values(), default=_HIGHEST_KV)
    if mva is not None and mva > next(most for below, most in _LARGEST_BASE_MVA if highest < below):
        unit, factor = ("VA", 1e6) if mva >= 1e5 or (mva >= 1e4 and highest < 1) else ("kVA", 1e3)
        yield "implausible_base_mva", f"base_mva is {mva:g}; if that is in {unit}, give {mva / factor:g}"


def _sizes(definition: FeederDefinition) -> Doubts:
    """What is judged in per unit."""
    network, si = definition.network(), definition.si
    for declared, line in zip(definition.lines or (), network.lines or (), strict=True):
        if (z := network.recorded_impedance(line)) is not None:
            yield from _impedance(definition, line, float(np.abs(z.diagonal()).max()))
            if np.abs(line.charging or 0).max() * np.abs(z).max() > _LARGEST_CHARGING_TIMES_IMPEDANCE:
                unit = "siemens, not microsiemens or nanofarads" if si else 'per unit, since units are "pu"'
                yield (
                    "implausible_charging",
                    f"line {line.name}: its charging is too large for any line; b is in {unit}",
                )
        yield from _current_limit(definition, declared, line)
    yield from _powers(definition, network)
    for bus in definition.buses:
        for name, power in bus.model_dump(include={"p_min", "p_max", "q_min", "q_max"}, exclude_none=True).items():
            if abs(power) > _LARGEST_POWER * (si.mva if si else 1):
                unit = "MW or Mvar, not kW or kvar" if si else 'per unit, since units are "pu"'
                yield "implausible_power_limit", f"bus {quoted(bus.id)}: {name} is {power:g}; it is in {unit}"


def _powers(definition: FeederDefinition, network: Network) -> Doubts:
    si = definition.si
    powers = [(f"bus {quoted(bus.id)}: its load", bus.id, load.power) for bus in network.buses for load in bus.loads]
    powers += [(f"capacitor {quoted(each.id)}: a step", each.bus, max(each.steps)) for each in network.capacitors]
    powers += [(f"reactor {quoted(each.id)}: its power", each.bus, each.power) for each in network.reactors]
    for owner, bus, power in powers:
        size = abs(power) * (si.megawatts / si.mva if si else 1)
        if size > _LARGEST_POWER and (not si or size * si.amps(bus) > _LARGEST_LOAD_AMPS):
            unit = "MW and Mvar, not kW and kvar" if si else 'per unit, since units are "pu"'
            yield "implausible_power", f"{owner} is {size * (si.mva if si else 1):.4g}; powers are in {unit}"


def _transformers(definition: FeederDefinition) -> Doubts:
    for transformer in definition.transformers or ():
        owner = f"transformer {quoted(transformer.id)}: "
        # Transmission cases give their transformers filler ratings of thousands of MVA, and reactances to match.
        if (x := max(transformer.x)) > 1 and definition.si and transformer.rating < 100:
            yield "implausible_impedance", f"{owner}x is {x:g} of its rating; if that is in per cent, give {x / 100:g}"
        for winding in transformer.windings:
            if not 1 / 3 < winding.ratio < 3:
                cause = "it is the rated voltage over the bus's base, so near 1; give each bus its own base_kv"
                yield "implausible_ratio", f"{owner}a winding's ratio is {winding.ratio:g}; {cause}"
            if (tap := winding.tap) and tap.regulation and (target := tap.regulation.target) > 2:
                cause = f"it is per unit, so on a base of 120 V give {target / 120:.4g}"
                yield "implausible_regulation", f"{owner}its target is {target:g}; {cause}"
            elif tap and tap.regulation and (band := tap.regulation.band) > 0.3:
                cause = f"it is per unit, so on a base of 120 V give {band / 120:.4g}"
                yield "implausible_regulation", f"{owner}its band is {band:g}; {cause}"


def _impedance(definition: FeederDefinition, line: Line, size: float) -> Doubts:
    bases, stated = definition.bases, f"line {line.name}: its record is {size:.3g} per unit"
    turns_squared = bases.ohms(line.from_bus) / bases.ohms(line.to_bus) if bases else 1
    wrong_side = f"if its ohms are those of the side of bus {quoted(line.to_bus)}, multiply them by {turns_squared:.4g}"
    if size > definition.z_max:
        if not definition.si:
            cause = 'if it is in ohms or per cent, convert it, or use units "si"'
        elif size * turns_squared <= definition.z_max:
            cause = wrong_side
        else:
            cause = "check that it is in ohms, not milliohms or per cent, and that base_kv is right"
        yield (
            "implausible_impedance",
            f"{stated}, above z_max {definition.z_max:g}; {cause}; if it is right, raise z_max",
        )
    elif definition.si and size < _LEAST_TRANSFORMER_IMPEDANCE < size * turns_squared / 10:
        yield "implausible_impedance", f"{stated}, very little for a transformer; {wrong_side}"


def _current_limit(definition: FeederDefinition, declared: LineDefinition, line: Line) -> Doubts:
    if (i_max := declared.i_max) is not None and (i_max < 1 if definition.si else i_max > _LARGEST_CURRENT):
        unit = "amps, not kA or per unit" if definition.si else 'per unit, since units are "pu"'
        yield "implausible_current_limit", f"line {line.name}: i_max is {i_max:g}; it is in {unit}"


def _records(definition: FeederDefinition) -> Doubts:
    network = definition.network()
    for line in network.lines or ():
        if (z := network.recorded_impedance(line)) is not None:
            yield from _signs(line, z)
        if line.tolerance > 1.5:
            cause = f"if that is in per cent, give {line.tolerance / 100:g}"
            yield "implausible_tolerance", f"line {line.name}: tolerance is {line.tolerance:g}; {cause}"


def _loops(definition: FeederDefinition) -> Doubts:
    """Among the lines alone, each island of which has an angle of its own behind the declared transformers."""
    network = definition.network()
    shifts = [(x, VectorGroup.parse(x.connection).shift if x.connection else 1) for x in network.lines or ()]
    neighbours = defaultdict(list)
    for line, shift in shifts:
        neighbours[line.from_bus].append((line.to_bus, shift))
        neighbours[line.to_bus].append((line.from_bus, 1 / shift))
    turned: dict[str, complex] = {}
    for root in sorted(network.buses, key=lambda bus: bus.kind != "slack"):
        reached = [] if root.id in turned else [root.id]
        turned.setdefault(root.id, 1)
        for bus in reached:
            for neighbour, shift in neighbours[bus]:
                if neighbour not in turned:
                    turned[neighbour] = turned[bus] * shift
                    reached.append(neighbour)
    for line, shift in shifts:
        if degrees := round(abs(float(np.angle(turned[line.to_bus] / (turned[line.from_bus] * shift), deg=True)))):
            cause = 'check each "connection" in that loop, and that "from" is its first winding'
            yield (
                "phase_shifts_disagree",
                f"line {line.name} closes a loop whose phase shifts leave {degrees}°; {cause}",
            )


def _signs(line: Line, z: ComplexArray) -> Doubts:
    if z.real.diagonal().min() < 0:
        cause = "no line has one; check its sign, and that it is no entry of an admittance matrix"
        yield "negative_resistance", f"line {line.name}: its record has a negative resistance, and {cause}"
    elif np.linalg.eigvalsh(z.real)[0] < -1e-6 * np.abs(z).max():
        cause = "check that the phases' own resistances are on the diagonal"
        yield "negative_resistance", f"line {line.name}: its matrix r would give negative losses; {cause}"
    if z.imag.diagonal().min() < 0:
        cause = "unless it has a series capacitor, check that r and x are not an admittance's g and b"
        yield "negative_reactance", f"line {line.name}: its record has a negative reactance; {cause}"


def _settings(definition: FeederDefinition) -> Doubts:
    for bus in definition.buses:
        yield from _voltage_limits(bus)
    if (forgetting := definition.forgetting) is not None and forgetting < 0.5:
        cause = f"it is the weight that the past keeps, so if that is the share to forget, give {1 - forgetting:g}"
        yield "implausible_forgetting", f"forgetting is {forgetting:g}; {cause}"
    if (target := definition.design.target_error) is not None and target >= 1:
        cause = f"if that is in per cent, give {target / 100:g}"
        yield "implausible_target_error", f"design.target_error is {target:g}; {cause}"


def _voltage_limits(bus: BusDefinition) -> Doubts:
    if not 0.8 <= bus.v_max <= 2 or bus.v_min > 1.2:
        stated = f"bus {quoted(bus.id)}: v_min and v_max are {bus.v_min:g} and {bus.v_max:g}"
        yield "implausible_voltage_limit", f"{stated}; they are per unit in any feeder, such as 0.95 and 1.05"
    if bus.v_step is not None and bus.v_step >= 0.5:
        cause = f"if that is in per cent, give {bus.v_step / 100:g}"
        yield "implausible_voltage_limit", f"bus {quoted(bus.id)}: v_step is {bus.v_step:g}; {cause}"


def _meters(definition: FeederDefinition) -> Doubts:
    yield from _accuracy("", definition.noise, definition.transformer_class)
    injecting, metered = definition.channels.injecting, {meter.bus for meter in definition.meters or ()}
    for bus in definition.buses:
        owner = f"bus {quoted(bus.id)}: "
        yield from _accuracy(owner, bus.noise, None)
        if bus.meter != "both" and bus.id in metered:
            yield "no_effect", f'{owner}meter "{bus.meter}" is ignored, since "meters" are listed; use their "measures"'
        if bus.current == "load" and bus.id not in injecting:
            cause = 'a meter with "through" takes "reversed"'
            yield "no_effect", f'{owner}current "load" is ignored, since no meter reads its injection; {cause}'
    for meter in definition.meters or ():
        owner = f"meter {quoted(meter.id)}: "
        yield from _accuracy(owner, meter.noise, meter.transformer_class)
        if meter.measures == "voltage" and meter.reversed:
            yield "no_effect", f'{owner}"reversed" is ignored, since it measures no current'
        if meter.measures == "current" and meter.voltage == "line_to_line":
            yield "no_effect", f'{owner}"line_to_line" is ignored, since it measures no voltage'


def _accuracy(owner: str, noise: NoiseDefinition | None, transformer_class: float | None) -> Doubts:
    for name, value in noise.model_dump(exclude_none=True).items() if noise else ():
        limit, cause = _NOISE_LIMITS[name]
        if value >= limit:
            yield "implausible_noise", f"{owner}noise.{name} is {value:g}; {cause}"
    if transformer_class is not None and transformer_class < _BEST_TRANSFORMER_CLASS:
        cause = f"a class is in per cent, so if that is a fraction, give {100 * transformer_class:g}"
        yield "implausible_transformer_class", f"{owner}transformer_class is {transformer_class:g}; {cause}"
