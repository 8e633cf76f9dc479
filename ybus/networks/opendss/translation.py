"""A solved circuit as a feeder definition in SI, with a note on all that the definition cannot hold."""

from collections import Counter, defaultdict
from math import ceil, floor, isclose, log10
from pathlib import Path
from typing import Any

import numpy as np
from opendssdirect import DSSException

from ybus.networks.opendss import lines, shunts
from ybus.networks.opendss.child import ImportedFeeder
from ybus.networks.opendss.notes import Notes
from ybus.networks.opendss.script import cause_of, run_script
from ybus.networks.opendss.survey import PASSIVE, Element, Node, Survey, Unsolved, survey
from ybus.networks.opendss.transformers import neutral_tap, transformer
from ybus.networks.opendss.wiring import WOUND, Wiring, source_kv, winding_coils
from ybus.refusal import Refusal

_GENERATING = ("generator", "pvsystem", "storage")
_PROTECTING = ("swtcontrol", "fuse", "recloser", "relay")
_OBSERVING = ("monitor", "energymeter", "sensor")


def import_feeder(master: Path) -> ImportedFeeder:
    """In this process. `read_master` is the way to read a user's file."""
    notes = Notes()
    try:
        with run_script(master, notes) as engine:
            circuit = survey(engine)
    except Unsolved as cause:
        raise Refusal(f"{master}: the circuit does not solve: {cause}") from None
    except DSSException as error:
        raise Refusal(f"{master}: the circuit does not solve: {cause_of(error)}") from None
    sources = [source for source in circuit.of("vsource") if source.in_service]
    if not sources:
        raise Refusal(f"{master}: the circuit has no voltage source in service")
    if circuit.positive_sequence:
        raise Refusal(f"{master}: it is a positive-sequence equivalent; give the model in phases that it was made from")
    source = sources[0]
    translation, slack = _Translation(circuit, source, notes), source.nodes[0][0]
    if live := translation.live_neutral():
        raise Refusal(
            f"{master}: node {live[0]}.{live[1]} is a live conductor, but only nodes 1, 2 and 3 can be phases"
        )
    definition, kv = translation.definition(master.name), translation.wiring.kv[slack]
    if len(definition["buses"]) < 2:
        raise Refusal(f"{master}: no line or transformer leaves the source's bus, {slack}")
    voltage, ohms = source.number("pu") * source_kv(source) / kv, kv**2 / translation.base_mva
    return ImportedFeeder(
        definition, notes.sentences(), voltage, source.number("r1") / ohms, source.number("x1") / ohms
    )


