"""Which declared meter a longer name stands for."""

import re
from collections.abc import Iterable

from ybus.textfiles.decoding import fold


def words(name: str) -> str:
    """A name whose words are joined by single spaces, whatever joined them: MILL_ROAD is Mill Road."""
    return " ".join(re.findall(r"[^\W_]+", fold(name)))


def begun_by(name: str, ids: Iterable[str]) -> str | None:
    """The id with which a file's name begins: the longest, and by preference one that ends with a word.

    A number is never split, so PMU12_raw does not begin with PMU1.
    """

    def rank(candidate: str) -> tuple[bool, int, bool] | None:
        for whole, start in ((fold(name), fold(candidate)), (words(name), words(candidate))):
            if start and whole.startswith(start):
                joint = whole[len(start) - 1 : len(start) + 1]
                if len(joint) < 2 or not joint.isdigit():
                    return len(joint) < 2 or not joint.isalpha(), len(start), name.startswith(candidate)
        return None

    ranks = {candidate: found for candidate in ids if (found := rank(candidate))}
    return max(ranks, key=ranks.__getitem__, default=None)


def contained_in(name: str, ids: Iterable[str]) -> str | None:
    """The one id that a station's name holds as whole words, as ACME_MILL and north/mill hold mill.

    A number counts only at the end of a path, since PMU 2 need not be at bus 2.
    """
    padded, last = f" {words(name)} ", words(name.rpartition("/")[2])
    spelt = {candidate: f" {words(candidate)} " for candidate in ids}
    found = [c for c, text in spelt.items() if text in padded and (not text.strip().isdigit() or text.strip() == last)]
    longest = [c for c in found if not any(spelt[c] in spelt[other] != spelt[c] for other in found)]
    if len(longest) > 1:
        longest = [candidate for candidate in longest if spelt[candidate].strip() == last]
    return longest[0] if len(longest) == 1 else None
