"""HTML in which every string is text, unless it was built here."""

import re
from collections.abc import Iterable, Sequence
from html import escape
from typing import TypeAlias

from ybus.textfiles.decoding import printable

ABSENT = "–"
# Line ends and no-break spaces stay as they are, where a terminal would spell them out.
_WITHIN_SPACING = re.compile("[^\n\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}]+")


class Markup(str):
    pass


Content: TypeAlias = "str | Iterable[Content] | None"


def _joined(content: Content) -> str:
    if isinstance(content, Markup):
        return content
    if isinstance(content, str):
        return escape(_WITHIN_SPACING.sub(lambda run: printable(run[0]), content))
    return "".join(map(_joined, content or ()))


def tag(name: str, *content: Content, **attributes: str | float | None) -> Markup:
    """An attribute's underscores become dashes, and one at its end is dropped, as in `class_`."""
    written = ""
    for key, value in attributes.items():
        if value is not None:
            text = escape(printable(value)) if isinstance(value, str) else f"{value:.1f}"
            written += f' {key.rstrip("_").replace("_", "-")}="{text}"'
    return Markup(f"<{name}{written}>{_joined(content)}</{name}>")


def table(headings: Sequence[str], rows: Iterable[Sequence[Content]], *, text_columns: int) -> Markup:
    """The first `text_columns` stand to the left, and the numbers after them to the right.

    A column that has nothing in it is left out.
    """
    listed = list(rows)
    filled = [k for k in range(len(headings)) if any(cells[k] and cells[k] != ABSENT for cells in listed)]

    def row(cells: Sequence[Content], kind: str) -> Markup:
        return tag("tr", (tag(kind, cells[k], class_=None if k < text_columns else "number") for k in filled))

    body = tag("tbody", (row(cells, "td") for cells in listed))
    return tag("div", tag("table", tag("thead", row(headings, "th")), body), class_="table")
