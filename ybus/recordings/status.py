"""A Status column: the STAT word of C37.118, as exports write it."""

import re
from collections.abc import Sequence

from ybus.c37118.data import status_fault
from ybus.textfiles.decoding import fold, quoted
from ybus.textfiles.numbers import MISSING

_GOOD = MISSING | {"ok", "good", "valid", "normal"}
_BAD = frozenset({"bad", "invalid", "error"})
_HEXADECIMAL = re.compile(r"(?=.*[a-f])[\da-f]{1,4}|0[\da-f]{3}|[\da-f]{2} [\da-f]{2}")


class StatusFormat:
    """Whether 2000 is decimal or hexadecimal is told by the file's first `cells`, such as 0000."""

    def __init__(self, cells: Sequence[str]) -> None:
        words = {fold(cell) for cell in cells} - _GOOD - _BAD
        self._base = 16 if any(map(_HEXADECIMAL.fullmatch, words)) else 10

    def is_usable(self, cell: str) -> bool:
        text = fold(cell)
        if text in _GOOD or text in _BAD:
            return text in _GOOD
        try:
            if text.startswith("0x") or self._base == 16:
                stat = int(text.replace(" ", ""), 16)
            else:
                stat = int(float(text.replace(",", ".")))
        except (ValueError, OverflowError):
            raise ValueError(f"{quoted(cell)} is not a STAT word; drop the column with --map NAME=ignore") from None
        return status_fault(stat) is None
