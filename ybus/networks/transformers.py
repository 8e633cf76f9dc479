"""pandapower's transformers, in the T model that its power flow uses by default."""

import cmath
import math
from dataclasses import replace

from ybus.networks.draft import Branch, Draft, DraftBus, NetworkFileError, Transformer, Winding, without_core
from ybus.networks.frames import Element
from ybus.networks.taps import Changer

_SIDES = ("hv", "mv", "lv")


def two_winding(draft: Draft, trafo: Element, buses: list[DraftBus], changers: list[Changer]) -> Branch:
    rating = trafo.positive("sn_mva") * trafo.positive("parallel", 1) / draft.base_mva
    z = _leakage(trafo, "") / rating
    shares = (trafo.number(f"leakage_{part}_ratio_hv", 0.5) for part in ("resistance", "reactance"))
    high = complex(z.real * next(shares), z.imag * next(shares))
    legs, no_loads = without_core([high, z - high], _magnetising(trafo, trafo.positive("sn_mva")) * rating)
    lags = 0, trafo.number("shift_degree", 0)
    first, second = (
        _winding(trafo, *parts, changers) for parts in zip(("hv", "lv"), buses, legs, no_loads, lags, strict=True)
    )
    i_max = _current_limit(trafo, "hv", buses[0], rating * trafo.number("df", 1))
    branch = Branch.between(first, second, Transformer(trafo.identity, [first, second], rating, i_max))
    branch.windings = str(trafo.fields.get("vector_group") or "")
    return branch


def three_winding(
    draft: Draft, trafo: Element, buses: list[DraftBus], star: DraftBus, changers: list[Changer]
) -> list[Branch]:
    """A branch for each of the hv, mv and lv windings, meeting at `star`."""
    ratings = [trafo.positive(f"sn_{side}_mva") / draft.base_mva for side in _SIDES]
    # Each short-circuit voltage is between a winding and the next, on the smaller of their ratings.
    between = [_leakage(trafo, f"_{side}") / min(ratings[k], ratings[(k + 1) % 3]) for k, side in enumerate(_SIDES)]
    legs, no_loads, at_star = [], [], 0j
    # A column that the file has overrides the power flow's default, even where it is empty.
    loss_side = trafo.fields.get("loss_side", "hv")
    for k, side in enumerate(_SIDES):
        z = (between[k] + between[k - 1] - between[k - 2]) / 2
        y = _magnetising(trafo, trafo.positive(f"sn_{side}_mva")) * ratings[k] if side == loss_side else 0j
        # A tap at the star point leaves the leg's ohms as they are at the terminal.
        square = math.prod(abs(each.factor) ** 2 for each in changers if each.side == side and each.at_star_point)
        halves, (outer, inner) = without_core([z / square / 2] * 2, y * square)
        legs.append(sum(halves, 0j))
        no_loads.append(outer)
        at_star += inner
    if loss_side not in _SIDES and (trafo.optional("pfe_kw") or trafo.optional("i0_percent")):
        draft.note("no-load losses are left out, as by pandapower, since loss_side is not hv, mv or lv", trafo.label)
    legs, moved = without_core(legs, at_star)
    windings = [
        _winding(trafo, side, bus, z, own + share, trafo.number(f"shift_{side}_degree", 0), changers)
        for side, bus, z, own, share in zip(_SIDES, buses, legs, no_loads, moved, strict=True)
    ]
    limits = [_current_limit(trafo, *parts) for parts in zip(_SIDES, buses, ratings, strict=True)]
    transformer = Transformer(trafo.identity, windings, ratings[0], limits[0])
    return [
        replace(
            Branch.between(winding, Winding(star, 0j), transformer),
            identity=replace(trafo.identity, label=f"{trafo.label} ({side})"),
            i_max=limit,
        )
        for side, winding, limit in zip(_SIDES, windings, limits, strict=True)
    ]


def _winding(
    trafo: Element, side: str, bus: DraftBus, z: complex, no_load: complex, lag: float, changers: list[Changer]
) -> Winding:
    own = [changer for changer in changers if changer.side == side]
    factor = math.prod(changer.factor for changer in own) + 0j
    ratio = abs(factor) * trafo.positive(f"vn_{side}_kv") / bus.kv
    tap = next((changer.tap for changer in own if changer.tap), None)
    return Winding(bus, z, ratio, lag - math.degrees(cmath.phase(factor)), no_load, tap)


def _current_limit(trafo: Element, side: str, bus: DraftBus, rating: float) -> float:
    return rating * trafo.loading_allowed * bus.kv / trafo.positive(f"vn_{side}_kv")


def _leakage(trafo: Element, side: str) -> complex:
    z, r = trafo.number(f"vk{side}_percent") / 100, trafo.number(f"vkr{side}_percent") / 100
    if abs(r) > abs(z):
        raise NetworkFileError(f"{trafo.label}: vkr{side}_percent is above vk{side}_percent")
    return complex(r, math.copysign(math.sqrt(z**2 - r**2), z))


def _magnetising(trafo: Element, rating: float) -> complex:
    g, y = trafo.number("pfe_kw", 0) / 1e3 / rating, trafo.number("i0_percent", 0) / 100
    return complex(g, -math.sqrt(max(y**2 - g**2, 0)))
