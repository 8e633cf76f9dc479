"""Reduces a file's network to one feeder: one slack, no branch without impedance, and no two in parallel."""

import cmath
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from simulator import Bus, Der, Grid, Line, Metering, feeder_definition
from simulator.definition import impedance_bound
from ybus.networks.draft import Branch, Draft, DraftBus, NetworkFileError
from ybus.textfiles.decoding import quoted

# What an open switch is taken to have if a simulation closes it, per unit.
_SWITCH_Z = 1e-4 + 1e-4j


@dataclass(frozen=True)
class ImportedNetwork:
    """A file's grid, with `notes` that name whatever in the file is not modelled as given."""

    grid: Grid
    notes: list[str]
    _buses: list[DraftBus]
    _branches: list[Branch]

    @property
    def unmetered(self) -> list[str]:
        """The buses that exist only in the model."""
        return [bus.name for bus in self._buses if not bus.metered]

    def definition(self, meters: Metering | None = None, **options: Any) -> dict[str, Any]:
        """`simulator.feeder_definition`, with what only the file knows. It is in SI if the file gives voltages."""
        si = all(bus.kv for bus in self._buses)
        meters = meters or Metering(channels=dict.fromkeys(self.unmetered, "none"))
        definition = feeder_definition(self.grid, meters, units="si" if si else "pu", **options)
        # The default of one per unit depends on the file's base, and is often too lax to prove a tie open.
        definition["z_max"] = impedance_bound(self.grid)
        if not si:
            del definition["base_kv"]
        for declared, bus in zip(definition["buses"], self._buses, strict=True):
            if bus.injects and declared["kind"] == "junction":
                declared["kind"] = "load"
        for declared, branch in zip(definition.get("lines", ()), self._branches, strict=False):
            if branch.i_max:
                amps = self.grid.base_amps[self.grid.bus_nodes(branch.start.name)[0]] if si else 1
                declared["i_max"] = float(branch.i_max * amps)
            for name in ("r", "x", "tolerance") if branch.z == 0 else ():
                declared.pop(name, None)
        return definition


def assemble(draft: Draft, name: str, slack_name: str | None) -> ImportedNetwork:
    slack, slack_voltage = _choose_slack(draft, slack_name)
    _merge_coupled_buses(draft, slack)
    _keep_feeder(draft, slack)
    _merge_parallel_branches(draft)
    _settle_phase_shifts(draft, slack)
    for bus, voltage in draft.sources:
        if bus is not slack and bus in draft.buses:
            draft.note("a feeder has one slack, so these sources became DERs", quoted(bus.name))
            bus.ders.append(Der(v=voltage))
    known_kv = all(bus.kv for bus in draft.buses)
    buses = tuple(
        Bus(
            bus.name,
            load=0j if bus is slack else bus.load,
            shunt=bus.shunt,
            der=_combined(bus) if bus.ders and bus is not slack else None,
            base_kv=bus.kv if known_kv and bus.kv != slack.kv else None,
            v_min=bus.v_min,
            v_max=bus.v_max,
        )
        for bus in draft.buses
    )
    lines = tuple(
        Line(
            b.start.name,
            b.end.name,
            b.z or _SWITCH_Z,
            closed=b.closed,
            charging=b.charging,
            ratio=b.ratio,
            connection=b.connection,
        )
        for b in draft.branches
    )
    values = [*(bus.load + bus.shunt for bus in draft.buses), *(b.z + b.charging + b.ratio for b in draft.branches)]
    if not all(map(cmath.isfinite, values)):
        raise OverflowError
    base_kv = slack.kv if known_kv else 1.0
    grid = Grid(name, buses, lines, draft.base_mva, base_kv, slack.name, slack_voltage, draft.frequency_hz)
    return ImportedNetwork(grid, draft.notes(), draft.buses, draft.branches)


def _choose_slack(draft: Draft, name: str | None) -> tuple[DraftBus, float]:
    if name is None:
        if not draft.sources:
            raise NetworkFileError("it has no external grid or reference bus in service; name the slack with --slack")
        return draft.sources[0]
    for bus in draft.buses:
        if bus.name == name:
            return bus, dict(draft.sources).get(bus, 1.0)
    raise NetworkFileError(f"--slack: it has no bus {quoted(name)} in service")


def _reach(starts: Iterable[DraftBus], branches: Iterable[Branch]) -> dict[DraftBus, float]:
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


