"""Voltages that do not fit the declared base, and the likely cause. A wrong scale fits as well as the right one."""

import math

import numpy as np

from estimator.arrays import RealArray
from service.limits import MAX_PER_UNIT
from ybus.recordings.wiring import Wiring
from ybus.refusal import Refusal

# An energised bus stays well inside this, and 1/√2 and √2 of any voltage within 8 % of its base fall outside.
PLAUSIBLE_PER_UNIT = (0.77, 1.29)
_NEAR = 0.1
# The usual secondaries run from 100/√3 V to 120 V.
_SECONDARY_VOLTS = (50, 130)
# Noise on a dead bus varies by more than this between its lower and upper quintiles, and a live voltage by less.
_STEADY = 0.7
_DEAD_PER_UNIT = 0.05
_SECONDARY_AMPS = 5
_LIGHT_LOAD_PER_UNIT, _OVERLOAD_PER_UNIT = 0.05, 100


def level_cause(per_unit: float, volts: float | None, line_to_line: bool) -> tuple[str, str | None]:
    """Why a voltage may read so, and the option that corrects a recording. `volts` is the reading, if it is in SI."""

    def near(factor: float) -> bool:
        return abs(per_unit / factor - 1) < _NEAR

    if near(math.sqrt(2)):
        return "that is √2 times its base, as peak values are", "--units Vpeak, and Apeak if the currents are peak too"
    if near(math.sqrt(3)) and not line_to_line:
        cause = "that is √3 times its base, so either it is line to line or base_kv is not"
        return f'{cause}; a meter of such voltages needs "voltage": "line_to_line"', None
    if near(1 / math.sqrt(3)):
        return f"that is its base over √3, so {'it is line to neutral' if line_to_line else 'check base_kv'}", None
    if near(1 / math.sqrt(2)):
        return "that is its base over √2, as if RMS values had been converted from peak again", "--scale v=1.41421"
    if near(1e-3):
        return "that is 1,000 times too small, as when kV are read as V, or base_kv is given in V", "--units kV"
    if near(1e3):
        return "that is 1,000 times too large, as when V are read as kV", "--units V or --scale v=0.001"
    if volts is None:
        return "the feeder expects per unit", "--units V,A, with base_kv and base_mva in the definition"
    if PLAUSIBLE_PER_UNIT[0] < volts < PLAUSIBLE_PER_UNIT[1]:
        return "it may be per unit already", "--units pu"
    if _SECONDARY_VOLTS[0] < volts < _SECONDARY_VOLTS[1] and per_unit < 1:
        return (
            "these look like a voltage transformer's secondary values",
            "the ratios, as in --scale v=100 --scale i=80",
        )
    return "check the base_kv of its bus", "the files' units, as in --units kV,A"


def check_levels(wiring: Wiring, si: bool) -> None:
    recording, channels = wiring.recording, wiring.channels
    to_per_unit = abs(wiring.factors * channels.scale[wiring.columns])
    means = recording.levels[wiring.sources] * to_per_unit
    if not means.max() < MAX_PER_UNIT:
        raise _refusal(wiring, int(means.argmax()), float(means.max()), "no meter reads that")
    wires: dict[int, list[int]] = {}
    for wire in np.flatnonzero(wiring.columns < channels.voltages).tolist():
        wires.setdefault(channels.meter_of[wiring.columns[wire]], []).append(wire)
    levels = []
    for own in wires.values():
        # The upper quintile passes over sags and outages, and the middle phase over one that is open.
        quintiles = {wire: _quintiles(wiring, wire) * to_per_unit[wire] for wire in own}
        middle = sorted(own, key=lambda wire: quintiles[wire][1])[len(own) // 2]
        low, high = quintiles[middle]
        levels.append((float(high), middle, low > _STEADY * high))
        if PLAUSIBLE_PER_UNIT[0] < high < PLAUSIBLE_PER_UNIT[1]:
            _note_odd_phases(wiring, quintiles)
    wrong = [each for each in levels if not PLAUSIBLE_PER_UNIT[0] < each[0] < PLAUSIBLE_PER_UNIT[1]]
    for level, wire, steady in wrong:
        de_energised = level < _DEAD_PER_UNIT and not steady and len(wrong) < len(levels)
        if not de_energised:
            column = wiring.columns[wire]
            volts = level / channels.scale[column] if si else None
            cause, remedy = level_cause(level, volts, channels[column].line_to_line)
            raise _refusal(wiring, wire, level, cause + f". If so, give {remedy}" * bool(remedy))
    if si:
        _note_currents(wiring, means)


def _note_odd_phases(wiring: Wiring, quintiles: dict[int, RealArray]) -> None:
    """A fault or an open conductor may hold one phase far from its base, so that is only pointed out."""
    catalogue = wiring.recording.catalogue
    for wire, (low, high) in quintiles.items():
        if low > PLAUSIBLE_PER_UNIT[1] or _STEADY * high < low <= high < PLAUSIBLE_PER_UNIT[0]:
            wiring.recording.notes.add(
                f"{catalogue.series[wiring.sources[wire]]} stays near {high:.3g} per unit, unlike its meter's other "
                "phases; unless that is a fault, check its unit and ratio, and that it is RMS and not peak"
            )


def _note_currents(wiring: Wiring, means: RealArray) -> None:
    """A current has no rated level, so a doubtful one is only pointed out."""
    currents = np.flatnonzero(wiring.columns >= wiring.channels.voltages)
    if not currents.size:
        return
    wire = currents[means[currents].argmax()]
    per_unit, amps = means[wire], means[wire] / abs(wiring.channels.scale[wiring.columns[wire]])
    if amps < _SECONDARY_AMPS and per_unit < _LIGHT_LOAD_PER_UNIT:
        cause = "they may be in kA (--units kA), or a current transformer's secondary values (--scale i=400/5)"
    elif per_unit > _OVERLOAD_PER_UNIT:
        cause = "they may be 1,000 times too large, as when mA are read as A (--units mA), or base_mva is too small"
    else:
        return
    wiring.recording.notes.add(
        f"the largest current averages {amps:.3g} A, or {per_unit:.2g} per unit, and every impedance scales with the "
        f"currents; {cause}"
    )


def _quintiles(wiring: Wiring, wire: int) -> RealArray:
    source = wiring.sources[wire]
    sizes = abs(wiring.recording.excerpt[:, source])
    sizes = sizes[~np.isnan(sizes)]
    return np.asarray(np.quantile(sizes if sizes.size else wiring.recording.levels[[source]], [0.2, 0.8]))


def _refusal(wiring: Wiring, wire: int, per_unit: float, cause: str) -> Refusal:
    catalogue, source = wiring.recording.catalogue, wiring.sources[wire]
    size = per_unit / abs(wiring.factors[wire] * wiring.channels.scale[wiring.columns[wire]])
    return Refusal(
        f"{catalogue.origins[source]}: {catalogue.series[source]} reads {size:.4g}, "
        f"which is {per_unit:.3g} per unit; {cause}"
    )
