"""An OpenDSS script. A balanced bus becomes three equal, uncoupled phases."""

import re
from collections import Counter
from collections.abc import Iterator
from math import sqrt

import numpy as np

from estimator.arrays import ComplexArray, RealArray
from service.exports.model import Branch, Model
from service.exports.names import inert

_NODE = {"a": 1, "b": 2, "c": 3}
_DEGREES = {"a": 0, "b": -120, "c": 120}
# The slack is an ideal source, which OpenDSS can only approach: this is its reactance, per unit.
_SOURCE_REACTANCE = 1e-7


def write(model: Model) -> str:
    script = _Script(model)
    levels = " ".join(map(repr, sorted(set(model.bases.kv.values()), reverse=True)))
    lines = [
        *(f"! {note}" for note in model.notes),
        *(f"! Bus {name} stands for: {inert(bus)}" for bus, name in script.names.items() if name != bus),
        "",
        "Clear",
        *script.source(),
        "",
        *(line for number, branch in enumerate(model.branches, 1) for line in script.branch(number, branch)),
        *(line for bus in model.buses if bus.id in model.shunts for line in script.shunt(bus.id, bus.phases or "")),
        "",
        f"Set VoltageBases=[{levels}]",
        "CalcVoltageBases",
    ]
    return "\n".join([*lines, ""])


class _Script:
    def __init__(self, model: Model) -> None:
        self._model, self._bases = model, model.bases
        # OpenDSS ignores case. A name that we make up starts with "_", and one that we keep does not.
        uses = Counter(bus.id.lower() for bus in model.buses)
        self.names = {
            bus.id: bus.id
            if re.fullmatch(r"[A-Za-z0-9][\w-]*", bus.id, re.ASCII) and uses[bus.id.lower()] == 1
            else f"_bus{number}"
            for number, bus in enumerate(model.buses, 1)
        }

    def source(self) -> Iterator[str]:
        slack, circuit = self._model.slack, f"Circuit.{self._model.name}"
        x, kv = _SOURCE_REACTANCE * self._bases.ohms(slack.id), self._bases.kv[slack.id]
        stiff = f"pu=1 r1=0 x1={x!r} r0=0 x0={x!r}"
        if slack.phases is None or len(slack.phases) == 3:
            yield f"New {circuit} phases=3 bus1={self.names[slack.id]} basekv={kv!r} {stiff}"
            return
        for index, phase in enumerate(slack.phases):
            place = f"bus1={_terminal(self.names[slack.id], phase)} basekv={kv / sqrt(3)!r} angle={_DEGREES[phase]}"
            yield f"New {f'Vsource.{phase}' if index else circuit} phases=1 {place} {stiff}"

    def branch(self, number: int, branch: Branch) -> Iterator[str]:
        start, end, z = self.names[branch.from_bus], self.names[branch.to_bus], branch.z
        name, service = f"{number}_{start}_{end}", "" if branch.in_service else " enabled=no"
        if self._bases.kv[branch.from_bus] != self._bases.kv[branch.to_bus]:
            if z.size == 1 and z.item().imag > 0:
                yield from (line + service for line in self._transformers(name, branch, start, z.item()))
                return
            # A transformer cannot couple its phases, so it takes a little of the reactance and a line takes the rest.
            leakage, end = 0.1j * float(np.linalg.svd(z, compute_uv=False)[-1]), f"_winding{number}"
            yield from (line + service for line in self._transformers(name, branch, end, leakage))
            z = z - leakage * np.eye(len(z))
        ends = f"bus1={_terminal(start, branch.phases)} bus2={_terminal(end, branch.phases)}"
        rating = f" normamps={branch.i_max * self._bases.amps(branch.from_bus)!r}" if branch.i_max else ""
        impedance = _impedance(z * self._bases.ohms(branch.from_bus), branch.phases)
        size = len(branch.phases) or 3
        yield f"New Line.{name} phases={size} {ends} {impedance} length=1 units=none{rating}{service}"

    def shunt(self, bus: str, phases: str) -> Iterator[str]:
        """A symmetric matrix is an admittance from each phase to earth, and one between each pair of phases."""
        y, name = self._model.shunts[bus] / self._bases.ohms(bus), self.names[bus]
        if not phases:
            yield from _admittance(name, f"phases=3 bus1={name}", y.item(), self._bases.kv[bus])
        for row, phase in enumerate(phases):
            place, kv = f"phases=1 bus1={_terminal(name, phase)}", self._bases.kv[bus]
            yield from _admittance(f"{name}_{phase}", place, complex(y[row].sum()), kv / sqrt(3))
            for column, other in enumerate(phases[:row]):
                across = f"{place} bus2={_terminal(name, other)}"
                yield from _admittance(f"{name}_{other}{phase}", across, complex(-y[row, column]), kv)

    def _transformers(self, name: str, branch: Branch, start: str, z: complex) -> Iterator[str]:
        """Earthed wye on both sides at the nominal ratio, from the `from` bus's voltage to the `to` bus."""
        for phase in branch.phases or [""]:
            kvs = [self._bases.kv[bus] / (sqrt(3) if phase else 1) for bus in (branch.from_bus, branch.to_bus)]
            kva = 1e3 * self._bases.megawatts
            buses = f"{_terminal(start, phase)} {_terminal(self.names[branch.to_bus], phase)}"
            yield (
                f"New Transformer.{name}{phase and '_' + phase} phases={1 if phase else 3} windings=2 buses=[{buses}] "
                f"conns=[wye wye] kvs=[{kvs[0]!r} {kvs[1]!r}] kvas=[{kva!r} {kva!r}] "
                f"%rs=[{50 * z.real!r} {50 * z.real!r}] xhl={100 * z.imag!r} ppm_antifloat=0"
            )


def _terminal(bus: str, phases: str) -> str:
    return bus + "".join(f".{_NODE[phase]}" for phase in phases)


def _impedance(ohms: ComplexArray, phases: str) -> str:
    if phases:
        return (
            f"rmatrix={_triangle(ohms.real)} xmatrix={_triangle(ohms.imag)} cmatrix={_triangle(np.zeros(ohms.shape))}"
        )
    r, x = ohms.item().real, ohms.item().imag
    return f"r1={r!r} x1={x!r} r0={r!r} x0={x!r} c1=0 c0=0"


def _triangle(matrix: RealArray) -> str:
    return "[" + " | ".join(" ".join(map(repr, row[: k + 1])) for k, row in enumerate(matrix.tolist())) + "]"


def _admittance(name: str, place: str, siemens: complex, kv: float) -> Iterator[str]:
    if siemens.real:
        yield f"New Reactor.g_{name} {place} r={1 / siemens.real!r} x=0"
    if siemens.imag > 0:
        yield f"New Capacitor.b_{name} {place} kv={kv!r} kvar={1e3 * kv**2 * siemens.imag!r}"
    elif siemens.imag < 0:
        yield f"New Reactor.b_{name} {place} r=0 x={-1 / siemens.imag!r}"
