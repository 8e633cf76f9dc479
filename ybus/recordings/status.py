"""A Status column: the STAT word of C37.118, in whichever base an export writes it."""

import re
from collections.abc import Container, Iterable

from ybus.c37118.quality import SYNC_LOST, TRIGGER, TRIGGER_REASON, UNLOCKED_TIME, Doubt, status_fault
from ybus.textfiles.decoding import fold, quoted
from ybus.textfiles.numbers import MISSING

_GOOD = MISSING | {"ok", "good", "valid", "normal", "locked", "synchronised", "synchronized"}
_BAD = frozenset({"bad", "invalid", "error", "suspect", "unlocked", "missing", "unsynchronised", "unsynchronized"})
_MARKED = re.compile(r"(?:0x|&h|\$|#|16#)(?P<hex>[\da-f]+)|(?P<suffixed>[\da-f]+)h|(?:0b|2#)(?P<bin>[01]{5,})")
# Each form can be of one base only. Hexadecimal words have 4 digits, or 8 where a concentrator adds flags of its own.
_TELLING = {
    2: re.compile(r"[01]{16}|[01]{9,15}"),
    16: re.compile(r"(?=.*[a-f])[\da-f]{1,8}|0[\da-f]{3}(?:[\da-f]{4})?"),
    10: re.compile(r"\d{5}|-\d+"),
}
# What a flag and an OPC historian write for a good reading. They write 0 for a bad one, which is STAT's best word.
_GOOD_ELSEWHERE = {"1": "a flag", "192": "an OPC quality code"}
_BASES = {2: "binary", 10: "decimal", 16: "hexadecimal"}


class StatusFormat:
    """2000 may be decimal or hexadecimal. The base is as given, or as a cell such as 0000 or A000 shows.

    Failing that, a word that is usable in one base only is read in the base in which a device could have sent it, and
    `assumption` says so.
    """

    def __init__(self, base: int | None, decimal_mark: str, accepted: Container[Doubt]) -> None:
        self.assumption: str | None = None
        self._base, self._decimal_mark, self._accepted = base, decimal_mark, accepted
        self._guess: int | None = None
        self._telling_words: set[str] = set()

    @property
    def doubt(self) -> str | None:
        """Why the column may hold no STAT words at all, if it has shown that."""
        for word, kind in _GOOD_ELSEWHERE.items():
            if {"0", word} <= self._telling_words:
                return (
                    f"a status column holds both 0 and {word}, as {kind} does, but is read as C37.118 status words, "
                    "so neither leaves a reading out; if one marks bad readings, replace them with Good and Bad"
                )
        return None

    def learn(self, cells: Iterable[str]) -> None:
        if self._base is None:
            words = [word for word in map(self._compact, set(cells)) if word not in _GOOD | _BAD]
            unmarked = [word for word in words if not _MARKED.fullmatch(word)]
            self._base = next((base for base, form in _TELLING.items() if any(map(form.fullmatch, unmarked))), None)

    def fault(self, cell: str) -> str | None:
        """Why the cell forbids the use of its station's phasors, if it does."""
        word = self._compact(cell)
        if word in _GOOD or word in _BAD:
            return None if word in _GOOD else word
        if word == "0" or word in _GOOD_ELSEWHERE:
            self._telling_words.add(word)
        if self._guess and self._base not in (None, self._guess):
            raise _ambiguous(cell)
        try:
            if marked := _MARKED.fullmatch(word):
                readings = {16: int(marked["hex"] or marked["suffixed"], 16)} if not marked["bin"] else {}
                readings = readings or {2: int(marked["bin"], 2)}
            else:
                bases = [self._base] if self._base else [10, 16]
                readings = {base: int(word, base) & 0xFFFF for base in bases}
        except ValueError:
            raise ValueError(f"{quoted(cell)} is not a STAT word; drop the column with --map NAME=ignore") from None
        faults = {base: status_fault(stat, self._accepted) for base, stat in readings.items()}
        likely = [base for base, stat in readings.items() if _is_coherent(stat)]
        if len({fault is None for fault in faults.values()}) == 1:
            return faults[likely[0] if likely else min(faults)]
        if len(likely) != 1 or self._guess not in (None, likely[0]):
            raise _ambiguous(cell)
        self._guess = likely[0]
        self.assumption = (
            f"status words state no base, and are read as {_BASES[self._guess]}, since only then could a device have "
            "sent them; --units hex or --units dec says which"
        )
        return faults[self._guess]

    def _compact(self, cell: str) -> str:
        """Without what a spreadsheet adds: grouping and zero decimals for a number, and the marks that keep it text."""
        word = re.sub(r"""^'|^="(.*)"$""", r"\1", fold(cell))
        word = re.sub(rf"(?<=\d)(?:[{self._decimal_mark}]0+|[.,]0{{1,2}})$", "", word)
        return re.sub(r"(?<=[\da-f])[ _](?=[\da-f])|(?<=\d)[.,'’](?=\d{3}\b)", "", word)


def _is_coherent(stat: int) -> bool:
    """A trigger's reason comes only with the trigger, and a time unlocked only with the loss of synchronisation."""
    return bool((stat & TRIGGER or not stat & TRIGGER_REASON) and (stat & SYNC_LOST or not stat & UNLOCKED_TIME))


def _ambiguous(cell: str) -> ValueError:
    return ValueError(
        f"status {quoted(cell)} may be decimal or hexadecimal, and that decides which readings are usable; "
        "say which with --units dec or --units hex"
    )
