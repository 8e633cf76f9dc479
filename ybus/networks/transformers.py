"""pandapower's transformers as branches, in the T model that its power flow uses by default."""

import cmath
import math
from dataclasses import replace

from ybus.networks.draft import Branch, Draft, DraftBus, NetworkFileError
from ybus.networks.frames import Element

_SIDES = ("hv", "mv", "lv")


def two_winding(draft: Draft, trafo: Element, high: DraftBus, low: DraftBus) -> Branch:
    rating = trafo.positive("sn_mva") * trafo.positive("parallel", 1)
    (hv_tap, hv_shift), (lv_tap, lv_shift) = _tap(draft, trafo, "hv"), _tap(draft, trafo, "lv")
    hv_kv, lv_kv = trafo.positive("vn_hv_kv") * hv_tap, trafo.positive("vn_lv_kv") * lv_tap
    per_unit = draft.base_mva / rating * (lv_kv / low.kv) ** 2
    branch = Branch(
        trafo.label,
        high,
        low,
        _leakage(trafo, "") * per_unit,
        ratio=_ratio(hv_kv / high.kv, lv_kv / low.kv),
        shift_degrees=trafo.number("shift_degree", 0) + hv_shift - lv_shift,
        i_max=rating * trafo.number("df", 1) / draft.base_mva,
        windings=str(trafo.fields.get("vector_group") or ""),
    )
    return _magnetised(branch, _magnetising(trafo, trafo.positive("sn_mva")) / per_unit)


def three_winding(draft: Draft, trafo: Element, buses: list[DraftBus], star: DraftBus) -> list[Branch]:
    """A branch for each of the hv, mv and lv windings, meeting at `star`."""
    ratings = [trafo.positive(f"sn_{side}_mva") for side in _SIDES]
    # Each short-circuit voltage is between a winding and the next, on the smaller of their ratings.
    between = [
        _leakage(trafo, f"_{side}") * draft.base_mva / min(ratings[k], ratings[(k + 1) % 3])
        for k, side in enumerate(_SIDES)
    ]
    branches = []
    for k, (side, bus) in enumerate(zip(_SIDES, buses, strict=True)):
        tap, shift = _tap(draft, trafo, side)
        z = (between[k] + between[k - 1] - between[k - 2]) / 2
        branch = Branch(
            f"{trafo.label} ({side})",
            bus,
            star,
            z * (trafo.positive("vn_hv_kv") / star.kv) ** 2,
            ratio=_ratio(tap * trafo.positive(f"vn_{side}_kv") / bus.kv, trafo.positive("vn_hv_kv") / star.kv),
            shift_degrees=shift - trafo.number(f"shift_{side}_degree", 0),
            i_max=ratings[k] / draft.base_mva,
        )
        branches.append(branch)
    per_unit = draft.base_mva / ratings[0] * (trafo.positive("vn_hv_kv") / star.kv) ** 2
    return [_magnetised(branches[0], _magnetising(trafo, ratings[0]) / per_unit), *branches[1:]]


def _ratio(start: float, end: float) -> float:
    # Rounding must not turn a nominal ratio into a pair of shunts.
    return round(start / end, 12)


def _leakage(trafo: Element, side: str) -> complex:
    z, r = trafo.number(f"vk{side}_percent") / 100, trafo.number(f"vkr{side}_percent") / 100
    if abs(r) > abs(z):
        raise NetworkFileError(f"{trafo.label}: vkr{side}_percent is above vk{side}_percent")
    return complex(r, math.copysign(math.sqrt(z**2 - r**2), z))


def _magnetising(trafo: Element, rating: float) -> complex:
    g, y = trafo.number("pfe_kw", 0) / 1e3 / rating, trafo.number("i0_percent", 0) / 100
    return complex(g, -math.sqrt(max(y**2 - g**2, 0)))


def _magnetised(branch: Branch, y: complex) -> Branch:
    """The π section equal to a T with the admittance `y` at its middle."""
    factor = 1 + branch.z * y / 4
    return replace(branch, z=branch.z * factor, charging=y / factor)


def _tap(draft: Draft, trafo: Element, side: str) -> tuple[float, float]:
    """What the tap changers on one side multiply its voltage by, and the degrees by which they turn it."""
    factor = 1 + 0j
    for tap in ("tap", "tap2"):
        position, neutral = trafo.optional(f"{tap}_pos"), trafo.optional(f"{tap}_neutral")
        # Before version 3 there was no type, only a flag for ideal phase shifters.
        kind = trafo.fields.get(f"{tap}_changer_type", "Ideal" if trafo.flag(f"{tap}_phase_shifter") else "Ratio")
        if trafo.fields.get(f"{tap}_side") != side or position is None or neutral is None or not kind:
            continue
        if trafo.flag("tap_dependency_table") or trafo.flag("tap_dependent_impedance"):
            draft.note("tap tables are not read, so the record is from the nameplate", trafo.label)
        if trafo.flag("tap_at_star_point") and position != neutral:
            draft.note("a tap at the star point is taken to be at the terminal", trafo.label)
        step = (position - neutral) * trafo.number(f"{tap}_step_percent", 0) / 100
        angle = math.radians(trafo.number(f"{tap}_step_degree", 0))
        if kind == "Ideal":
            factor *= cmath.rect(1, (position - neutral) * angle or 2 * math.asin(max(-1, min(step / 2, 1))))
        else:
            factor *= 1 + cmath.rect(step, angle)
    return abs(factor), math.degrees(cmath.phase(factor))
