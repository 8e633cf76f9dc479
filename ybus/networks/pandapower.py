"""pandapower networks, from the JSON that `pandapower.to_json` writes."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from simulator import Der
from ybus.networks.draft import Branch, Draft, DraftBus, NetworkFileError, Shunt
from ybus.networks.frames import Element, unpack
from ybus.networks.taps import changers, tabulated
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
_MOST_CAPACITOR_STEPS = 32


def read_pandapower(path: Path) -> Draft:
    return _Reader(*unpack(read_json(path, allow_nan=True, longest=MAX_FILE_CHARACTERS))).read()


class _Reader:
    def __init__(self, settings: Element, tables: dict[str, list[Element]]) -> None:
        if "sn_kva" in settings.fields:
            raise NetworkFileError("it is from pandapower 1; load it in a newer pandapower and save it again")
        self._hertz = settings.positive("f_hz", 50)
        self._draft = Draft(settings.positive("sn_mva", 1), self._hertz)
        versions = (str(settings.fields.get(name)) for name in ("version", "format_version"))
        self._before_version_3 = any(re.match(r"[12]\.", version) for version in versions)
        self._characteristics = {name: tables.pop(name) for name in list(tables) if name.endswith("_table")}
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
        self._read_shunts()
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
            bus.limit_voltage(element.optional("min_vm_pu"), element.optional("max_vm_pu"))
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
            closed, i_max = switch.flag("closed", True), self._current(switch.number("in_ka", 0), start)
            self._draft.branches.append(Branch(switch.identity, start, end, z, closed, switch=True, i_max=i_max))
        for switch in switches:
            kind = str(switch.fields.get("et"))
            if kind != "b" and kind not in _SWITCHED_TABLES:
                raise NetworkFileError(f"{switch.label}: et is {quoted(kind)}, but must be b, l, t or t3")
            if kind != "b" and not switch.flag("closed", True):
                key = _SWITCHED_TABLES[kind], switch.reference("element")
                self._open_ends.setdefault(key, []).append(self._bus(switch, "bus"))

    def _add(self, element: Element, branch: Branch) -> None:
        open_ends = self._open_ends.get((element.table, element.index), [])
        branch.in_service = element.in_service
        branch.open_at = tuple(bus for bus in (branch.start, branch.end) if bus in open_ends)
        self._draft.branches.append(branch)

    def _current(self, ka: float, bus: DraftBus) -> float | None:
        return ka * math.sqrt(3) * bus.kv / self._draft.base_mva if 0 < ka < _NO_RATING_KA else None

    def _read_lines(self) -> None:
        base_mva, omega = self._draft.base_mva, 2 * math.pi * self._hertz
        for line, (start, end) in self._between("line", "from_bus", "to_bus"):
            km, parallel, ohms = line.number("length_km"), line.positive("parallel", 1), start.kv**2 / base_mva
            z = complex(line.number("r_ohm_per_km"), line.number("x_ohm_per_km")) * km / parallel / ohms
            y = complex(line.number("g_us_per_km", 0) * 1e-6, omega * line.number("c_nf_per_km", 0) * 1e-9)
            branch = Branch(line.identity, start, end, z, charging=y * km * parallel * ohms)
            if rated := self._current(line.number("max_i_ka", 0), start):
                branch.i_max = rated * line.number("df", 1) * parallel * line.loading_allowed
            self._add(line, branch)
        for element, (start, end) in self._between("impedance", "from_bus", "to_bus"):
            scale = base_mva / element.positive("sn_mva")
            forward, back = (complex(element.number(f"r{k}_pu"), element.number(f"x{k}_pu")) for k in ("ft", "tf"))
            if forward != back:
                self._draft.note("Y must be symmetric, so these have their mean impedance both ways", element.label)
            self._add(element, Branch(element.identity, start, end, (forward + back) / 2 * scale, i_max=1 / scale))
            for bus, k in ((start, "f"), (end, "t")) if element.in_service else ():
                y = complex(element.number(f"g{k}_pu", 0), element.number(f"b{k}_pu", 0)) / scale
                identity = replace(element.identity, key=f"{element.identity.key}.{k}", name="")
                self._draft.shunts.append(Shunt(identity, bus, y))

    def _read_transformers(self) -> None:
        draft, table = self._draft, self._characteristics.get("trafo_characteristic_table", [])
        two, three = self._between("trafo", "hv_bus", "lv_bus"), self._between("trafo3w", "hv_bus", "mv_bus", "lv_bus")
        for nameplate, buses in (*two, *three):
            trafo = tabulated(nameplate, table)
            taps = changers(draft, trafo, before_version_3=self._before_version_3)
            if len(buses) == 2:
                self._add(trafo, two_winding(draft, trafo, buses, taps))
                continue
            star = DraftBus(f"star point of trafo3w {trafo.index}", buses[0].kv, metered=False)
            star.limit_voltage(0.5, 1.5)
            draft.buses.append(star)
            for branch in three_winding(draft, trafo, buses, star, taps):
                self._add(trafo, branch)

    def _read_sources(self) -> None:
        for source, bus in self._attached("ext_grid"):
            der = Der(v=source.positive("vm_pu", 1), control="voltage" if source.flag("controllable") else "fixed")
            self._draft.sources.append((bus, der))
        for generator, bus in self._attached("gen"):
            der = self._der(generator, generator.positive("vm_pu", 1))
            if generator.flag("controllable", True):
                bus.limit_voltage(generator.optional("min_vm_pu"), generator.optional("max_vm_pu"))
            else:
                der = replace(der, control="fixed")
            if generator.flag("slack"):
                self._draft.sources.append((bus, der))
            else:
                bus.ders.append(der)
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
                y = complex(ward.number("pz_mw"), -ward.number("qz_mvar")) / base_mva
                self._draft.shunts.append(Shunt(ward.identity, bus, y))
                if table == "xward":
                    note("left without their internal voltage source", ward.label)

    def _read_shunts(self) -> None:
        for shunt, (bus,) in self._between("shunt", "bus"):
            step = shunt.number("step", 1) if shunt.in_service else 0
            count = max(shunt.number("max_step", 1), step)
            scale = (bus.kv / shunt.positive("vn_kv", bus.kv)) ** 2 / self._draft.base_mva
            y = scale * self._shunt_admittance(shunt, step)
            countable = step % 1 == count % 1 == 0 and step >= 0 and count <= _MOST_CAPACITOR_STEPS
            positions = range(int(count) + 1) if countable else ()
            totals = [scale * self._shunt_admittance(shunt, k).imag for k in positions]
            steps = tuple(more - fewer for fewer, more in pairwise(totals))
            if steps and min(steps) > 0:
                self._draft.shunts.append(Shunt(shunt.identity, bus, y.real + 0j, steps, int(step)))
                continue
            self._draft.shunts.append(Shunt(shunt.identity, bus, y))
            if count > 1 or not step:
                self._draft.note(
                    "these shunts are fixed as they stand, so their switching cannot be named", shunt.label
                )

    def _shunt_admittance(self, shunt: Element, step: float) -> complex:
        """In MW and Mvar at its rated voltage."""
        if not step or not shunt.flag("step_dependency_table"):
            return complex(shunt.number("p_mw", 0), -shunt.number("q_mvar")) * step
        wanted = shunt.number("id_characteristic_table"), step
        for row in self._characteristics.get("shunt_characteristic_table", []):
            if (row.optional("id_characteristic"), row.optional("step")) == wanted:
                return complex(row.number("p_mw", 0), -row.number("q_mvar"))
        raise NetworkFileError(f"{shunt.label}: shunt_characteristic_table has no row for its step {step:g}")

    def _power(self, element: Element, phase: str = "") -> complex:
        power = complex(element.number(f"p{phase}_mw"), element.number(f"q{phase}_mvar", 0))
        return power * element.number("scaling", 1) / self._draft.base_mva

    def _der(self, generator: Element, voltage: float | None) -> Der:
        if generator.flag("reactive_capability_curve"):
            self._draft.note("capability curves are not read, so check these generators' q limits", generator.label)
        power = self._power(generator)
        q_min, q_max = (
            limit / self._draft.base_mva if limit is not None and abs(limit) < _NO_RATING_MVAR else None
            for limit in (generator.optional("min_q_mvar"), generator.optional("max_q_mvar"))
        )
        return Der(power.real, power.imag, voltage, q_min=q_min, q_max=q_max)
