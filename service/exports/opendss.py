"""An OpenDSS script. A balanced bus becomes three equal, uncoupled phases.

A line is a `Line` of length 1, or a wye-wye `Transformer` between voltage levels. A transformer is a single-phase
`Transformer` for each coil: its windings behave at the terminals as its vector group does, but may be of another kind,
and a `Line` beside it carries any coupling. Shunts and charging are `Capacitor`s and `Reactor`s. An earthed zigzag
other than `Yzn` is refused, as is a shift that is no multiple of 30°.
"""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import count
from math import sqrt

import numpy as np

from estimator.arrays import ComplexArray, RealArray
from estimator.network import Capacitor, Reactor
from estimator.network.components import Coils
from estimator.network.primitives import primitive
from estimator.network.windings import VectorGroup
from service.errors import Invalid
from service.exports.banks import Bank, Terminals, lagging_coils
from service.exports.equipment import Unit
from service.exports.model import Branch, Model
from service.exports.names import inert
from service.feeder.parsing import quoted

_NODE = {"a": 1, "b": 2, "c": 3}
_DEGREES = {"a": 0, "b": -120, "c": 120}
# The slack is an ideal source, which OpenDSS can only approach: this is its reactance, per unit.
_SOURCE_REACTANCE = 1e-7
_SWITCH_Z = 1e-7j
_USUAL_HERTZ = 60
_FIRST_STAR_NODE = 5


def write(model: Model) -> str:
    script = _Script(model)
    levels = " ".join(map(repr, sorted(set(model.bases.kv.values()), reverse=True)))
    lines = [
        *(f"! {note}" for note in model.notes),
        *(f"! Bus {name} stands for: {inert(bus)}" for bus, name in script.names.items() if name != bus),
        "",
        "Clear",
        f"Set DefaultBaseFrequency={model.hertz or _USUAL_HERTZ:g}",
        *script.source(),
        "",
        *(line for number, branch in enumerate(model.branches, 1) for line in script.branch(number, branch)),
        *(line for unit in model.units for line in script.unit(unit)),
        *(line for bank in model.network.capacitors for line in script.capacitor(bank)),
        *(line for reactor in model.network.reactors for line in script.reactor(reactor)),
        *(
            line
            for bus in model.buses
            if bus.id in model.shunts
            for line in script.shunt(script.names[bus.id], bus.id, bus.phases or "", model.shunts[bus.id])
        ),
        "",
        f"Set VoltageBases=[{levels}]",
        "CalcVoltageBases",
    ]
    return "\n".join([*lines, ""])


