"""pandapower's tap changers, as its power flow applies them (`build_branch._calc_tap_from_dataframe`)."""

import cmath
import math
from dataclasses import dataclass, replace

from ybus.networks.draft import Draft, NetworkFileError, Tap
from ybus.networks.frames import Element

_CHANGING_THE_RATIO = ("Ratio", "Symmetrical")
_MOST_POSITIONS = 1000


@dataclass(frozen=True)
class Changer:
    """It multiplies the voltage of the winding on its `side` by `factor`. `tap` is None if it is taken as fixed."""

    side: str
    factor: complex
    tap: Tap | None = None
    at_star_point: bool = False


def tabulated(trafo: Element, table: list[Element]) -> Element:
    """The transformer with the values that its table gives for its present position, if it has a table."""
    if not trafo.flag("tap_dependency_table"):
        return trafo
    wanted = trafo.number("id_characteristic_table"), trafo.number("tap_pos")
    row = next((row for row in table if (row.optional("id_characteristic"), row.optional("step")) == wanted), None)
    if row is None:
        raise NetworkFileError(
            f"{trafo.label}: trafo_characteristic_table has no row for id {wanted[0]:g} at step {wanted[1]:g}"
        )
    given = {name: value for name, value in row.fields.items() if name.startswith(("vk", "voltage_ratio", "angle_deg"))}
    return replace(trafo, fields={**trafo.fields, **given})


def changers(draft: Draft, trafo: Element, *, before_version_3: bool) -> list[Changer]:
    found: list[Changer] = []
    if trafo.flag("tap_dependent_impedance"):
        draft.note("impedances that depend on the tap by a spline are taken from the nameplate", trafo.label)
    for prefix in ("tap", "tap2") if trafo.table == "trafo" else ("tap",):
        changer = _changer(draft, trafo, prefix, _kind(trafo, prefix, before_version_3))
        if changer is None:
            continue
        if changer.tap is None or any(other.tap for other in found):
            changer = replace(changer, tap=None)
            if trafo.optional(f"{prefix}_min") != trafo.optional(f"{prefix}_max"):
                draft.note(
                    "taps are fixed where they stand, so their steps cannot be named, if they shift the phase, follow "
                    "a table, stand between two positions or are a transformer's second",
                    trafo.label,
                )
        found.append(changer)
    return found


def _kind(trafo: Element, prefix: str, before_version_3: bool) -> object:
    if prefix == "tap" and trafo.flag("tap_dependency_table"):
        return "table"
    if before_version_3:
        # pandapower's loader gives them a type by their steps.
        return "Ratio" if trafo.optional(f"{prefix}_step_percent") else "Ideal"
    if f"{prefix}_changer_type" not in trafo.fields and f"{prefix}_phase_shifter" in trafo.fields:
        return "Ideal" if trafo.flag(f"{prefix}_phase_shifter") else "Ratio"
    return trafo.fields.get(f"{prefix}_changer_type")


def _changer(draft: Draft, trafo: Element, prefix: str, kind: object) -> Changer | None:
    side, star = str(trafo.fields.get(f"{prefix}_side")), trafo.flag("tap_at_star_point")
    position, neutral = trafo.optional(f"{prefix}_pos"), trafo.optional(f"{prefix}_neutral")
    if kind == "table":
        angle = math.radians(trafo.number("angle_deg", 0))
        return Changer(side, cmath.rect(trafo.positive("voltage_ratio"), angle), at_star_point=star)
    if position is None or neutral is None or side not in ("hv", "mv", "lv"):
        return None
    steps, step = position - neutral, trafo.number(f"{prefix}_step_percent", 0) / 100
    degrees = trafo.optional(f"{prefix}_step_degree")
    angle = math.radians(degrees or 0)
    if kind not in ("Ideal", *_CHANGING_THE_RATIO) or (star and degrees is None):
        if steps and (step or angle):
            draft.note(
                "taps that pandapower ignores are ignored here too, for want of a tap_changer_type, of a table, or "
                "at a star point of a tap_step_degree",
                trafo.label,
            )
        return None
    if kind == "Ideal":
        return Changer(side, cmath.rect(1, steps * angle or 2 * math.asin(max(-1, min(steps * step / 2, 1)))))
    factor = 1 + cmath.rect(steps * step, angle)
    if factor.real <= 0:
        raise NetworkFileError(f"{trafo.label}: {prefix}_pos {position:g} leaves its winding no turns")
    ends = [trafo.number(f"{prefix}_{end}", position) - neutral for end in ("min", "max")]
    lowest, highest = math.ceil(min(*ends, steps)), math.floor(max(*ends, steps))
    whole = step and not angle and steps % 1 == 0 and -_MOST_POSITIONS <= lowest < highest <= _MOST_POSITIONS
    usable = whole and min(step * lowest, step * highest) > -1
    return Changer(side, factor, Tap(step, lowest, highest, int(steps)) if usable else None, star) if step else None
