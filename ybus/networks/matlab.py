"""The fields of a MATPOWER case, from MATLAB's text or binary files, without running anything."""

import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ybus.networks.draft import NetworkFileError
from ybus.textfiles.decoding import MAX_DOCUMENT_CHARACTERS, TextFile, open_bytes, quoted

_STRING = r"""(?<![\w\])}.'])'(?:[^'\n]|'')*'|"[^"\n]*\""""
_TOKEN = re.compile(rf"{_STRING}|\.\.\..*|[%#].*|[^'\"%#.;,()\[\]{{}}\n]+|.|\n")
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?|inf|nan)", re.IGNORECASE | re.ASCII)
_HARMLESS = re.compile(r"end|endfunction|return|define_constants|\[[\w\s,]*\]\s*=\s*idx_\w+")
_TABLES = ("baseMVA", "bus", "gen", "branch", "dcline")

# MATPOWER's distribution cases give ohms and kW, and convert them with these statements, here without spacing.
_VOLTS = "Vbase=mpc.bus(1BASE_KV)*1e3"
_VOLT_AMPS = "Sbase=mpc.baseMVA*1e6"
_FROM_OHMS = "mpc.branch(:[BR_RBR_X])=mpc.branch(:[BR_RBR_X])/(Vbase^2/Sbase)"
_FROM_KW = "mpc.bus(:[PDQD])=mpc.bus(:[PDQD])/1e3"
_POWER_FACTOR = re.compile(r"pf=(0?\.\d+)")
_Q_FROM_KVA = "mpc.bus(:QD)=mpc.bus(:PD)*sin(acos(pf))"
_P_FROM_KVA = "mpc.bus(:PD)=mpc.bus(:PD)*pf"


def read_case(path: Path) -> dict[str, Any]:
    """Each field of the case: a matrix for those that describe the network, and None for the others."""
    with open_bytes(path) as (_, stream):
        if ".mat" in path.name.lower()[-7:]:
            return _binary_fields(stream.read(MAX_DOCUMENT_CHARACTERS))
    return _text_fields(TextFile(path))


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
            fields[literal[1]] = _matrix(literal[2], literal[1], line)
        elif literal and literal[1].split(".")[0] not in _TABLES:
            fields[literal[1].split(".")[0]] = None
        elif _converted(fields, compact, variables):
            continue
        elif statement == "return":
            break
        elif not _HARMLESS.fullmatch(statement):
            raise NetworkFileError(
                f"line {line}: {quoted(statement)} is code, which may change the case and is not run here; "
                "in MATLAB or Octave, savecase('plain.m', loadcase(FILE)) writes the case as plain data"
            )
    return fields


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
        elif factor := _POWER_FACTOR.fullmatch(statement):
            variables["pf"] = float(factor[1])
        elif statement == _Q_FROM_KVA:
            fields["bus"][:, 3] = fields["bus"][:, 2] * (1 - variables["pf"] ** 2) ** 0.5
        elif statement == _P_FROM_KVA:
            fields["bus"][:, 2] *= variables["pf"]
        else:
            return False
    except (LookupError, ZeroDivisionError):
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


def _matrix(text: str, name: str, line: int) -> Any:
    rows = [row.replace(",", " ").split() for row in re.split(r"[;\n]", text.removeprefix("[").removesuffix("]"))]
    rows = [row for row in rows if row]
    for number, row in enumerate(rows, 1):
        where = f"{name} (from line {line}), row {number}"
        if bad := [cell for cell in row if not _NUMBER.fullmatch(cell)]:
            raise NetworkFileError(f"{where}: {quoted(bad[0])} is not a plain number")
        if len(row) != len(rows[0]):
            raise NetworkFileError(f"{where}: it has {len(row)} values, but the first row has {len(rows[0])}")
    return np.array([[float(cell.lower().replace("d", "e")) for cell in row] for row in rows], ndmin=2)
