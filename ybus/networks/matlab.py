"""The fields of a MATPOWER case, from MATLAB's text or binary files, without running anything."""

import io
import math
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ybus.networks.arithmetic import NotArithmetic, evaluate, evaluate_row
from ybus.networks.draft import NetworkFileError
from ybus.textfiles.compression import HEAD_BYTES, check_expansion, open_bytes
from ybus.textfiles.decoding import MAX_DOCUMENT_CHARACTERS, TextFile, quoted

_STRING = r"""(?<![\w\])}.'])'(?:[^'\n]|'')*'|"[^"\n]*\""""
_TOKEN = re.compile(rf"{_STRING}|\.\.\..*|[%#].*|[^'\"%#.;,()\[\]{{}}\n]+|.|\n")
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?|inf|nan)", re.IGNORECASE | re.ASCII)
_HARMLESS = re.compile(r"end|endfunction|return|define_constants|\[[\w\s,]*\]\s*=\s*idx_\w+")
_HEADER_BYTES, _COMPRESSED = 128, 15
_TABLES = ("baseMVA", "bus", "gen", "branch", "dcline")

# MATPOWER's distribution cases give ohms and kW, and convert them with these statements, here without spacing.
_VOLTS = "Vbase=mpc.bus(1BASE_KV)*1e3"
_VOLT_AMPS = "Sbase=mpc.baseMVA*1e6"
_FROM_OHMS = "mpc.branch(:[BR_RBR_X])=mpc.branch(:[BR_RBR_X])/(Vbase^2/Sbase)"
_FROM_KW = "mpc.bus(:[PDQD])=mpc.bus(:[PDQD])/1e3"
_Q_FROM_KVA = "mpc.bus(:QD)=mpc.bus(:PD)*sin(acos(pf))"
_P_FROM_KVA = "mpc.bus(:PD)=mpc.bus(:PD)*pf"


def read_case(path: Path) -> dict[str, Any]:
    """Each field of the case: a matrix for those that describe the network, and None for the others."""
    with open_bytes(path) as (_, stream):
        if ".mat" in path.name.lower()[-7:]:
            content = stream.read(MAX_DOCUMENT_CHARACTERS)
            _check_variables(path, content)
            return _binary_fields(content)
    return _text_fields(TextFile(path))


