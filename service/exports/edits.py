"""A script of edits to the OpenDSS model that a feeder was read from: the corrected impedances, and the states."""

import re
from collections.abc import Iterator
from math import tau

import numpy as np

from estimator.arrays import ComplexArray, RealArray
from estimator.network import Capacitor, Line, Transformer
from estimator.network.primitives import primitive
from service.errors import Conflict
from service.exports.corrections import corrections, matrix
from service.exports.names import inert
from service.feeder.definition import FeederDefinition
from service.feeder.origin import OpenDssOrigin
from service.feeder.replies import Reply
from service.feeder.units import Bases

# Between double quotes, OpenDSS reads anything else as part of the name.
_ELEMENT = re.compile(r'(line|reactor|capacitor|transformer|autotrans)\.[^"]+')
_BARE = re.compile(r"[\w.-]+", re.ASCII)


def write(feeder_id: str, definition: FeederDefinition, origin: OpenDssOrigin, topology: Reply) -> str:
    if not topology["samples"]:
        raise Conflict("not_identified", "the feeder has no samples yet, so there is nothing to correct")
    edits = _Edits(definition, origin, topology)
    parts = {
        "Impedances": list(edits.impedances()) or ["! The samples refute no record."],
        "Switches": list(edits.switches()),
        "Taps and capacitors": list(edits.equipment()),
    }
    lines = [
        f"! Edits to {inert(origin.master)}, learnt by ybus from {topology['samples']} samples of {inert(feeder_id)}.",
        f"! Status {topology['status']}. Redirect this file after the master file. The loads stay as they are there.",
        *(line for title, commands in parts.items() if commands for line in ("", f"! {title}", *commands)),
        "",
        "! The controls would move the taps and capacitors from where they were seen.",
        "Set ControlMode=Off MaxIterations=100",
        "Solve",
    ]
    return "\n".join([*lines, ""])


