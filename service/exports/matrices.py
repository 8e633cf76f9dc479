"""Ŷ as CSV, npz and Matrix Market."""

import csv
import io
from typing import Any

import numpy as np

from estimator.arrays import ComplexArray
from service.exports.names import inert, spreadsheet_text
from service.feeder.replies import Reply


def matrix_of(admittance: Reply) -> ComplexArray:
    y = np.array(admittance["g"], complex)
    y.imag = admittance["b"]
    return y


def as_csv(admittance: Reply) -> bytes:
    """A row for each entry on the diagonal, and for each other one that is not zero."""
    names = [spreadsheet_text(node) for node in admittance["nodes"]]
    parts = [part for part in ("g", "b", "g_siemens", "b_siemens") if part in admittance]
    rows, columns = np.nonzero((matrix_of(admittance) != 0) | np.eye(len(names), dtype=bool))
    values = [np.array(admittance[part], float)[rows, columns].tolist() for part in parts]
    text = io.StringIO()
    csv.writer(text).writerow(["row", "column", *parts])
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(
        zip((names[row] for row in rows), (names[column] for column in columns), *values, strict=True)
    )
    # Excel takes a file for UTF-8 only if it has the mark, and plain readers are better off without it.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")


def as_npz(admittance: Reply) -> bytes:
    """The JSON reply's fields, and `y` = g + jb. It loads without pickle."""
    arrays: dict[str, Any] = {name: np.array(value) for name, value in admittance.items() if value is not None}
    file = io.BytesIO()
    np.savez_compressed(file, y=matrix_of(admittance), **arrays)
    return file.getvalue()


def as_matrix_market(admittance: Reply) -> bytes:
    y = matrix_of(admittance)
    rows, columns = np.nonzero(y)
    entries = zip(rows.tolist(), columns.tolist(), y[rows, columns].tolist(), strict=True)
    lines = [
        "%%MatrixMarket matrix coordinate complex general",
        f"% Admittance matrix, per unit, identified by ybus from {admittance['samples']} samples",
        *(f"% node {number}: {inert(node)}" for number, node in enumerate(admittance["nodes"], 1)),
        f"{len(y)} {len(y)} {len(rows)}",
        *(f"{row + 1} {column + 1} {value.real!r} {value.imag!r}" for row, column, value in entries),
    ]
    return "\n".join([*lines, ""]).encode()
