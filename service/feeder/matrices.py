"""The replies that hold matrices and vectors over the nodes: dense, or sparse past `MOST_DENSE_NODES`."""

from typing import Any, Literal

import numpy as np
from scipy.sparse import coo_array

from estimator.arrays import ComplexArray, RealArray
from estimator.results import MOST_DENSE_NODES, Estimate, Information, OperatingPoint
from service.errors import Invalid
from service.feeder.definition import FeederDefinition
from service.feeder.replies import Reply

Form = Literal["dense", "sparse"]

_PARTS = ("g", "b", "g_siemens", "b_siemens")


def form_for(nodes: int, asked: Form | None = None) -> Form:
    if nodes <= MOST_DENSE_NODES:
        return asked or "dense"
    if asked == "dense":
        detail = f"the feeder has {nodes:,} nodes, and the dense form is given for at most {MOST_DENSE_NODES}"
        raise Invalid("too_large_for_dense", f"{detail}; ask for form=sparse")
    return "sparse"


def admittance(definition: FeederDefinition, estimate: Estimate) -> Reply:
    nodes = _node_names(definition)
    if form_for(len(nodes)) == "dense":
        rows, columns = np.ogrid[: len(nodes), : len(nodes)]
        return {"nodes": nodes} | _conductances(definition, estimate.admittance, rows, columns)
    y = _nonzero(estimate.sparse_admittance)
    return {"nodes": nodes, "entries": _places(y) | _conductances(definition, y.data, y.row, y.col)}


def sparse_admittance(reply: Reply) -> Reply:
    """An admittance reply of either form, in the sparse one."""
    if "entries" in reply:
        return reply
    parts = {name: np.asarray(reply[name], float) for name in _PARTS if name in reply}
    y = _nonzero(parts["g"] + 1j * parts["b"])
    entries = _places(y) | {name: part[y.row, y.col] for name, part in parts.items()}
    return {name: value for name, value in reply.items() if name not in parts} | {"entries": entries}


def state(
    definition: FeederDefinition, information: Information, point: OperatingPoint | None, form: Form | None
) -> Reply:
    reply: Reply = {"method": definition.method, "names": list(information.names), "x": _parts(information.x)}
    sparse = form_for(len(definition.network().nodes), form) == "sparse"
    for name, matrix in (("information", information.matrix), ("factor", information.factor)):
        reply[name] = None if sparse or matrix is None else _parts(matrix)
        if sparse and matrix is not None:
            entries = _nonzero(matrix)
            reply[f"{name}_entries"] = _places(entries) | _parts(entries.data)
    return reply | {"voltages": None if point is None else _voltages(definition, point)}


def _voltages(definition: FeederDefinition, point: OperatingPoint) -> Reply:
    inferred = np.zeros(len(point.v), bool)
    inferred[list(point.inferred)] = True
    magnitude, std = np.abs(point.v), None if point.v_std is None else _plain(point.v_std)
    reply: Reply = {"t": float(point.t), "suspect": bool(point.suspect), "nodes": _node_names(definition)}
    reply |= {"mag": magnitude, "deg": _plain(np.angle(point.v, deg=True)), "std": std, "inferred": inferred}
    if si := definition.si:
        volts = np.array([si.volts(bus) for bus, _ in definition.network().nodes])
        reply |= {"mag_volts": magnitude * volts, "std_volts": None if std is None else std * volts}
    return reply


def _node_names(definition: FeederDefinition) -> list[str]:
    return [f"{bus}.{phase}" if phase else bus for bus, phase in definition.network().nodes]


def _conductances(definition: FeederDefinition, y: ComplexArray, rows: Any, columns: Any) -> Reply:
    """Entries of Ŷ at these `rows` and `columns`, which broadcast to their shape."""
    reply: Reply = {"g": _plain(y.real), "b": _plain(y.imag)}
    if si := definition.si:
        amps, volts = np.array([(si.amps(bus), si.volts(bus)) for bus, _ in definition.network().nodes]).T
        siemens = amps[rows] * (1 / volts[columns])
        reply |= {"g_siemens": _plain(y.real * siemens), "b_siemens": _plain(y.imag * siemens)}
    return reply


def _nonzero(matrix: Any) -> coo_array:
    """Each entry once, by row and then column."""
    entries = coo_array(matrix, copy=True)
    entries.sum_duplicates()
    entries.eliminate_zeros()
    return entries


def _places(entries: coo_array) -> Reply:
    return {"row": np.ascontiguousarray(entries.row), "column": np.ascontiguousarray(entries.col)}


def _parts(array: RealArray | ComplexArray) -> Reply:
    return {"re": _plain(array.real), "im": _plain(array.imag) if np.iscomplexobj(array) else None}


def _plain(array: Any) -> RealArray:
    """Large arrays stay arrays, which orjson writes many times faster than lists if they are contiguous."""
    return np.ascontiguousarray(array, float)