class _Translation:
    def __init__(self, circuit: Survey, source: Element, notes: Notes) -> None:
        self.circuit, self.source, self.notes = circuit, source, notes
        self.wiring = Wiring(circuit, source)
        self.base_mva = _base_mva(circuit)
        self.listed: dict[str, list[dict[str, Any]]] = {
            name: [] for name in ("lines", "transformers", "capacitors", "reactors")
        }
        self.origin: dict[str, dict[str, Any]] = defaultdict(dict)
        self.injecting: dict[str, list[Element]] = defaultdict(list)
        self.regulating: dict[str, list[Element]] = defaultdict(list)
        for control in circuit.of("regcontrol"):
            self.regulating[control.properties["transformer"].rpartition(".")[2]].append(control)
        self.operated = {control.properties["switchedobj"] for control in circuit.of(*_PROTECTING)}

    def definition(self, master: str) -> dict[str, Any]:
        for element in self.circuit.elements:
            if element.terminals:
                self._add(element)
            else:
                self._note_unconnected(element)
        # Whoever walks the lines in order finds the feeder's tree before its ties.
        self.listed["lines"].sort(key=lambda line: line["normal"] == "open")
        kv = self.wiring.kv
        base_kv = Counter(kv.values()).most_common(1)[0][0]
        definition = {"units": "si", "base_mva": self.base_mva, "base_kv": base_kv}
        definition["frequency_hz"] = self.circuit.frequency
        definition["opendss"] = {"master": master, **self.origin}
        per_unit = [
            np.abs(np.array(line["r"]) + 1j * np.array(line["x"])).max() * self.base_mva / kv[line["from"]] ** 2
            for line in self.listed["lines"]
        ]
        if (z_max := ceil(2 * max(per_unit, default=0))) > 1:
            definition["z_max"] = z_max
        definition["buses"] = [self._bus(bus, base_kv) for bus in self.wiring.phases]
        return definition | {name: entries for name, entries in self.listed.items() if entries}

    def live_neutral(self) -> Node | None:
        """A node that would be taken as grounded, but has over half of its bus's voltage."""
        wiring = self.wiring
        neutrals = (node for node in self.circuit.volts if node[0] in wiring.kv and wiring.end(node) == "n")
        return next((node for node in neutrals if self.circuit.volts[node] > wiring.volts(node[0], "an") / 2), None)

    def _bus(self, bus: str, base_kv: float) -> dict[str, Any]:
        entry: dict[str, Any] = {"id": bus}
        injecting = self.injecting[bus]
        if bus == self.source.nodes[0][0]:
            entry["kind"] = "slack"
        elif any(element.kind in _GENERATING for element in injecting):
            entry |= {"kind": "der", "control": "fixed"}
        elif not injecting:
            entry["kind"] = "junction"
        entry["phases"] = self.wiring.phases[bus]
        if self.wiring.kv[bus] != base_kv:
            entry["base_kv"] = self.wiring.kv[bus]
        if injecting:
            entry["load"] = shunts.loads(bus, injecting, self.wiring, self.circuit.load_multiplier)
        if bus in self.circuit.coordinates:
            entry["x"], entry["y"] = self.circuit.coordinates[bus]
        return entry

    def _add(self, element: Element) -> None:
        wiring, notes = self.wiring, self.notes
        buses = wiring.buses(element)
        if not buses:
            notes.add(element.id, "has no phase conductor and is left out; every neutral is taken as solidly grounded")
            return
        if not all(bus in wiring.kv for bus in buses[:3]):
            notes.add(element.id, "has no path to the source, even with every switch closed, and is left out")
            return
        if any(node[1] and wiring.end(node) == "n" for node in element.nodes):
            notes.add(element.id, "its neutral is taken as solidly grounded, so any voltage on that is a misfit")
        if element.in_service and any(element.opened):
            notes.add(element.id, "is open on some phases only, but is listed as closed on all, which will not fit")
        if not self._is_expressible(element):
            notes.add(
                element.id, "is wired in a way that a definition cannot hold, and is left out, so it will not fit"
            )
        elif element.kind in WOUND:
            controls = self.regulating[element.id.partition(".")[2]]
            self.listed["transformers"].append(entry := transformer(element, controls, wiring, self.base_mva, notes))
            if not isclose(neutral := neutral_tap(element, entry), 1):
                self.origin["taps"][element.id] = neutral
        elif element.kind not in PASSIVE:
            self._add_injection(element, buses[0])
        elif len(buses) == 1:
            self._add_shunt(element)
        elif lines.keeps_its_phases(element, wiring):
            self.listed["lines"].append(lines.line(element, wiring, element.id in self.operated))
            order = "".join(wiring.end(node) for node in element.terminals[0])
            if order != "".join(sorted(order)).replace("n", ""):
                self.origin["conductors"][element.id] = order
        else:
            self.listed["transformers"].append(lines.crossing(element, wiring, notes))

    def _is_expressible(self, element: Element) -> bool:
        wiring, terminals = self.wiring, element.terminals
        if element.kind in WOUND:
            coils = [
                coil for index in range(len(terminals[:3])) for coil in wiring.named(winding_coils(element, index))
            ]
            return terminals[0][0][0] != terminals[1][0][0] and all(
                len(set(c)) == 2 and set(c) & set("abc") for c in coils
            )
        if element.kind not in PASSIVE or len(wiring.buses(element)) == 1:
            return True
        return all(wiring.is_phase(start) == wiring.is_phase(end) for start, end in zip(*terminals, strict=True))

    def _add_shunt(self, element: Element) -> None:
        if element.kind == "capacitor":
            if bank := shunts.capacitor(element, self.wiring, self.notes):
                self.listed["capacitors"].append(bank)
                if (order := shunts.step_order(element)) != sorted(order):
                    self.origin["steps"][element.id] = order
        elif not element.in_service:
            self.notes.add(element.id, "is out of service and is left out, so switching it in will not fit")
        elif len(set(element.nodes)) == len(element.terminals[0]) and len(element.terminals) > 1:
            self.notes.add(element.id, "begins and ends at the same nodes, and is left out")
        else:
            self.listed["reactors"].append(shunts.reactor(element, self.wiring, self.notes))

    def _add_injection(self, element: Element, bus: str) -> None:
        if element is self.source:
            self.notes.add(element.id, "its impedance is left out, at no cost: the slack's voltage is free to vary")
            return
        if not element.in_service:
            self._note_unconnected(element)
            return
        self.injecting[bus].append(element)
        if element.kind in _GENERATING:
            self.notes.add(element.id, 'is a typical output at a DER whose "control" is "fixed", so it is not probed')
        elif element.kind != "load":
            self.notes.add(element.id, "is only a typical load at its first bus, with the power that it has as solved")
        elif shunts.is_off_its_rating(element, self.circuit.load_multiplier):
            self.notes.add(
                element.id, "is far from its rated power when solved, so the solved power is taken as typical"
            )
        elif element.number("model") != 1 or any(element.properties[shape] for shape in ("daily", "yearly", "duty")):
            self.notes.add(element.id, "only the rated power is kept, as a typical load, and not how it varies")

    def _note_unconnected(self, element: Element) -> None:
        if element.kind == "regcontrol":
            return
        if element.kind in _OBSERVING:
            effect = 'only observes, and is left out; list the real PMUs under "meters"'
        elif element.kind in _PROTECTING:
            effect = "its line is a switch, whose operations are learnt from the samples and not from these settings"
        elif element.phases:
            effect = 'is out of service and is left out; if it runs, its bus must not be a "junction"'
        else:
            effect = "its settings are left out, so what it does is learnt from the samples and is not foreseen"
        self.notes.add(element.id, effect)


def _base_mva(circuit: Survey) -> float:
    """The least of 1, 2 and 5 times a power of ten that covers the load."""
    injecting = [element for element in circuit.of("load", *_GENERATING) if element.in_service]
    total = sum(abs(shunts.typical_power(element, circuit.load_multiplier)) for element in injecting) or 1
    decade = 10.0 ** floor(log10(total))
    return next(multiple * decade for multiple in (1, 2, 5, 10) if multiple * decade >= total)
