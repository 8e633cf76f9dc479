"""Numbers as spreadsheets and exports write them."""

import cmath
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ybus.textfiles.decoding import quoted

MISSING = frozenset({"", "-", "--", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"})

_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "’": "'", "\0": None})
_DIGITS_AND_MARKS = re.compile(r"\d[\d.,]*|[.,]\d+")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?!\d)")
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


class NumberError(ValueError):
    """A cell that is not one number. The message says why, and the caller adds where."""


@dataclass(frozen=True)
class NumberFormat:
    """`grouped` says that the file was seen to separate thousands with the mark that is not its `decimal` one."""

    decimal: str = "."
    grouped: bool = False

    @classmethod
    def of(cls, columns: Iterable[Sequence[str]], delimiter: str) -> "NumberFormat":
        """The format that these columns of cells are written in."""
        votes = {".": 0, ",": 0}
        grouped = False
        doubtful: dict[str, str] = {}
        ambiguous = None
        for cells in columns:
            figures = [figure for cell in cells for figure in _DIGITS_AND_MARKS.findall(cell) if figure != "0"]
            for figure in figures:
                marks = [mark for mark in figure if mark in votes]
                if len(set(marks)) == 2:
                    votes[marks[-1]] += 1
                    grouped = True
                elif _EITHER_WAY.fullmatch(figure):
                    doubtful[marks[0]] = figure
                elif len(marks) == 1:
                    votes[marks[0]] += 1
            # Alone, 1,234 and 2,345 are fractions. Beside a bare 987 they may as well be thousands.
            if any(figure.isdigit() and len(figure) == 3 for figure in figures):
                ambiguous = next((figure for figure in figures if _EITHER_WAY.fullmatch(figure)), ambiguous)
        if any(votes.values()):
            return cls("," if votes[","] > votes["."] else ".", grouped)
        if delimiter == "," and "," not in doubtful:
            return cls()
        if ambiguous or len(doubtful) == 2:
            raise NumberError(
                f"the mark in {quoted(ambiguous or doubtful[','])} may separate decimals or thousands; "
                "save the file without thousands separators, or with more decimals"
            )
        return cls(next(iter(doubtful), "."))

    def real(self, cell: str) -> float:
        """The cell's value, or NaN if it is marked as missing."""
        text = _tidy(cell)
        if text in MISSING:
            return math.nan
        if text.startswith("(") and text.endswith(")"):
            text = "-" + text[1:-1]
        elif text.endswith("-"):
            text = "-" + text[:-1]
        if groups := _GROUPED.match(text):
            mark, rest = groups[1], text[groups.end() :]
            certain = self.grouped or mark in " '" or rest.startswith(self.decimal)
            if mark != self.decimal and certain:
                text = groups[0].replace(mark, "") + rest
        try:
            value = float(self._with_point(text, cell))
        except ValueError as error:
            raise error if isinstance(error, NumberError) else NumberError(f"{quoted(cell)} is not a number") from None
        if math.isinf(value):
            raise NumberError(f"{quoted(cell)} is not a finite number")
        return value

    def phasor(self, cell: str) -> complex:
        """A complex number as Python, MATLAB or Excel prints it, or NaN if it is marked as missing."""
        text = _tidy(cell).replace(" ", "")
        if text in MISSING:
            return complex(math.nan, math.nan)
        text = self._with_point(re.sub(r"(?<=[\d.n])i(?=\)?$)", "j", text), cell)
        try:
            value = complex(text)
        except ValueError:
            raise NumberError(f"{quoted(cell)} is not a complex number such as 1.02-0.3j") from None
        if cmath.isinf(value):
            raise NumberError(f"{quoted(cell)} is not a finite number")
        return value

    def _with_point(self, text: str, cell: str) -> str:
        other = "," if self.decimal == "." else "."
        if re.search(rf"\d[{other}]\d", text):
            raise NumberError(f'{quoted(cell)} has a "{other}", but the decimal mark of this file is "{self.decimal}"')
        return text.replace(self.decimal, ".").replace("_", "?")


def looks_numeric(cell: str) -> bool:
    return re.fullmatch(r"[(+-]*[.,]?\d[\d.,' ]*(e[+-]?\d+)?[)-]?", _tidy(cell)) is not None


def _tidy(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY).strip().lower()