def _merge_coupled_buses(draft: Draft, slack: DraftBus) -> None:
    couplers = [branch for branch in draft.branches if branch.closed and branch.z == 0]
    for coupler in couplers:
        if coupler.ratio != 1 or coupler.start.kv != coupler.end.kv:
            raise NetworkFileError(f"{coupler.label} changes the voltage but has no impedance")
        coupler.start.shunt += coupler.charging
    coupled = {bus for coupler in couplers for bus in (coupler.start, coupler.end)}
    kept: dict[DraftBus, DraftBus] = {}
    for head in (slack, *draft.buses):
        if head in kept or head not in coupled:
            continue
        for bus in _reach([head], couplers):
            kept[bus] = head
            if bus is not head:
                draft.note(
                    "buses joined by a closed switch with no impedance became one, so its opening cannot be named",
                    f"{quoted(bus.name)} into {quoted(head.name)}",
                )
                head.load, head.shunt, head.ders = head.load + bus.load, head.shunt + bus.shunt, head.ders + bus.ders
                head.v_min, head.v_max = max(head.v_min, bus.v_min), min(head.v_max, bus.v_max)
                head.injects |= bus.injects
    draft.buses = [bus for bus in draft.buses if kept.get(bus, bus) is bus]
    draft.sources = [(kept.get(bus, bus), voltage) for bus, voltage in draft.sources]
    for branch in draft.branches:
        branch.start, branch.end = kept.get(branch.start, branch.start), kept.get(branch.end, branch.end)
        if branch.start is branch.end and not (branch.closed and branch.z == 0):
            draft.note("left out, since both ends are at one bus", branch.label)
            branch.start.shunt += branch.closed * branch.charging
    draft.branches = [branch for branch in draft.branches if branch.start is not branch.end]


def _keep_feeder(draft: Draft, slack: DraftBus) -> None:
    """Keep what the slack feeds, and the dead parts that it could."""
    closed = [branch for branch in draft.branches if branch.closed]
    foreign = _reach((bus for bus, _ in draft.sources), closed).keys() - _reach([slack], closed).keys()
    feeder = _reach([slack], (b for b in draft.branches if b.start not in foreign and b.end not in foreign))
    sources = dict(draft.sources)
    for bus in draft.buses:
        if bus in foreign and bus in sources:
            draft.note("these sources feed other feeders, which --slack selects", quoted(bus.name))
    for bus in draft.buses:
        if bus not in feeder:
            reason = "another source feeds them" if bus in foreign else "no line joins them to the slack"
            draft.note(f"buses left out, since {reason}", quoted(bus.name))
    for branch in draft.branches:
        if (branch.start in feeder) != (branch.end in feeder):
            draft.note("ties to other feeders are left out; once closed, they look like loads", branch.label)
            branch.start.injects = branch.end.injects = True
    draft.buses = [bus for bus in draft.buses if bus in feeder]
    draft.branches = [branch for branch in draft.branches if branch.start in feeder and branch.end in feeder]
    if not draft.branches:
        raise NetworkFileError(f"no line leaves the slack {quoted(slack.name)}")


def _merge_parallel_branches(draft: Draft) -> None:
    groups: dict[frozenset[DraftBus], list[Branch]] = defaultdict(list)
    for branch in draft.branches:
        groups[frozenset((branch.start, branch.end))].append(branch)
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
        first.label, first.start, first.end, 1 / mutual, shift_degrees=first.shift_degrees, windings=first.windings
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


def _settle_phase_shifts(draft: Draft, slack: DraftBus) -> None:
    """A vector group's shift is declared. Any other is rounded to the nearest that is one."""
    for branch in draft.branches:
        nearest = 30 * round(branch.shift_degrees / 30)
        if abs(rest := branch.shift_degrees - nearest) > 1e-6:
            draft.note(
                "phase shifts are declared in steps of 30°; add the rest to the angles that meters report behind",
                f"{branch.label} ({rest:g}°)",
            )
        branch.shift_degrees = nearest
    lag = _reach([slack], draft.branches)
    for branch in draft.branches:
        if (lag[branch.start] + branch.shift_degrees - lag[branch.end]) % 360:
            draft.note("the phase shifts do not cancel around the loop closed by", branch.label)


def _combined(bus: DraftBus) -> Der:
    """One DER for all those of a bus. Its limits are on the bus's net injection, which is what a meter sees."""

    def total(name: str, load: float) -> float | None:
        values = [getattr(der, name) for der in bus.ders]
        return None if None in values else sum(values) - load

    voltage = next((der.v for der in bus.ders if der.v is not None), None)
    return Der(
        p=sum(der.p for der in bus.ders),
        q=sum(der.q for der in bus.ders),
        v=voltage,
        spread=0.1,
        control="power" if voltage is None else "voltage",
        q_min=total("q_min", bus.load.imag),
        q_max=total("q_max", bus.load.imag),
    )
