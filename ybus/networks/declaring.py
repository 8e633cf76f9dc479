"""A file's feeder as a definition, with each of its elements as the component that it is.

`i_max` is a line's rating times `max_loading_percent`. An element that is live from one end only ends at an unmetered
junction, behind an open switch. A transformer that has only a vector group is a line with a `connection`. Voltage
limits are 0.95 and 1.05 where the file has none, or 0 and 2. A generator that is not `controllable` is `fixed`.
"""

import math
from collections import Counter
from dataclasses import asdict, replace
from typing import Any

from service.limits import MAX_NAME_LENGTH
from ybus.networks.draft import Branch, Draft, DraftBus, Identity, Shunt, Transformer, Winding

Entry = dict[str, Any]


def declare(draft: Draft, slack: DraftBus) -> Entry:
    """In SI, if the file gives every bus's voltage."""
    return _Declaration(draft, slack).document()


class _Declaration:
    def __init__(self, draft: Draft, slack: DraftBus) -> None:
        self._draft, self._slack = draft, slack
        self._si = all(bus.kv for bus in draft.buses)
        self._power = draft.base_mva if self._si else 1.0
        self._legs: dict[Transformer, list[Branch]] = {}
        self._lines = [branch for branch in draft.branches if _is_line(branch)]
        for branch in draft.branches:
            if branch.transformer and not _is_line(branch):
                self._legs.setdefault(branch.transformer, []).append(branch)
        elements: list[Branch | Transformer | Shunt] = [*self._lines, *self._legs, *draft.shunts]
        identities = [element.identity for element in elements]
        self._uses = Counter(text for each in identities for text in {each.name, each.key})
        self._uses.update(f"{line.start.name}-{line.end.name}" for line in self._lines)
        self._between = Counter(frozenset((line.start, line.end)) for line in self._lines)
        self._junctions: list[DraftBus] = []
        self._switches: list[Entry] = []

    def document(self) -> Entry:
        draft = self._draft
        lines = list(map(self._line, self._lines))
        transformers = [self._transformer(*each) for each in self._legs.items()]
        document: Entry = {"units": "si" if self._si else "pu", "base_mva": draft.base_mva}
        document |= {
            "base_kv": self._slack.kv if self._si else None,
            "frequency_hz": draft.frequency_hz,
            "z_max": self._impedance_bound(),
            "buses": [self._bus(bus) for bus in (*(bus for bus in draft.buses if bus.metered), *self._junctions)],
            # `ybus check` and the dashboard take the lines listed first for the feeder's tree, so the ties go last.
            "lines": sorted(lines + self._switches, key=lambda line: line["normal"] == "open"),
            "transformers": transformers,
            "capacitors": [self._capacitor(shunt) for shunt in draft.shunts if shunt.steps],
            "reactors": [self._reactor(shunt) for shunt in draft.shunts if shunt.y],
        }
        return _given(document)

    def _impedance_bound(self) -> float:
        """The default of one per unit depends on the file's base, and is often too lax to prove a tie open."""
        longest = max(abs(branch.z) * branch.ratio for branch in self._draft.branches)
        return float(10 ** math.ceil(math.log10(2 * longest))) if longest else 1.0

    def _id(self, identity: Identity, suffix: str = "") -> str:
        usable = self._uses[identity.name] == 1 and 0 < len(identity.name + suffix) <= MAX_NAME_LENGTH
        return (identity.name if usable else identity.key) + suffix

    def _bus(self, bus: DraftBus) -> Entry:
        entry: Entry = {"id": bus.name, "base_kv": bus.kv if self._si and bus.kv != self._slack.kv else None}
        if bus is self._slack:
            return _given(entry | {"kind": "slack"})
        if not bus.metered:
            return _given(entry | {"kind": "junction", "meter": "none"})
        der = bus.der
        entry["kind"] = "der" if der else "load" if bus.load or bus.injects else "junction"
        if consumed := (bus.load - (complex(der.p, der.q) if der else 0)) * self._power:
            entry["load"] = {"p": consumed.real, "q": consumed.imag}
        entry |= {"v_min": bus.v_min, "v_max": bus.v_max}
        if der:
            limits = {"q_min": der.q_min, "q_max": der.q_max}
            entry |= {"control": der.control} | {name: q * self._power for name, q in limits.items() if q is not None}
        return _given(entry)

    def _line(self, line: Branch) -> Entry:
        start, end = (self._terminal(line, bus) if line.stub else bus for bus in (line.start, line.end))
        named = line.identity.name or line.stub or self._between[frozenset((line.start, line.end))] > 1
        ohms = start.kv**2 / self._draft.base_mva if self._si else 1
        entry: Entry = {"id": self._id(line.identity) if named else None, "from": start.name, "to": end.name}
        entry |= {"switch": line.switch or not line.z or None, "connection": line.connection}
        if line.z:
            entry |= {"r": line.z.real * ohms, "x": line.z.imag * ohms}
        entry |= {"g": line.charging.real / ohms or None, "b": line.charging.imag / ohms or None}
        state = "closed" if line.closed or line.stub else "open"
        return _given(entry | {"i_max": self._amps(line.i_max, start), "normal": state})

    def _transformer(self, transformer: Transformer, branches: list[Branch]) -> Entry:
        windings, rating = transformer.windings, transformer.rating
        if len(windings) == 2:
            (branch,) = branches
            buses = [self._terminal(branch, winding.bus) if branch.stub else winding.bus for winding in windings]
            closed = branch.closed or bool(branch.stub)
        else:
            legs, closed = {leg.start: leg for leg in branches}, any(leg.closed for leg in branches)
            buses = [
                self._junction(transformer.identity, winding.bus)
                if winding.bus not in legs
                else self._terminal(legs[winding.bus], winding.bus)
                if closed
                else winding.bus
                for winding in windings
            ]
        x = [(a.z + b.z).imag * rating for k, a in enumerate(windings) for b in windings[k + 1 :]]
        entry = {"id": self._id(transformer.identity), "rating": rating * self._power, "x": x}
        entry |= {"i_max": self._amps(transformer.i_max, buses[0]), "normal": "closed" if closed else "open"}
        connected = (replace(winding, bus=bus) for winding, bus in zip(windings, buses, strict=True))
        return _given(entry | {"windings": [_winding(winding, rating) for winding in connected]})

    def _terminal(self, branch: Branch, bus: DraftBus) -> DraftBus:
        """An element that is open at this bus, but live from another, ends at a junction behind a switch."""
        if bus not in branch.open_at:
            return bus
        junction = self._junction(branch.identity, bus)
        ends = {"from": junction.name, "to": bus.name}
        self._switches.append({"id": f"switch of {junction.name}", **ends, "switch": True, "normal": "open"})
        return junction

    def _junction(self, identity: Identity, bus: DraftBus) -> DraftBus:
        self._junctions.append(DraftBus(f"{identity.key} at {bus.name[: MAX_NAME_LENGTH // 2]}", bus.kv, metered=False))
        return self._junctions[-1]

    def _capacitor(self, shunt: Shunt) -> Entry:
        steps = [step * self._power for step in shunt.steps]
        return {"id": self._id(shunt.identity), "bus": shunt.bus.name, "steps": steps, "on": shunt.on}

    def _reactor(self, shunt: Shunt) -> Entry:
        power = shunt.y.conjugate() * self._power
        name = self._id(shunt.identity, " (losses)" if shunt.steps else "")
        return _given({"id": name, "bus": shunt.bus.name, "p": power.real or None, "q": power.imag + 0.0})

    def _amps(self, current: float | None, bus: DraftBus) -> float | None:
        base = 1e3 * self._draft.base_mva / math.sqrt(3) / bus.kv if self._si else 1
        return current * base if current else None


def _is_line(branch: Branch) -> bool:
    """A transformer that only joins two voltage levels, at a vector group's shift, is declared as a line."""
    if (transformer := branch.transformer) is None:
        return True
    plain = len(transformer.windings) == 2 and not any(each.tap or each.no_load for each in transformer.windings)
    return plain and branch.ratio == 1 and bool(branch.connection or branch.shift_degrees % 360 == 0)


def _winding(winding: Winding, rating: float) -> Entry:
    tap, no_load = winding.tap, winding.no_load / rating
    ratio = round(winding.ratio / (1 + tap.step * tap.position if tap else 1), 12)
    values = {"r": winding.z.real * rating, "g": no_load.real, "b": no_load.imag}
    values["shift_deg"] = math.fmod(winding.lag_degrees, 360)
    entry = {"bus": winding.bus.name, "ratio": ratio if ratio != 1 else None}
    return _given(entry | {name: value or None for name, value in values.items()} | {"tap": tap and asdict(tap)})


def _given(entry: Entry) -> Entry:
    return {name: value for name, value in entry.items() if value is not None and value != []}
