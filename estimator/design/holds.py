"""The reasons for which a round gives no setpoints, whatever the design problem would say."""

from dataclasses import replace

import numpy as np

from estimator.arrays import RealArray
from estimator.design.controls import Controls
from estimator.design.equipment import grounded
from estimator.design.experience import Experience
from estimator.design.guard import Guard
from estimator.design.installation import missing_solver
from estimator.design.plan import Hold
from estimator.design.roster import BASELINE_LIFE, Roster
from estimator.design.situation import Situation
from estimator.design.watch import Watch
from estimator.measurement.conditioning import DEAD_VOLTAGE
from estimator.results import OperatingPoint

SETTLING_ROUNDS = 3
"""How long probing holds after a line has switched, or a tap or a capacitor has operated."""

_SWITCHED = "line_switched", "a line has just switched, and the grid's new state is being measured"
# Per unit. Through less impedance than this, the first dither would already drive 0.03 per unit of current.
_STIFF = 1e-3
# In a regulator's own delays: how long it is waited for.
_PATIENCE = 2
# Keeps the matrix regular where a part of the feeder floats.
_LEAKAGE = 1e-6
# Each strike doubles a rest, up to 2⁸ rounds, and is forgiven after 20 rounds of probing.
_MOST_STRIKES = 8
_FORGIVENESS = 1 / 20
# In `Control.unit`: one allowance of voltage. Beside smaller moves, a large breach is the loads' doing.
_BOLD_MOVE = 0.003


def usable_point(situation: Situation, roster: Roster, experience: Experience) -> OperatingPoint:
    """The newest operating point, if there is one that a round could be planned on."""
    network, point = situation.network, situation.point
    operated = _operated(situation, experience)
    if situation.switched or operated:
        experience.settling, experience.settling_for = SETTLING_ROUNDS, list(operated or _SWITCHED)
        experience.forget_response()
        roster.await_baseline(*operated or _SWITCHED)
    if all(bus.kind != "der" or situation.limits.at(bus.id).control == "fixed" for bus in network.buses):
        raise Hold("no_der", 'no bus has kind "der" with voltage or power control')
    if cause := missing_solver():
        raise Hold("no_solver", cause)
    if network.modelled and situation.limits.trip_safe:
        raise Hold("model_unsuitable", "trips are not predicted on a feeder with equipment; turn design.trip_safe off")
    if point is None:
        raise Hold("no_data", "no sample has shown where the DERs are")
    if experience.settling:
        experience.settling -= 1
        raise Hold(*experience.settling_for or _SWITCHED)
    if point.suspect:
        raise Hold("change_suspected", "the newest samples do not fit the estimate, and a line may have switched")
    # Nothing moves a dangling node, and any voltage within its limits will do for it.
    point = replace(point, v=np.where(situation.dangling, network.flat_voltage, point.v))
    for node in np.flatnonzero(~(np.abs(point.v) >= DEAD_VOLTAGE) | ~np.isfinite(point.i)):
        raise Hold("infeasible", f'bus "{network.nodes[node][0]}" has no voltage, so its limits cannot be kept')
    return point


def _operated(situation: Situation, experience: Experience) -> tuple[str, str] | None:
    """The hold for a tap or capacitor that is not where it was. The estimate may move one without any event."""
    if situation.point is None:
        return None
    before, now = experience.equipment, {each.id: each.position for each in situation.estimate.equipment}
    experience.equipment = now
    moved = [name for name, position in now.items() if before.get(name, position) != position]
    if not moved:
        return None
    experience.outside, experience.doubted = {}, [name for name in experience.doubted if name not in moved]
    names = ", ".join(f'"{name}"' for name in moved)
    return "equipment_operated", f"{names} has operated, and the new state is being measured"


def hold_for_stiff_ders(situation: Situation, controls: Controls) -> None:
    """A DER cannot hold a voltage of its own if only switches and regulators part it from another source."""
    network, held = situation.network, np.flatnonzero(controls.held)
    if not network.modelled or not len(held):
        return
    y = grounded(network, situation.estimate.admittance)
    free = np.setdiff1d(np.flatnonzero(~controls.held & ~situation.dangling), network.slack_nodes)
    following = np.linalg.solve(y[np.ix_(free, free)] + _LEAKAGE * np.eye(len(free)), y[np.ix_(free, held)])
    met = np.diagonal(y[np.ix_(held, held)] - y[np.ix_(held, free)] @ following)
    moving = controls.to_magnitude[held] @ ~controls.fixed > 0
    for node in held[moving & (np.abs(met) > 1 / _STIFF)]:
        raise Hold(
            "model_unsuitable",
            f'the DER at bus "{network.nodes[node][0]}" has next to no impedance to the slack or to another DER, so '
            'it cannot set its voltage; declare it with "control": "power"',
        )


