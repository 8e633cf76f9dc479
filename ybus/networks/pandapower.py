"""pandapower networks, from the JSON that `pandapower.to_json` writes."""

import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from simulator import Der
from ybus.networks.draft import Branch, Draft, DraftBus, NetworkFileError
from ybus.networks.frames import Element, unpack
from ybus.networks.transformers import three_winding, two_winding
from ybus.textfiles import read_json
from ybus.textfiles.decoding import quoted

# A year of profiles, as SimBench stores them, is most of such a file.
MAX_FILE_CHARACTERS = 2**29
_NOT_ELECTRICAL = {"measurement", "poly_cost", "pwl_cost", "group", "characteristic", "loadcases", "substation"}
_SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}
# pandapower's power flow splits a switch's impedance with r / x = 2.
_SWITCH_ANGLE = (2 + 1j) / math.sqrt(5)
# Converted cases say "no limit" with ratings such as 99999 kA and 1e9 Mvar.
_NO_RATING_KA, _NO_RATING_MVAR = 1e3, 1e6


def read_pandapower(path: Path) -> Draft:
    return _Reader(*unpack(read_json(path, allow_nan=True, longest=MAX_FILE_CHARACTERS))).read()


class _Reader:
    def __init__(self, settings: Element, tables: dict[str, list[Element]]) -> None:
        if "sn_kva" in settings.fields:
            raise NetworkFileError("it is from pandapower 1; load it in a newer pandapower and save it again")
        self._draft = Draft(settings.positive("sn_mva", 1), settings.positive("f_hz", 50))
        self._unread = tables
        self._buses: dict[int | str, DraftBus | None] = {}
        self._open_ends: dict[tuple[str, int | str], list[DraftBus | None]] = {}

    def read(self) -> Draft:
        self._read_buses()
        self._read_switches()
        self._read_lines()
        self._read_transformers()
        self._read_sources()
        self._read_loads()
        for table, elements in self._unread.items():
            for element in elements if table not in _NOT_ELECTRICAL else ():
                self._draft.note("not modelled; any bus that they feed is declared as a load", element.label)
                for field in ("bus", "from_bus", "to_bus"):
                    if isinstance(element.fields.get(field), int | float | str) and (
                        bus := self._buses.get(element.reference(field))
                    ):
                        bus.injects = True
        return self._draft

    def _table(self, name: str) -> list[Element]:
        return self._unread.pop(name, [])

    def _bus(self, element: Element, field: str) -> DraftBus | None:
        """The element's bus, or None if that is out of service."""
        if (index := element.reference(field)) not in self._buses:
            raise NetworkFileError(f"{element.label}: its {field} is {index}, which the bus table lacks")
        return self._buses[index]

    def _between(self, table: str, *fields: str) -> Iterator[tuple[Element, list[DraftBus]]]:
        for element in self._table(table):
            buses = [bus for field in fields if (bus := self._bus(element, field))]
            if len(buses) == len(fields):
                yield element, buses
            else:
                self._draft.note("left out, since a bus of theirs is out of service", element.label)

    def _attached(self, table: str, *, injects: bool = True) -> Iterator[tuple[Element, DraftBus]]:
        for element, (bus,) in self._between(table, "bus"):
            bus.injects |= injects
            if element.in_service:
                yield element, bus

    def _read_buses(self) -> None:
        elements = self._table("bus")
        names = [element.name or str(element.index) for element in elements]
        uses = Counter(names)
        for element, name in zip(elements, names, strict=True):
            bus = DraftBus(name if uses[name] == 1 else f"{name} ({element.index})", element.positive("vn_kv"))
            bus.v_min = element.number("min_vm_pu", min(bus.v_min, element.number("max_vm_pu", 1)))
            bus.v_max = element.number("max_vm_pu", max(bus.v_max, bus.v_min))
            self._buses[element.index] = bus if element.in_service else None
            if element.in_service:
                self._draft.buses.append(bus)
            else:
                self._draft.note("buses out of service are left out", quoted(bus.name))

    def _read_switches(self) -> None:
        switches = self._table("switch")
        self._unread["switch"] = [switch for switch in switches if switch.fields.get("et") == "b"]
        for switch, (start, end) in self._between("switch", "bus", "element"):
            z = switch.number("z_ohm", 0) * _SWITCH_ANGLE * self._draft.base_mva / start.kv**2
            self._draft.branches.append(Branch(switch.label, start, end, z, switch.flag("closed", True)))
        for switch in switches:
            kind = str(switch.fields.get("et"))
            if kind != "b" and kind not in _SWITCHED_TABLES:
                raise NetworkFileError(f"{switch.label}: et is {quoted(kind)}, but must be b, l, t or t3")
            if kind != "b" and not switch.flag("closed", True):
                key = _SWITCHED_TABLES[kind], switch.reference("element")
                self._open_ends.setdefault(key, []).append(self._bus(switch, "bus"))

    def _add(self, element: Element, branch: Branch) -> None:
        open_ends = self._open_ends.get((element.table, element.index), [])
        connected = [bus for bus in (branch.start, branch.end) if bus not in open_ends and element.in_service]
        branch.closed = len(connected) == 2
        if len(connected) == 1 and branch.charging:
            # Open at one end only, it still draws its charging current through the other.
            half = branch.charging / 2
            ratio = branch.ratio if connected[0] is branch.start else 1
            connected[0].shunt += (half + half / (1 + branch.z * half)) / ratio**2
        self._draft.branches.append(branch)

    def _read_lines(self) -> None:
        base_mva, omega = self._draft.base_mva, 2 * math.pi * self._draft.frequency_hz
        for line, (start, end) in self._between("line", "from_bus", "to_bus"):
            km, parallel, ohms = line.number("length_km"), line.positive("parallel", 1), start.kv**2 / base_mva
            z = complex(line.number("r_ohm_per_km"), line.number("x_ohm_per_km")) * km / parallel / ohms
            y = complex(line.number("g_us_per_km", 0) * 1e-6, omega * line.number("c_nf_per_km", 0) * 1e-9)
            branch = Branch(line.label, start, end, z, charging=y * km * parallel * ohms)
            if 0 < (ka := line.number("max_i_ka", 0)) < _NO_RATING_KA:
                branch.i_max = ka * line.number("df", 1) * parallel * math.sqrt(3) * start.kv / base_mva
            self._add(line, branch)
        for element, (start, end) in self._between("impedance", "from_bus", "to_bus"):
            scale = base_mva / element.positive("sn_mva")
            forward, back = (complex(element.number(f"r{k}_pu"), element.number(f"x{k}_pu")) for k in ("ft", "tf"))
            if forward != back:
                self._draft.note("Y must be symmetric, so these have their mean impedance both ways", element.label)
            self._add(element, Branch(element.label, start, end, (forward + back) / 2 * scale))
            for bus, k in ((start, "f"), (end, "t")) if element.in_service else ():
                bus.shunt += complex(element.number(f"g{k}_pu", 0), element.number(f"b{k}_pu", 0)) / scale

    def _read_transformers(self) -> None:
        for trafo, (high, low) in self._between("trafo", "hv_bus", "lv_bus"):
            self._add(trafo, two_winding(self._draft, trafo, high, low))
        for trafo, buses in self._between("trafo3w", "hv_bus", "mv_bus", "lv_bus"):
            star = DraftBus(f"star point of trafo3w {trafo.index}", buses[0].kv, 0.5, 1.5, metered=False)
            self._draft.buses.append(star)
            self._draft.note("three lines and an unmetered junction stand for", trafo.label)
            for branch in three_winding(self._draft, trafo, buses, star):
                self._add(trafo, branch)

    def _read_sources(self) -> None:
        for source, bus in self._attached("ext_grid"):
            self._draft.sources.append((bus, source.positive("vm_pu", 1)))
        for generator, bus in self._attached("gen"):
            if generator.flag("slack"):
                self._draft.sources.append((bus, generator.positive("vm_pu", 1)))
            else:
                bus.ders.append(self._der(generator, generator.positive("vm_pu", 1)))
        for generator, bus in self._attached("sgen"):
            if generator.flag("controllable"):
                bus.ders.append(self._der(generator, None))
            else:
                bus.load -= self._power(generator)

    def _read_loads(self) -> None:
        base_mva, note = self._draft.base_mva, self._draft.note
        for table in ("load", "storage"):
            for load, bus in self._attached(table):
                bus.load += self._power(load)
                if any(load.optional(field) for field in load.fields if str(field).startswith("const_")):
                    note("simulated at constant power, though they depend on the voltage", load.label)
        for table, sign in (("asymmetric_load", 1), ("asymmetric_sgen", -1)):
            for load, bus in self._attached(table):
                bus.load += sign * sum(self._power(load, f"_{phase}") for phase in "abc")
                note("the feeder is balanced, so these count with the sum of their phases", load.label)
        for motor, bus in self._attached("motor"):
            p = (
                motor.number("pn_mech_mw")
                * motor.number("loading_percent", 100)
                / motor.positive("efficiency_percent", 100)
            )
            p *= motor.number("scaling", 1) / base_mva
            bus.load += complex(p, p * math.tan(math.acos(min(motor.positive("cos_phi"), 1))))
        for table in ("ward", "xward"):
            for ward, bus in self._attached(table):
                bus.load += complex(ward.number("ps_mw"), ward.number("qs_mvar")) / base_mva
                bus.shunt += complex(ward.number("pz_mw"), -ward.number("qz_mvar")) / base_mva
                if table == "xward":
                    note("simulated without their internal voltage source", ward.label)
        for shunt, bus in self._attached("shunt", injects=False):
            scale = shunt.number("step", 1) * (bus.kv / shunt.positive("vn_kv", bus.kv)) ** 2 / base_mva
            bus.shunt += complex(shunt.number("p_mw", 0), -shunt.number("q_mvar")) * scale
            if shunt.flag("step_dependency_table"):
                note("step tables are not read, so every step has the nominal power", shunt.label)

    def _power(self, element: Element, phase: str = "") -> complex:
        power = complex(element.number(f"p{phase}_mw"), element.number(f"q{phase}_mvar", 0))
        return power * element.number("scaling", 1) / self._draft.base_mva

    def _der(self, generator: Element, voltage: float | None) -> Der:
        power = self._power(generator)
        q_min, q_max = (
            limit / self._draft.base_mva if limit is not None and abs(limit) < _NO_RATING_MVAR else None
            for limit in (generator.optional("min_q_mvar"), generator.optional("max_q_mvar"))
        )
        return Der(power.real, power.imag, voltage, q_min=q_min, q_max=q_max)
