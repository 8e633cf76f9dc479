"""Ŷ as CSV, npz and Matrix Market."""

import csv
import io
from typing import Any

import numpy as np

from estimator.arrays import ComplexArray
from service.exports.names import inert, spreadsheet_text
from service.feeder.matrices import sparse_admittance
from service.feeder.replies import Reply


def matrix_of(admittance: Reply) -> ComplexArray:
    y = np.array(admittance["g"], complex)
    y.imag = admittance["b"]
    return y


def as_csv(admittance: Reply) -> bytes:
    """A row for each entry on the diagonal, and for each other one that is not zero."""
    names, entries = [spreadsheet_text(node) for node in admittance["nodes"]], _entries(admittance)
    rows, columns = entries.pop("row").tolist(), entries.pop("column").tolist()
    values = zip(*(part.tolist() for part in entries.values()), strict=True)
    table = {(node, node): (0.0,) * len(entries) for node in range(len(names))}
    table |= zip(zip(rows, columns, strict=True), values, strict=True)
    text = io.StringIO()
    csv.writer(text).writerow(["row", "column", *entries])
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(
        (names[row], names[column], *table[row, column]) for row, column in sorted(table)
    )
    # Excel takes a file for UTF-8 only if it has the mark, and plain readers are better off without it.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")


def as_npz(admittance: Reply) -> bytes:
    """The JSON reply's fields, and `y` = g + jb. It loads without pickle, and if sparse by `scipy.sparse.load_npz`."""
    fields = {name: value for name, value in admittance.items() if value is not None and name != "entries"}
    if "entries" in admittance:
        fields |= _entries(admittance)
        fields |= {"format": b"coo", "shape": [len(fields["nodes"])] * 2, "col": fields["column"]}
        fields |= {"data": fields["g"] + 1j * fields["b"], "_is_array": True}
    else:
        fields["y"] = matrix_of(admittance)
    arrays: dict[str, Any] = {name: np.array(value) for name, value in fields.items()}
    file = io.BytesIO()
    np.savez_compressed(file, **arrays)
    return file.getvalue()


def as_matrix_market(admittance: Reply) -> bytes:
    size, entries = len(admittance["nodes"]), _entries(admittance)
    rows = zip(*(entries[name].tolist() for name in ("row", "column", "g", "b")), strict=True)
    lines = [
        "%%MatrixMarket matrix coordinate complex general",
        f"% Admittance matrix, per unit, identified by ybus from {admittance['samples']} samples",
        *(f"% node {number}: {inert(node)}" for number, node in enumerate(admittance["nodes"], 1)),
        f"{size} {size} {len(entries['row'])}",
        *(f"{row + 1} {column + 1} {g!r} {b!r}" for row, column, g, b in rows),
    ]
    return "\n".join([*lines, ""]).encode()


def _entries(admittance: Reply) -> dict[str, np.ndarray]:
    entries = sparse_admittance(admittance)["entries"]
    return {name: np.asarray(part, int if name in ("row", "column") else float) for name, part in entries.items()}
