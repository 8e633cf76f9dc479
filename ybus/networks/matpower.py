"""MATPOWER cases. Columns are numbered as in its `caseformat`."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from simulator import Der
from ybus.networks.draft import Branch, Draft, DraftBus, Identity, NetworkFileError, Shunt, Transformer, Winding
from ybus.networks.matlab import read_case

_PV, _REFERENCE, _ISOLATED = 2, 3, 4
_COLUMNS = {"baseMVA": 1, "bus": 13, "gen": 8, "branch": 11, "dcline": 3}
# Limits, and a generator's own base, may be infinite or absent.
_OPTIONAL = {"gen": (3, 4, 6), "branch": (5, 6, 7), "bus": (11, 12)}
_NOT_ELECTRICAL = {"version", "gencost", "areas", "bus_name", "gentype", "genfuel", "dclinecost"}
# Cases say "no limit" with ratings such as 9900.
_NO_RATING_MVA = 9000


def read_matpower(path: Path) -> Draft:
    case = read_case(path)
    if absent := [name for name in ("baseMVA", "bus", "branch") if name not in case]:
        raise NetworkFileError(f"it is not a MATPOWER case: it has no {' and no '.join(absent)}")
    if case["baseMVA"].size != 1 or not 0 < case["baseMVA"].item() < math.inf:
        raise NetworkFileError("baseMVA must be one positive number")
    draft = Draft(case["baseMVA"].item())
    buses: dict[float, tuple[DraftBus, float]] = {}
    references: dict[DraftBus, float] = {}
    for label, (number, kind, p, q, g, b, _, v, _, kv, _, v_max, v_min) in _rows(case, "bus"):
        if number in buses or number % 1 or kv < 0 or kind not in (1, _PV, _REFERENCE, _ISOLATED):
            raise NetworkFileError(
                f"{label} needs a whole number of its own, a type of 1 to 4 and a baseKV of 0 or more"
            )
        load, shunt = complex(p, q) / draft.base_mva, complex(g, b) / draft.base_mva
        bus = DraftBus(str(int(number)), kv, load=load)
        if v_min != v_max:
            bus.limit_voltage(v_min, v_max)
        buses[number] = bus, kind
        if kind == _ISOLATED:
            draft.note("isolated buses are left out, with their branches", bus.name)
            continue
        draft.buses.append(bus)
        identity = Identity(f"the shunt of bus {bus.name}", f"shunt.{bus.name}")
        capacitor = Shunt(identity, bus, shunt.real + 0j, (shunt.imag,), 1)
        draft.shunts.append(capacitor if shunt.imag > 0 else Shunt(identity, bus, shunt))
        if kind == _REFERENCE:
            references[bus] = v

    def find(label: str, number: float) -> tuple[DraftBus, float]:
        if number not in buses:
            raise NetworkFileError(f"{label} is at bus {number:g}, which the bus table lacks")
        return buses[number]

    for label, (number, *values, v, _, status) in _rows(case, "gen"):
        bus, kind = find(label, number)
        bus.injects = True
        p, q, q_max, q_min = (value / draft.base_mva for value in values)
        if status > 0:
            low, high = (limit if math.isfinite(limit) else None for limit in (q_min, q_max))
            bus.ders.append(Der(p, q, v if kind in (_PV, _REFERENCE) else None, q_min=low, q_max=high))
    _choose_references(draft, references)

    for row, (label, values) in enumerate(_rows(case, "branch"), 1):
        start, end, r, x, b, rating, _, _, ratio, shift, status = values
        (a, a_kind), (z, z_kind) = find(label, start), find(label, end)
        i_max = rating / draft.base_mva if 0 < rating < _NO_RATING_MVA else None
        if ratio < 0:
            raise NetworkFileError(f"{label}: its ratio cannot be {ratio:g}")
        identity = Identity(f"branch {a.name}–{z.name}", f"branch.{row}")
        branch = Branch(identity, a, z, complex(r, x), charging=1j * b, i_max=i_max)
        if ratio not in (0, 1) or shift:
            windings = [
                Winding(a, branch.z / 2, ratio or 1.0, 0, 0.5j * b),
                Winding(z, branch.z / 2, 1, shift, 0.5j * b),
            ]
            branch = Branch.between(windings[0], windings[1], Transformer(identity, windings, i_max or 1.0, i_max))
        branch.in_service = status > 0
        draft.branches += [branch] * (_ISOLATED not in (a_kind, z_kind))
    for label, (start, end, _) in _rows(case, "dcline"):
        draft.note("not modelled, so their buses are declared as loads", label)
        find(label, start)[0].injects = find(label, end)[0].injects = True
    for name in sorted(case.keys() - _COLUMNS.keys() - _NOT_ELECTRICAL):
        if not name.startswith("__"):
            draft.note("fields that were not read", name)
    return draft


def _choose_references(draft: Draft, marked: dict[DraftBus, float]) -> None:
    """As MATPOWER's `bustypes`: a reference needs a generator that is on, and failing any, the first PV bus is one."""
    holding = [bus for bus in draft.buses if any(der.v for der in bus.ders)]
    chosen = [bus for bus in holding if bus in marked] or holding[:1]
    if not chosen:
        # MATPOWER cannot solve such a case, but one that lists no generator at its reference still names its source.
        draft.sources = [(bus, Der(v=voltage)) for bus, voltage in marked.items() if not bus.injects]
    for bus in chosen:
        draft.sources.append((bus, bus.ders.pop()))
    for bus in (bus for bus in marked if bus not in dict(draft.sources)):
        draft.note("reference buses with no generator in service are loads, as in MATPOWER", bus.name)


def _rows(case: dict[str, Any], table: str) -> Iterator[tuple[str, list[float]]]:
    if table not in case or not case[table].size:
        return
    width = _COLUMNS[table]
    if case[table].shape[1] < width:
        raise NetworkFileError(f"{table} has {case[table].shape[1]} columns, but needs at least {width}")
    for number, row in enumerate(case[table][:, :width].tolist(), 1):
        for column, value in enumerate(row):
            if not math.isfinite(value) and column not in _OPTIONAL.get(table, ()):
                raise NetworkFileError(f"{table} row {number}, column {column + 1}: {value} is not a usable number")
        yield f"{table} row {number}", row
