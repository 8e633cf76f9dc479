"""MATPOWER cases. Columns are numbered as in its `caseformat`."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from simulator import Der
from ybus.networks.draft import Branch, Draft, DraftBus, NetworkFileError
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
    references = {}
    for label, (number, kind, p, q, g, b, _, v, _, kv, _, v_max, v_min) in _rows(case, "bus"):
        if number in buses or number % 1 or kv < 0 or kind not in (1, _PV, _REFERENCE, _ISOLATED):
            raise NetworkFileError(
                f"{label} needs a whole number of its own, a type of 1 to 4 and a baseKV of 0 or more"
            )
        load, shunt = complex(p, q) / draft.base_mva, complex(g, b) / draft.base_mva
        bus = DraftBus(str(int(number)), kv, load=load, shunt=shunt)
        if 0 <= v_min < v_max <= 2:
            bus.v_min, bus.v_max = v_min, v_max
        buses[number] = bus, kind
        if kind == _ISOLATED:
            draft.note("isolated buses are left out, with their branches", bus.name)
            continue
        draft.buses.append(bus)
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
        if status <= 0:
            continue
        if kind == _REFERENCE:
            references[bus] = v
        else:
            low, high = (limit if math.isfinite(limit) else None for limit in (q_min, q_max))
            bus.ders.append(Der(p, q, v if kind == _PV else None, q_min=low, q_max=high))
    draft.sources = list(references.items())

    for label, (start, end, r, x, b, rating, _, _, ratio, shift, status) in _rows(case, "branch"):
        (a, a_kind), (z, z_kind) = find(label, start), find(label, end)
        i_max = rating / draft.base_mva if 0 < rating < _NO_RATING_MVA else None
        if _ISOLATED not in (a_kind, z_kind):
            label = f"branch {a.name}–{z.name}"
            draft.branches.append(Branch(label, a, z, complex(r, x), status > 0, 1j * b, ratio or 1.0, shift, i_max))
    for label, (start, end, _) in _rows(case, "dcline"):
        draft.note("not modelled, so their buses are declared as loads", label)
        find(label, start)[0].injects = find(label, end)[0].injects = True
    for name in sorted(case.keys() - _COLUMNS.keys() - _NOT_ELECTRICAL):
        if not name.startswith("__"):
            draft.note("fields that were not read", name)
    return draft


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
