"""A file's feeder as the simulator's grid: lines and shunts, with no branch that lacks an impedance.

Buses are joined across closed switches, parallel branches are merged, a three-winding transformer gets a star point,
and phase shifts are rounded to 30°. Under a `--definition` that needs what this loses, `ybus simulate` runs the
equipment itself instead, with generators as negative loads.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable

from simulator import Bus, Grid, Line
from ybus.networks.draft import Branch, Draft, DraftBus, NetworkFileError
from ybus.textfiles.decoding import quoted

# What an open switch is taken to have if a simulation closes it, per unit.
_SWITCH_Z = 1e-4 + 1e-4j
_USUAL_HERTZ = 60.0


def reduced_grid(draft: Draft, name: str, slack: DraftBus, slack_voltage: float) -> Grid:
    """Leaves the draft with the grid's buses and branches."""
    _gather_shunts(draft)
    _merge_coupled_buses(draft, slack)
    _settle_phase_shifts(draft, slack)
    _merge_parallel_branches(draft)
    known_kv = all(bus.kv for bus in draft.buses)
    buses = tuple(
        Bus(
            bus.name,
            load=0j if bus is slack else bus.load,
            shunt=bus.shunt,
            der=None if bus is slack else bus.der,
            base_kv=bus.kv if known_kv and bus.kv != slack.kv else None,
            v_min=bus.v_min,
            v_max=bus.v_max,
        )
        for bus in draft.buses
    )
    between = Counter(frozenset((branch.start, branch.end)) for branch in draft.branches)
    lines = tuple(
        Line(
            b.start.name,
            b.end.name,
            b.z or _SWITCH_Z,
            closed=b.closed,
            charging=b.charging,
            ratio=b.ratio,
            id=b.identity.key if between[frozenset((b.start, b.end))] > 1 else None,
            connection=b.connection,
        )
        for b in draft.branches
    )
    base_kv, hertz = slack.kv if known_kv else 1.0, draft.frequency_hz or _USUAL_HERTZ
    return Grid(name, buses, lines, draft.base_mva, base_kv, slack.name, slack_voltage, hertz)


def reach(starts: Iterable[DraftBus], branches: Iterable[Branch]) -> dict[DraftBus, float]:
    """The buses that the branches join to `starts`, each with the phase shift on a path to it."""
    neighbours = defaultdict(list)
    for branch in branches:
        neighbours[branch.start].append((branch.end, branch.shift_degrees))
        neighbours[branch.end].append((branch.start, -branch.shift_degrees))
    reached = dict.fromkeys(starts, 0.0)
    waiting = list(reached)
    for bus in waiting:
        for neighbour, shift in neighbours[bus]:
            if neighbour not in reached:
                reached[neighbour] = reached[bus] + shift
                waiting.append(neighbour)
    return reached


def _gather_shunts(draft: Draft) -> None:
    for shunt in (*draft.shunts, *filter(None, (branch.stub for branch in draft.branches))):
        shunt.bus.shunt += shunt.y + 1j * sum(shunt.steps[: shunt.on])
    for branch in draft.branches:
        if branch.closed:
            branch.start.shunt += branch.no_load[0] / branch.ratio**2
            branch.end.shunt += branch.no_load[1]


def _merge_coupled_buses(draft: Draft, slack: DraftBus) -> None:
    couplers = [branch for branch in draft.branches if branch.closed and branch.z == 0]
    for coupler in couplers:
        coupler.start.shunt += coupler.charging
    coupled = {bus for coupler in couplers for bus in (coupler.start, coupler.end)}
    kept: dict[DraftBus, DraftBus] = {}
    for head in (slack, *draft.buses):
        if head in kept or head not in coupled:
            continue
        for bus in reach([head], couplers):
            kept[bus] = head
            if bus is not head:
                draft.note(
                    "buses joined by a closed switch with no impedance became one, so its opening cannot be named",
                    f"{quoted(bus.name)} into {quoted(head.name)}",
                )
                head.load, head.shunt, head.ders = head.load + bus.load, head.shunt + bus.shunt, head.ders + bus.ders
                head.lower_limits += bus.lower_limits
                head.upper_limits += bus.upper_limits
                head.injects |= bus.injects
    draft.buses = [bus for bus in draft.buses if kept.get(bus, bus) is bus]
    for branch in draft.branches:
        branch.start, branch.end = kept.get(branch.start, branch.start), kept.get(branch.end, branch.end)
        if branch.start is branch.end and not (branch.closed and branch.z == 0):
            draft.note("left out, since both ends are at one bus", branch.label)
            branch.start.shunt += branch.closed * branch.charging
    draft.branches = [branch for branch in draft.branches if branch.start is not branch.end]
    if not draft.branches:
        raise NetworkFileError(f"no line leaves the slack {quoted(slack.name)}")


def _settle_phase_shifts(draft: Draft, slack: DraftBus) -> None:
    """A vector group's shift is kept. Any other is rounded to the nearest that is one."""
    for branch in draft.branches:
        nearest = 30 * round(branch.shift_degrees / 30)
        if abs(rest := branch.shift_degrees - nearest) > 1e-6:
            draft.note(
                "phase shifts are simulated in steps of 30°, without the rest",
                f"{branch.label} ({rest:g}°)",
            )
        branch.shift_degrees = nearest
    lag = reach([slack], draft.branches)
    for branch in draft.branches:
        if (lag[branch.start] + branch.shift_degrees - lag[branch.end]) % 360:
            draft.note("the phase shifts do not cancel around the loop closed by", branch.label)


def _merge_parallel_branches(draft: Draft) -> None:
    """Those with different phase shifts stay apart, since no one branch has their effect."""
    groups: dict[frozenset[tuple[DraftBus, float]], list[Branch]] = defaultdict(list)
    for branch in draft.branches:
        shift = branch.shift_degrees
        groups[frozenset(((branch.start, -shift % 360), (branch.end, shift % 360)))].append(branch)
    draft.branches = []
    for group in groups.values():
        if len(group) > 1:
            draft.note("meters see parallel branches as one", " with ".join(branch.label for branch in group))
        closed = [branch for branch in group if branch.closed]
        draft.branches.append(_in_parallel(closed) if len(closed) > 1 else (closed or group)[0])


def _in_parallel(group: list[Branch]) -> Branch:
    """One branch with the same effect on Y. What differing ratios add to the diagonal goes to the buses."""
    first = group[0]
    mutual = sum(1 / (branch.z * branch.ratio) for branch in group)
    whole = Branch(
        first.identity, first.start, first.end, 1 / mutual, shift_degrees=first.shift_degrees, windings=first.windings
    )
    if all(branch.ratio == 1 for branch in group):
        whole.charging = sum(branch.charging for branch in group)
    else:
        for branch in group:
            own, series = 1 / branch.z + branch.charging / 2, 1 / (branch.z * branch.ratio)
            branch.start.shunt += own / branch.ratio**2 - series
            branch.end.shunt += own - series
    # The total current at which the first of them reaches its own limit.
    whole.i_max = min((b.i_max * abs(mutual * b.z * b.ratio) for b in group if b.i_max), default=None)
    return whole
