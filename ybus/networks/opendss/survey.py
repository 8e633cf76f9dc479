"""What OpenDSS's engine holds once a circuit is solved, as plain records in volts, siemens and VA."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from estimator.arrays import ComplexArray

Node = tuple[str, int]

# The classes that carry current whatever the loads do. Every other class injects it, controls or observes.
PASSIVE = ("line", "transformer", "autotrans", "capacitor", "reactor", "fault")
_PROPERTIES = {
    "line": "switch normamps emergamps",
    "transformer": "conns kvs kvas taps %rs xscarray %noloadloss %imag leadlag normamps ppm_antifloat",
    "autotrans": "conns kvs kvas taps %rs xscarray %noloadloss %imag leadlag normamps ppm_antifloat",
    "capacitor": "conn",
    "reactor": "conn",
    "load": "conn kw kvar model status daily yearly duty",
    "generator": "conn",
    "pvsystem": "conn",
    "storage": "conn",
    "indmach012": "conn",
    "vsource": "basekv pu r1 x1",
    "regcontrol": "transformer winding tapwinding vreg band ptratio ctprim r x delay ptphase bus reversible cogen "
    "ldc_z vlimit inversetime maxtapchange",
    "swtcontrol": "switchedobj",
    "fuse": "switchedobj",
    "recloser": "switchedobj",
    "relay": "switchedobj",
}
_OF_EACH_WINDING = ("mintap", "maxtap", "numtaps", "rneut")
_UNCONNECTED = (
    "regcontrol capcontrol swtcontrol fuse recloser relay gendispatcher storagecontroller upfccontrol espvlcontrol "
    "invcontrol expcontrol monitor energymeter sensor"
)


class Unsolved(Exception):
    pass


@dataclass
class Element:
    """`opened` tells for each phase whether it is open at either end. `power` is what it draws in the solution.

    `admittance` is over the conductors of its `terminals`, with all of them closed. A capacitor has that of each
    of its `steps` instead, and whether it is on.
    """

    id: str
    enabled: bool
    properties: dict[str, str]
    phases: int = 0
    opened: list[bool] = field(default_factory=list)
    power: complex = 0j
    terminals: list[list[Node]] = field(default_factory=list)
    admittance: ComplexArray = field(default_factory=lambda: np.zeros((0, 0), complex))
    steps: list[tuple[ComplexArray, bool]] = field(default_factory=list)
    windings: list[dict[str, float]] = field(default_factory=list)

    @property
    def kind(self) -> str:
        return self.id.partition(".")[0]

    @property
    def in_service(self) -> bool:
        return self.enabled and not (self.opened and all(self.opened))

    @property
    def nodes(self) -> list[Node]:
        return [node for terminal in self.terminals for node in terminal]

    def number(self, name: str) -> float:
        return float(self.properties[name])

    def words(self, name: str) -> list[str]:
        return self.properties[name].strip("[]() ").replace(",", " ").split()

    def numbers(self, name: str) -> list[float]:
        return [float(word) for word in self.words(name)]

    def flag(self, name: str) -> bool:
        return self.properties[name].startswith(("y", "t"))


@dataclass(frozen=True)
class Survey:
    """`bases` are line to line in kV, for the buses to which the script gave one. `volts` are as solved."""

    elements: list[Element]
    bases: dict[str, float]
    coordinates: dict[str, tuple[float, float]]
    volts: dict[Node, float]
    frequency: float
    load_multiplier: float
    positive_sequence: bool

    def of(self, *kinds: str) -> list[Element]:
        return [element for element in self.elements if element.kind in kinds]


def survey(engine: Any) -> Survey:
    """Solves the circuit, and leaves it with everything closed."""
    _settle(engine)
    bases, coordinates = {}, {}
    for bus in _buses(engine):
        if engine.Bus.kVBase():
            bases[bus] = engine.Bus.kVBase() * np.sqrt(3)
        if engine.Bus.Coorddefined():
            coordinates[bus] = (engine.Bus.X(), engine.Bus.Y())
    named = (name.lower().rpartition(".") for name in engine.Circuit.AllNodeNames())
    volts = dict(zip(((bus, int(number)) for bus, _, number in named), engine.Circuit.AllBusVMag(), strict=True))
    elements = [_as_solved(engine, name.lower()) for name in engine.Circuit.AllElementNames()]
    # The engine has no nodes for a disabled element, and no admittance for an open one.
    for element in elements:
        if element.kind in PASSIVE and (not element.enabled or any(element.opened)):
            _close(engine, element)
    engine.Text.Command("makebuslist")
    engine.Solution.BuildYMatrix(2, True)
    for element in elements:
        if element.kind in PASSIVE or (element.enabled and element.phases):
            _connect(engine, element)
    _measure_steps(engine, [element for element in elements if element.kind == "capacitor"])
    positive_sequence = bool(engine.Settings.CktModel())
    frequency, multiplier = engine.Solution.Frequency(), engine.Solution.LoadMult()
    return Survey(elements, bases, coordinates, volts, frequency, multiplier, positive_sequence)


def _settle(engine: Any) -> None:
    solution = engine.Solution
    solution.MaxIterations(max(solution.MaxIterations(), 100))
    solution.MaxControlIterations(max(solution.MaxControlIterations(), 100))
    asked = solution.Convergence()
    for tolerance in (min(asked, 1e-8), asked):
        solution.Convergence(tolerance)
        solution.Solve()
        if solution.Converged() and np.isfinite(engine.Circuit.AllBusVolts()).all():
            return
    raise Unsolved(f"its power flow does not converge in {solution.MaxIterations()} iterations")


def _buses(engine: Any) -> Iterator[str]:
    for index, name in enumerate(engine.Circuit.AllBusNames()):
        engine.Circuit.SetActiveBusi(index)
        yield name.lower()


def _as_solved(engine: Any, name: str) -> Element:
    engine.Circuit.SetActiveElement(name)
    active, kind = engine.CktElement, name.partition(".")[0]
    properties = {key: engine.Properties.Value(key).lower() for key in _PROPERTIES.get(kind, "").split()}
    element = Element(name, active.Enabled(), properties)
    if kind in _UNCONNECTED.split():
        return element
    element.phases = active.NumPhases()
    terminals = range(1, active.NumTerminals() + 1)
    element.opened = [any(active.IsOpen(end, phase + 1) for end in terminals) for phase in range(element.phases)]
    if element.enabled and kind not in PASSIVE:
        element.power = 1e3 * complex(*active.TotalPowers()[:2])
    if "kvs" in properties:
        for winding in terminals:
            engine.Text.Command(f'edit "{name}" wdg={winding}')
            keys = _OF_EACH_WINDING if kind == "transformer" else _OF_EACH_WINDING[:-1]
            element.windings.append({key: float(engine.Properties.Value(key)) for key in keys})
    if kind == "capacitor":
        engine.Capacitors.Name(name.partition(".")[2])
        element.steps = [(element.admittance, bool(state)) for state in engine.Capacitors.States()]
    return element


def _close(engine: Any, element: Element) -> None:
    engine.Circuit.SetActiveElement(element.id)
    engine.CktElement.Enabled(True)
    for terminal in range(engine.CktElement.NumTerminals()):
        engine.CktElement.Close(terminal + 1, 0)


def _connect(engine: Any, element: Element) -> None:
    engine.Circuit.SetActiveElement(element.id)
    buses = [name.partition(".")[0].lower() for name in engine.CktElement.BusNames()]
    numbers = np.reshape(engine.CktElement.NodeOrder(), (len(buses), -1)).tolist()
    element.terminals = [[(bus, number) for number in row] for bus, row in zip(buses, numbers, strict=True)]
    if element.kind in PASSIVE or element.kind == "vsource":
        element.admittance = _admittance(engine, element)


def _measure_steps(engine: Any, capacitors: list[Element]) -> None:
    for step in range(max((len(capacitor.steps) for capacitor in capacitors), default=0)):
        having = [capacitor for capacitor in capacitors if step < len(capacitor.steps)]
        for capacitor in having:
            states = [int(other == step) for other in range(len(capacitor.steps))]
            engine.Text.Command(f'edit "{capacitor.id}" states={states}')
        engine.Solution.BuildYMatrix(2, True)
        for capacitor in having:
            capacitor.steps[step] = (_admittance(engine, capacitor), capacitor.steps[step][1])


def _admittance(engine: Any, element: Element) -> ComplexArray:
    engine.Circuit.SetActiveElement(element.id)
    return np.asarray(engine.CktElement.YPrim(), float).view(complex).reshape(len(element.nodes), -1)