class _Edits:
    def __init__(self, definition: FeederDefinition, origin: OpenDssOrigin, topology: Reply) -> None:
        self._network, self._origin, self._topology = definition.network(), origin, topology
        self._bases: Bases | None = definition.bases
        self._hertz = definition.frequency_hz or 60.0

    def impedances(self) -> Iterator[str]:
        found = corrections(self._network, self._topology)
        replies = {line["id"]: line for line in self._topology["lines"]}
        for name, z in (found.measured | found.shared).items():
            element = self._network.elements[name]
            if isinstance(element, Transformer):
                yield from _edit(name, self._transformer(element, z), "has a wrong impedance")
            elif isinstance(element, Line):
                remark = "a share of its section's error" if name in found.shared else "measured"
                settings = self._line(name, element, z, replies[name]["charging"])
                yield from _edit(name, settings and f"{settings} ! {remark}", "has a wrong impedance")
        for section in found.unplaced:
            ends = " to ".join(inert(section["buses"][end]) for end in (0, -1))
            yield f"! Not edited: the section from {ends} has a wrong impedance, which no line can be given."

    def switches(self) -> Iterator[str]:
        for line in self._topology["lines"]:
            name, element = line["id"], self._network.elements[line["id"]]
            recorded = element.normal if isinstance(element, Line | Transformer) else None
            if line["state"] == "unknown":
                yield f"! Not edited: the state of {inert(name)} is unknown."
            elif line["state"] == "open" and recorded != "open":
                yield from _command("Open", name, "1", "is open")
            elif line["state"] == "closed" and recorded == "open":
                yield from _closed(name, terminals=2)

    def equipment(self) -> Iterator[str]:
        for state in self._topology["equipment"]:
            name, position, element = state["id"], state["position"], self._network.elements[state["id"]]
            remark = "" if state["position_std"] is not None else " ! not measured"
            if isinstance(element, Transformer) and element.tap:
                winding = next(number for number, each in enumerate(element.windings, 1) if each.tap)
                turns = (self._origin.taps or {}).get(name, 1) * (1 + element.tap.step * position)
                yield from _edit(name, f"wdg={winding} tap={turns:.10g}{remark}", f"is at position {position}")
            elif isinstance(element, Capacitor):
                order = (self._origin.steps or {}).get(name, range(len(element.steps)))
                states = " ".join(str(int(step in order[:position])) for step in range(len(order)))
                if position and not element.on:
                    yield from _closed(name, terminals=2 if self._has_two_terminals(element) else 1)
                yield from _edit(name, f"states=[{states}]{remark}", f"has {position} steps on")

    def _has_two_terminals(self, capacitor: Capacitor) -> bool:
        return any(set(coil) & set("ns") for coil in self._network.coils(capacitor.bus, capacitor.coils))

    def _line(self, name: str, line: Line, z: ComplexArray, charging: Reply | None) -> str | None:
        """None for what a matrix over its phases cannot describe: a neutral wire, or a series capacitor."""
        phases, kind = self._network.line_phases(line), name.partition(".")[0]
        order = (self._origin.conductors or {}).get(name, "".join(sorted(phases)))
        if not self._bases or not phases or sorted(order) != sorted(phases) or kind not in ("line", "reactor"):
            return None
        places = np.ix_(*[[phases.index(phase) for phase in order]] * 2)
        ohms = z[places] * self._bases.ohms(line.from_bus)
        settings = f"basefreq={self._hertz:g} rmatrix={_triangle(ohms.real)} xmatrix={_triangle(ohms.imag)}"
        if kind == "reactor":
            return f"{settings} parallel=no"
        shunt = matrix(charging, "g", "b") if charging else np.asarray(line.charging or 0, complex)
        shunt = shunt if shunt.size > 1 else shunt.item() * np.eye(len(z))
        nanofarads = 1e9 * shunt.imag[places] / (self._bases.ohms(line.from_bus) * tau * self._hertz)
        return f"{settings} cmatrix={_triangle(nanofarads)} units=none length=1"

    def _transformer(self, transformer: Transformer, z: ComplexArray) -> str | None:
        kind, (first, second, *more) = transformer.id.partition(".")[0], transformer.windings
        recorded = primitive(self._network, transformer).impedance
        if more or kind not in ("transformer", "autotrans") or z.shape != recorded.shape:
            return None
        own = z.trace() / recorded.trace() * complex(first.r + second.r, transformer.x[0])
        share = first.r / (first.r + second.r) if first.r + second.r else 0.5
        resistances = f"[{100 * own.real * share:.6g} {100 * own.real * (1 - share):.6g}]"
        return f"%rs={resistances} {'xhl' if kind == 'transformer' else 'xhx'}={100 * own.imag:.6g} ! measured"


def _closed(name: str, terminals: int) -> Iterator[str]:
    """The model may have disabled it, or opened either end."""
    yield from _command("Enable", name, "", "is in service")
    for terminal in range(1, terminals + 1) if _is_element(name) else ():
        yield from _command("Close", name, str(terminal), "")


def _edit(name: str, settings: str | None, finding: str) -> Iterator[str]:
    return _command("Edit", name, settings, finding)


def _command(verb: str, name: str, settings: str | None, finding: str) -> Iterator[str]:
    """Where it cannot be written, a comment gives the `finding`."""
    if settings is None or not _is_element(name):
        yield f"! Not edited: {inert(name)} {finding}."
    else:
        subject = name if _BARE.fullmatch(name) else f'"{name}"'
        yield f"{verb} {subject} {settings}".rstrip()


def _is_element(name: str) -> bool:
    return bool(_ELEMENT.fullmatch(name)) and name.isprintable() and not name.endswith(".*")


def _triangle(values: RealArray) -> str:
    rows = (" ".join(f"{value + 0.0:.6g}" for value in row[: index + 1]) for index, row in enumerate(values))
    return f"[{' | '.join(rows)}]"