class _Script:
    def __init__(self, model: Model) -> None:
        self._model, self._bases = model, model.bases
        self._numbers, self._star_nodes = count(len(model.branches) + 1), Counter[str]()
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
        start, end = self.names[branch.from_bus], self.names[branch.to_bus]
        name = _name(number, branch.id) if branch.id else f"{number}_{start}_{end}"
        if branch.id:
            yield f"! Line {name} stands for: {inert(branch.id)}"
        if branch.group:
            elements = list(self._bank(name, branch, branch.group, f"_winding{number}"))
        elif self._bases.kv[branch.from_bus] == self._bases.kv[branch.to_bus]:
            elements = [self._line(name, branch, start, end, branch.z, branch.from_bus)]
        elif (leakage := _leakage(branch.z)) == branch.z[0, 0]:
            elements = list(self._transformers(name, branch, start, leakage))
        else:
            inner, rest = f"_winding{number}", branch.z - leakage * np.eye(len(branch.z))
            elements = list(self._transformers(name, branch, inner, leakage))
            elements.append(self._line(name, branch, start, inner, rest, branch.from_bus))
        # A line's cmatrix would depend on the frequency, which phasors do not tell.
        for side, bus in enumerate((branch.from_bus, branch.to_bus), 1):
            elements += self.shunt(f"_charging{number}_{side}", bus, branch.phases, branch.charging / 2)
        yield from (element + ("" if branch.in_service else " enabled=no") for element in elements)

    def unit(self, unit: Unit) -> Iterator[str]:
        """A single-phase transformer for each coil. Its no-load admittance is among the shunts."""
        transformer, windings = unit.transformer, unit.transformer.windings
        name = _name(next(self._numbers), transformer.id)
        yield f"! Transformer {name} stands for: {inert(transformer.id)}"
        lags = (winding.shift_deg - windings[0].shift_deg for winding in windings)
        coils = [self._coils(w.bus, w.coils, lag, transformer.id) for w, lag in zip(windings, lags, strict=True)]
        kva = 1e3 * transformer.rating * self._bases.megawatts / len(coils[0])
        values = [f"{key}={100 * x!r}" for key, x in zip(("xhl", "xht", "xlt"), transformer.x, strict=False)]
        values += [f"normhkva={unit.loading * kva!r} emerghkva={unit.loading * kva!r}"]
        floats = any(0 not in ends for own in coils for ends, _ in own)
        values += [f"ppm_antifloat={int(floats)}", *["enabled=no"] * (not unit.in_service)]
        for number, own in enumerate(zip(*coils, strict=True), 1):
            parts = [f"New Transformer.{name}_{number} phases=1 windings={len(windings)}"]
            for k, (winding, ((plus, minus), kv)) in enumerate(zip(windings, own, strict=True), 1):
                parts.append(f"wdg={k} bus={self.names[winding.bus]}.{plus}.{minus} kv={winding.ratio * kv!r}")
                parts.append(f"kva={kva!r} %r={100 * winding.r!r}")
                if tap := winding.tap:
                    low, high = sorted(1 + tap.step * end for end in (tap.lowest, tap.highest))
                    parts.append(f"mintap={low!r} maxtap={high!r} numtaps={tap.highest - tap.lowest}")
                    parts.append(f"tap={1 + tap.step * unit.position!r}")
            yield " ".join([*parts, *values])

    def capacitor(self, bank: Capacitor) -> Iterator[str]:
        name, coils = _name(next(self._numbers), bank.id), self._coils(bank.bus, bank.coils, 0, bank.id)
        yield f"! Capacitor {name} stands for: {inert(bank.id)}"
        for step, power in enumerate(bank.steps, 1):
            kvar, on = 1e3 * power * self._bases.megawatts / len(coils), int(step <= self._model.positions[bank.id])
            for number, ((plus, minus), kv) in enumerate(coils, 1):
                place = f"phases=1 bus1={self.names[bank.bus]}.{plus} bus2={self.names[bank.bus]}.{minus}"
                yield f"New Capacitor.{name}_{step}_{number} {place} kv={kv!r} kvar={kvar!r} states=[{on}]"

    def reactor(self, reactor: Reactor) -> Iterator[str]:
        network, name = self._model.network, _name(next(self._numbers), reactor.id)
        yield f"! Shunt {name} stands for: {inert(reactor.id)}"
        yield from self.shunt(name, reactor.bus, network.bus(reactor.bus).phases, primitive(network, reactor).shunt)

    def _coils(self, bus: str, coils: Coils, lag: float, owner: str) -> list[tuple[Terminals, float]]:
        """Each coil's nodes, and its nominal kV."""
        if self._model.balanced:
            if (terminals := lagging_coils(lag)) is None:
                detail = f"OpenDSS has no winding that lags by {lag:g}°, which transformer {quoted(owner)} needs"
                raise Invalid("format_cannot_hold", f"{detail}; use format=pandapower or format=matpower")
            return [(ends, self._bases.kv[bus] / (sqrt(3) if 0 in ends else 1)) for ends in terminals]
        named, nodes = self._model.network.coils(bus, coils), _NODE | {"n": 0}
        nodes["s"] = _FIRST_STAR_NODE + self._star_nodes[bus]
        self._star_nodes[bus] += any("s" in coil for coil in named)
        kvs = (self._bases.kv[bus] / (1 if set(coil) <= _NODE.keys() else sqrt(3)) for coil in named)
        return [((nodes[coil[0]], nodes[coil[1]]), kv) for coil, kv in zip(named, kvs, strict=True)]

    def shunt(self, name: str, bus: str, phases: str, per_unit: ComplexArray) -> Iterator[str]:
        """A symmetric matrix is an admittance from each phase to earth, and one between each pair of phases."""
        y, node, kv = per_unit / self._bases.ohms(bus), self.names[bus], self._bases.kv[bus]
        if not phases:
            yield from _admittance(name, f"phases=3 bus1={node}", y.item(), kv)
        for row, phase in enumerate(phases):
            place = f"phases=1 bus1={_terminal(node, phase)}"
            yield from _admittance(f"{name}_{phase}", place, complex(y[row].sum()), kv / sqrt(3))
            for column, other in enumerate(phases[:row]):
                across = f"{place} bus2={_terminal(node, other)}"
                yield from _admittance(f"{name}_{other}{phase}", across, complex(-y[row, column]), kv)

    def _line(self, name: str, branch: Branch, start: str, end: str, z: ComplexArray, level: str) -> str:
        """`level` is the bus at whose voltage it is."""
        ends = f"bus1={_terminal(start, branch.phases)} bus2={_terminal(end, branch.phases)}"
        # To OpenDSS, 0 A is no rating. Left out, it would be 400 A.
        amps, switch = (branch.i_max or 0) * self._bases.amps(level), "" if z.any() else " switch=yes"
        ohms = (z if z.any() else _SWITCH_Z * np.eye(len(z))) * self._bases.ohms(level)
        values = f"{_impedance(ohms, branch.phases)} length=1 units=none normamps={amps!r} emergamps={amps!r}"
        return f"New Line.{name} phases={len(branch.phases) or 3} {ends}{switch} {values}"

    def _bank(self, name: str, branch: Branch, group: VectorGroup, inner: str) -> Iterator[str]:
        if (bank := Bank.like(group)) is None:
            detail = f"OpenDSS has no zigzag winding, which line {quoted(branch.name)} needs; use the admittance matrix"
            raise Invalid("format_cannot_hold", detail)
        buses, leakage = (branch.from_bus, branch.to_bus), _leakage(branch.z)
        ends = [self.names[bus] for bus in buses]
        if leakage != branch.z[0, 0]:
            # The impedance's phases are those of an earthed winding.
            side = int(bank.second == "earthed" or bank.first != "earthed")
            yield self._line(name, branch, ends[side], inner, branch.z - leakage * np.eye(len(branch.z)), buses[side])
            ends[side] = inner
        windings = (bank.first, bank.second)
        kvs = [
            self._bases.kv[bus] / (1 if kind == "delta" else sqrt(3)) for bus, kind in zip(buses, windings, strict=True)
        ]
        # A side with no earth needs OpenDSS's own tiny admittance to earth, or its voltages are not determined.
        antifloat = 0 if bank.second == "earthed" else 1
        for unit, coils in enumerate(bank.units, 1):
            terminals = [f"{end}.{plus}.{minus}" for end, (plus, minus) in zip(ends, coils, strict=True)]
            yield _transformer(
                f"{name}_{unit}", 1, terminals, kvs, 1e3 * self._bases.mva / 3, leakage, branch, antifloat
            )

    def _transformers(self, name: str, branch: Branch, start: str, z: complex) -> Iterator[str]:
        """Earthed wye on both sides at the nominal ratio, from the `from` bus's voltage to the `to` bus."""
        for phase in branch.phases or [""]:
            kvs = [self._bases.kv[bus] / (sqrt(3) if phase else 1) for bus in (branch.from_bus, branch.to_bus)]
            terminals = [_terminal(start, phase), _terminal(self.names[branch.to_bus], phase)]
            unit = name + (phase and "_" + phase)
            yield _transformer(
                unit, 1 if phase else 3, terminals, kvs, 1e3 * self._bases.megawatts, z, branch, antifloat=0
            )