def _check_variables(path: Path, content: bytes) -> None:
    """Each variable of a binary file may be compressed, and SciPy would unpack it whatever its size."""
    order = "<" if content[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    start, unpacked = _HEADER_BYTES, 0
    # SciPy reports any damage.
    with suppress(zlib.error):
        while start + 8 <= len(content):
            kind, size = struct.unpack_from(f"{order}II", content, start)
            unpacker, packed = zlib.decompressobj(), content[start + 8 : start + 8 + size]
            while kind == _COMPRESSED and (piece := unpacker.decompress(packed, 16 * HEAD_BYTES)):
                packed, unpacked = unpacker.unconsumed_tail, unpacked + len(piece)
                check_expansion(path, len(content), unpacked)
            start += 8 + size


def _binary_fields(content: bytes) -> dict[str, Any]:
    from scipy.io import loadmat

    try:
        with warnings.catch_warnings(action="error"):
            variables = loadmat(io.BytesIO(content), simplify_cells=True)
    except NotImplementedError:
        raise NetworkFileError("it is in MATLAB's format 7.3; save it again with the option -v7") from None
    except Exception:  # SciPy reports damage with whatever error its parser happens to meet.
        raise NetworkFileError("it is not a MATLAB file, or it is damaged") from None
    cases = [value for value in (variables, *variables.values()) if isinstance(value, dict) and "branch" in value]
    if len(cases) != 1:
        raise NetworkFileError(f"it must hold one MATPOWER case, but holds {len(cases)}")
    fields: dict[str, Any] = {name: None for name, value in cases[0].items() if getattr(value, "size", 1)}
    for name in fields.keys() & _TABLES:
        value = np.atleast_2d(cases[0][name])
        if value.ndim != 2 or value.dtype.kind not in "iuf":
            raise NetworkFileError(f"its field {name} is not a matrix of real numbers")
        fields[name] = value.astype(float)
    return fields


def _text_fields(file: TextFile) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    case, variables = "mpc", dict[str, float]()
    for line, statement in _statements(file):
        compact = re.sub(r"[\s,]", "", statement).replace(f"{case}.", "mpc.")
        literal = re.fullmatch(
            rf"(?:{case}\.|(?={'|'.join(_TABLES)}|areas|gencost))([\w.]+)\s*=\s*(.*)", statement, re.S
        )
        if header := re.fullmatch(r"function\s+(\w+|\[.*\])\s*=.*", statement):
            case = header[1] if header[1].isidentifier() else case
        elif literal and literal[1] in _TABLES:
            fields[literal[1]] = _matrix(literal[2], literal[1], line, variables)
        elif literal and literal[1].split(".")[0] not in _TABLES:
            fields[literal[1].split(".")[0]] = None
        elif _converted(fields, compact, variables) or _assigned(statement, case, variables):
            continue
        elif statement == "return":
            break
        elif not _HARMLESS.fullmatch(statement):
            raise NetworkFileError(
                f"line {line}: {quoted(statement)} is code, which may change the case and is not run here; "
                "in MATLAB or Octave, savecase('plain.m', loadcase(FILE)) writes the case as plain data"
            )
    return fields


def _assigned(statement: str, case: str, variables: dict[str, float]) -> bool:
    """Whether the statement gives a name to a number. If so, the name is recorded."""
    assignment = re.fullmatch(r"([A-Za-z]\w*)\s*=(.+)", statement)
    if not assignment or assignment[1] == case:
        return False
    try:
        variables[assignment[1]] = evaluate(assignment[2], variables)
    except NotArithmetic:
        return False
    return True


def _converted(fields: dict[str, Any], statement: str, variables: dict[str, float]) -> bool:
    """Whether the statement is one of the known conversions of units. If so, it is applied."""
    try:
        if statement == _VOLTS:
            variables["Vbase"] = float(fields["bus"][0, 9]) * 1e3
        elif statement == _VOLT_AMPS:
            variables["Sbase"] = float(fields["baseMVA"][0, 0]) * 1e6
        elif statement == _FROM_OHMS:
            fields["branch"][:, 2:4] *= variables["Sbase"] / variables["Vbase"] ** 2
        elif statement == _FROM_KW:
            fields["bus"][:, 2:4] /= 1e3
        elif statement == _Q_FROM_KVA:
            fields["bus"][:, 3] = fields["bus"][:, 2] * math.sin(math.acos(variables["pf"]))
        elif statement == _P_FROM_KVA:
            fields["bus"][:, 2] *= variables["pf"]
        else:
            return False
    except (LookupError, ValueError, ZeroDivisionError):
        return False
    return True


def _statements(file: TextFile) -> Iterator[tuple[int, str]]:
    """Each statement without its comments, and the line on which it starts."""
    parts: list[str] = []
    depth = commented = start = 0
    for number, line in enumerate(file.lines(), 1):
        if commented or line.strip() == "%{":
            commented += {"%{": 1, "%}": -1}.get(line.strip(), 0)
            continue
        for token in _TOKEN.findall(line.rstrip("\n\0\x1a").replace("−", "-") + "\n"):
            if token.startswith("..."):
                parts.append(" ")
                break
            if token[0] in "%#" or not (parts or token.strip()):
                continue
            start = start if parts else number
            depth += (token in "([{") - (token in ")]}")
            if depth or token not in ";,\n":
                parts.append(token)
                continue
            if statement := "".join(parts).strip():
                yield start, statement
            parts = []
    if parts:
        raise NetworkFileError(f"line {start}: a bracket is opened and not closed; is the file cut short?")


def _matrix(text: str, name: str, line: int, variables: dict[str, float]) -> Any:
    # Outside brackets, a space never separates two values.
    body = text[1:-1] if text.startswith("[") and text.endswith("]") else f"({text})"
    rows: list[list[float]] = []
    for row in filter(str.strip, re.split(r"[;\n]", body)):
        where = f"{name} (from line {line}), row {len(rows) + 1}"
        cells = row.replace(",", " ").split()
        try:
            plain = all(map(_NUMBER.fullmatch, cells))
            rows.append(
                [float(cell.lower().replace("d", "e")) for cell in cells] if plain else evaluate_row(row, variables)
            )
        except NotArithmetic as error:
            culprit = quoted(str(error) or row.strip())
            raise NetworkFileError(f"{where}: {culprit} is not a plain number, nor real arithmetic on such") from None
        if len(rows[-1]) != len(rows[0]):
            raise NetworkFileError(f"{where}: it has {len(rows[-1])} values, but the first row has {len(rows[0])}")
    return np.array(rows, ndmin=2)