def hold_for_regulators(watch: Watch, unprobed: RealArray, experience: Experience) -> None:
    """A regulator that is outside its band is timing a step. A move could hasten that, or put it off.

    One that does not step when it should is on manual, or its record or the estimate is wrong. Where a bus needs
    that step, it is enough that the regulator may be outside.
    """
    sensed, over = watch.kinds == "sensed voltage", unprobed - watch.limit
    signs = np.array([row.sign for row in watch.rows])
    pressed = signs[(watch.kinds == "voltage") & (over > -watch.bias - 1)]
    needed = np.flatnonzero(sensed & np.isin(signs, pressed) & (over > -watch.bias))
    beyond = np.flatnonzero(sensed & (over > watch.bias / 2))
    now, outside = experience.t or 0.0, {watch.rows[index].place for index in beyond}
    experience.outside = {name: experience.outside.get(name, now) for name in sorted(outside)}
    for regulator in watch.regulators:
        if now - experience.outside.get(regulator.id, now) > _PATIENCE * regulator.delay:
            experience.doubted = [*experience.doubted, regulator.id]
    for name in experience.outside:
        raise Hold("regulator_acting", f'regulator "{name}" is outside its band, and is left to step')
    for index in needed:
        name = watch.rows[index].place
        raise Hold("regulator_acting", f'regulator "{name}" is at the edge of its band, and a bus may need its step')


def hold_for_breaches(guard: Guard, controls: Controls, roster: Roster, experience: Experience) -> None:
    """Let every DER go if probing may have added to a breach, and rest for longer each time that it likely has.

    A DER that lets its voltage float has no safe baseline: any constant voltage makes it answer for the loads.
    """
    strained = [each for each in guard.breaches if each.quantity == "reactive power" and each.allowances > 1]
    reach = roster.reach(controls)
    holding = {each.bus for each, places in zip(controls.each, reach, strict=True) if places and each.kind == "v"}
    if roster.quiet:
        steady = [each.bus for each in controls.each if each.kind == "v" and roster.entries[each.name].steady > 1]
        experience.excused = [each.place for each in strained] + steady
    floating = next((each for each in strained if each.place in holding - set(experience.excused)), None)
    if (breach := floating or guard.objection(reach)) and not roster.awaited:
        roster.await_baseline("limit_exceeded", f"{breach}, and probing may have added to that")
        moves = [np.ptp(places) / each.unit for each, places in zip(controls.each, reach, strict=True) if places]
        if floating or (breach.allowances > 1 and max(moves) > _BOLD_MOVE):
            experience.strikes = min(experience.strikes + 1, _MOST_STRIKES)
            experience.resting = round(2**experience.strikes)
            experience.forget_response()
    elif not roster.quiet:
        experience.strikes = max(experience.strikes - _FORGIVENESS, 0)
    if experience.resting:
        experience.resting -= 1
        raise Hold(*roster.awaited or ("limit_exceeded", "probing rests, since it has lately broken a limit"))


def hold_for_controllers(controls: Controls, roster: Roster, experience: Experience) -> None:
    """Hold while a baseline is awaited, or if no DER can take part."""
    for control in controls.each:
        if not control.fixed and roster.entries[control.name].baseline is None:
            roster.await_baseline("baseline", f'the DER at bus "{control.bus}" has not been seen under local control')
    if not roster.awaited and roster.baseline_age > BASELINE_LIFE:
        home = np.clip(roster.baseline(controls), controls.low, controls.high)
        if (controls.fixed | (np.abs(experience.positions.ordered - home) <= controls.resolution)).all():
            roster.await_baseline("baseline", "the DERs' own settings are being measured afresh")
    if roster.awaited:
        raise Hold(*roster.awaited)
    if controls.fixed.all():
        causes = (f'the DER at bus "{each.bus}" {cause}' for each in controls.each if (cause := roster.absence(each)))
        raise Hold("der_not_following", "; ".join(causes))


def hold_for_estimate(situation: Situation) -> None:
    estimate, target = situation.estimate, situation.limits.target_error
    if estimate.status == "inconsistent":
        causes = "; ".join(problem.detail for problem in estimate.problems[:3])
        raise Hold("inconsistent", f"the samples do not fit the declared feeder: {causes}")
    if target is not None and estimate.expected_error is not None and estimate.expected_error <= target:
        raise Hold("target_reached", f"the expected error, {estimate.expected_error:.2g}, is within the target")
