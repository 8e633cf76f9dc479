"""Chooses one feeder of a file's network, to declare and to simulate."""

import cmath
from dataclasses import dataclass
from typing import Any

from simulator import Grid, Metering, feeder_definition
from simulator.definition import impedance_bound
from ybus.networks.declaring import declare
from ybus.networks.draft import Branch, Draft, DraftBus, NetworkFileError
from ybus.networks.reduction import reach, reduced_grid
from ybus.textfiles.decoding import quoted


@dataclass(frozen=True)
class ImportedNetwork:
    """A file's feeder. `model` is its definition, and `model_notes` name whatever is not in that as the file has it.

    `grid` is the feeder reduced to lines for the simulator, and `notes` name what that changes too.
    """

    model: dict[str, Any]
    model_notes: list[str]
    grid: Grid
    notes: list[str]
    _buses: list[DraftBus]
    _branches: list[Branch]

    @property
    def unmetered(self) -> list[str]:
        """The grid's buses that the file does not have."""
        return [bus.name for bus in self._buses if not bus.metered]

    def definition(self, meters: Metering | None = None, **options: Any) -> dict[str, Any]:
        """`simulator.feeder_definition`, with what only the file knows. It is in SI if the file gives voltages."""
        si = all(bus.kv for bus in self._buses)
        meters = meters or Metering(channels=dict.fromkeys(self.unmetered, "none"))
        definition = feeder_definition(self.grid, meters, units="si" if si else "pu", **options)
        definition["z_max"] = impedance_bound(self.grid)
        definition |= {name: self.model[name] for name in self.model.keys() & {"frequency_hz"}}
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
    _keep_feeder(draft, slack)
    for bus, der in draft.sources:
        if bus is not slack and bus in draft.buses:
            draft.note("a feeder has one slack, so these sources became DERs", quoted(bus.name))
            bus.ders.append(der)
    _check_values(draft)
    model, model_notes = declare(draft, slack), draft.notes()
    grid = reduced_grid(draft, name, slack, slack_voltage)
    return ImportedNetwork(model, model_notes, grid, draft.notes(), draft.buses, draft.branches)


def _choose_slack(draft: Draft, name: str | None) -> tuple[DraftBus, float]:
    if name is None and not draft.sources:
        raise NetworkFileError("it has no external grid or reference bus in service; name the slack with --slack")
    slack = draft.sources[0][0] if name is None else next((bus for bus in draft.buses if bus.name == name), None)
    if slack is None:
        raise NetworkFileError(f"--slack: it has no bus {quoted(name or '')} in service")
    return slack, next((der.v for bus, der in draft.sources if bus is slack and der.v), 1.0)


def _keep_feeder(draft: Draft, slack: DraftBus) -> None:
    """Keep what the slack feeds, and the dead parts that it could."""
    closed = [branch for branch in draft.branches if branch.closed]
    sources = dict(draft.sources)
    foreign = reach(sources, closed).keys() - reach([slack], closed).keys()
    feeder = reach([slack], (b for b in draft.branches if b.start not in foreign and b.end not in foreign))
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
            # A winding's own no-load admittance stays with its transformer.
            draft.shunts += [branch.stub] if branch.stub and branch.end.metered else []
    draft.buses = [bus for bus in draft.buses if bus in feeder]
    draft.shunts = [shunt for shunt in draft.shunts if shunt.bus in feeder]
    draft.branches = [branch for branch in draft.branches if branch.start in feeder and branch.end in feeder]
    for branch in draft.branches:
        if branch.start is branch.end:
            draft.note("left out, since both ends are at one bus", branch.label)
    draft.branches = [branch for branch in draft.branches if branch.start is not branch.end]
    if not draft.branches:
        raise NetworkFileError(f"no line leaves the slack {quoted(slack.name)}")


def _check_values(draft: Draft) -> None:
    values = [bus.load for bus in draft.buses] + [shunt.y + sum(shunt.steps) for shunt in draft.shunts]
    values += [branch.z + branch.charging + branch.ratio + sum(branch.no_load) for branch in draft.branches]
    if not all(map(cmath.isfinite, values)):
        raise OverflowError
    for branch in draft.branches:
        if branch.z == 0 and (branch.ratio != 1 or branch.start.kv != branch.end.kv):
            raise NetworkFileError(f"{branch.label} changes the voltage but has no impedance")
    for bus in draft.buses:
        if bus.v_min > bus.v_max:
            limits = f"at least {bus.v_min:g} and at most {bus.v_max:g}"
            raise NetworkFileError(f"the voltage of bus {quoted(bus.name)} is to be {limits} per unit")
