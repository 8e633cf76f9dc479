"""The impedances that replace the records which the samples refute. Everything is per unit."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from estimator.arrays import ComplexArray
from estimator.network import Network
from service.feeder.replies import Reply

# The weight of a mutual impedance that is zero on record, so that it can take a share where no other line can.
_UNCOUPLED = 1e-6


@dataclass(frozen=True)
class Corrections:
    """`measured` has elements' own impedances, and `shared` those of lines with their shares of a section's error.

    `unplaced` are the sections whose error no line can take.
    """

    measured: dict[str, ComplexArray]
    shared: dict[str, ComplexArray]
    unplaced: list[Reply]


def corrections(network: Network, topology: Reply) -> Corrections:
    measured = {line["id"]: matrix(line) for line in topology["lines"] if _is_accused(line) and line["r"] is not None}
    records = {
        name: z
        for name, line in network.line_by_id.items()
        if not line.switch and (z := network.recorded_impedance(line)) is not None
    }
    accused = [section for section in topology["series"] if _is_accused(section)]
    wrong = {name for section in accused if _is_divisible(section) for name in section["lines"]} & records.keys()
    wrong -= measured.keys()
    # A neighbour that shares some lines tells how much of the error is theirs.
    telling = [section for section in topology["series"] if _is_divisible(section) and wrong & set(section["lines"])]
    shared = {name: records[name].copy() for name in records if name in wrong}
    for pair in product("abc" if network.buses[0].phases else [""], repeat=2):
        for name, share in _shares(network, pair, telling, records, measured).items():
            if name in shared:
                shared[name][_place(network.line_phases(network.line_by_id[name]), pair)] += share
    unplaced = [s for s in accused if not _is_divisible(s) or not set(s["lines"]) & (wrong | measured.keys())]
    return Corrections(measured, shared, unplaced)


def matrix(values: Reply, real: str = "r", imaginary: str = "x") -> ComplexArray:
    return np.atleast_2d(np.array(values[real]) + 1j * np.array(values[imaginary]))


def _shares(
    network: Network,
    pair: tuple[str, ...],
    sections: list[Reply],
    records: dict[str, ComplexArray],
    measured: dict[str, ComplexArray],
) -> dict[str, complex]:
    """For one pair of phases, the errors e of the lines that add up to each section's, with the least Σ |e|² / |z|.

    In a section on its own, that gives each line a share in proportion to its impedance z.
    """

    def entry(name: str, z: ComplexArray) -> complex:
        phases = network.line_phases(network.line_by_id[name])
        return complex(z[_place(phases, pair)]) if set(pair) <= {*phases, ""} else 0j

    sections = [section for section in sections if set(pair) <= set(section["phases"] or [""])]
    free = [
        name
        for name in dict.fromkeys(name for section in sections for name in section["lines"])
        if name in records and name not in measured and entry(name, np.ones_like(records[name]))
    ]
    if not free:
        return {}
    errors = [
        (matrix(section) - matrix(section["record"]))[_place(section["phases"] or "", pair)]
        - sum(
            entry(name, measured[name] - records[name])
            for name in section["lines"]
            if name in measured.keys() & records
        )
        for section in sections
    ]
    member = np.array([[name in section["lines"] for name in free] for section in sections], float)
    weights = np.sqrt([abs(entry(name, records[name])) + _UNCOUPLED * np.abs(records[name]).max() for name in free])
    shares = weights * np.linalg.lstsq(member * weights, np.array(errors))[0]
    return dict(zip(free, shares.tolist(), strict=True))


def _place(phases: str, pair: tuple[str, ...]) -> tuple[int, ...]:
    return tuple(phases.index(phase) for phase in pair)


def _is_accused(entry: Reply) -> bool:
    return bool(entry["record"] and entry["record"]["significant"])


def _is_divisible(section: Reply) -> bool:
    return bool(section["determined"] and section["r"] is not None and (section["record"] or {}).get("r") is not None)