def _leakage(z: ComplexArray) -> complex:
    """A transformer cannot couple its phases. It then takes a little of the reactance, and a line takes the rest."""
    if z.size == 1 and z.item().imag > 0:
        return complex(z.item())
    return 0.1j * float(np.linalg.svd(z, compute_uv=False)[-1])


def _transformer(
    name: str,
    phases: int,
    terminals: list[str],
    kvs: list[float],
    base_kva: float,
    z: complex,
    branch: Branch,
    antifloat: int,
) -> str:
    """With no `i_max`, its rating is the feeder's base."""
    kva, z = base_kva * (branch.i_max or 1), z * (branch.i_max or 1)
    return (
        f"New Transformer.{name} phases={phases} windings=2 buses=[{' '.join(terminals)}] "
        f"conns=[wye wye] kvs=[{kvs[0]!r} {kvs[1]!r}] kvas=[{kva!r} {kva!r}] "
        f"%rs=[{50 * z.real!r} {50 * z.real!r}] xhl={100 * z.imag!r} ppm_antifloat={antifloat} "
        f"normhkva={kva!r} emerghkva={kva!r}"
    )


def _name(number: int, element_id: str) -> str:
    """The number keeps apart names that differ only in what OpenDSS ignores or cannot hold."""
    return f"{number}_{re.sub(r'[^A-Za-z0-9-]', '_', element_id)}"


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
