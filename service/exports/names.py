"""Users' names, made harmless for files that are programs or that spreadsheets open.

In CSV, an apostrophe goes before a sign that could start a formula. In MATPOWER, OpenDSS and Matrix Market files, all
but letters, digits, spaces and `_-./` are written as Unicode escapes.
"""

import re

# After a separator too, because a spreadsheet set to semicolons or tabs cuts a quoted name there.
_FORMULA_START = re.compile(r"""(^|[,;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])""")


def identifier(name: str) -> str:
    """A valid name for a MATLAB function, an OpenDSS circuit and a file."""
    word = re.sub(r"\W", "_", name, flags=re.ASCII)
    reserved = {"break", "case", "catch", "continue", "else", "end", "for", "function", "global", "if", "parfor"}
    reserved |= {"classdef", "elseif", "otherwise", "persistent", "return", "spmd", "switch", "try", "while"}
    return (word if word[:1].isalpha() and word not in reserved else f"feeder_{word}")[:63]


def inert(name: str) -> str:
    r"""For a comment or a quoted string. All but letters, digits and ` _-./` become `\uXXXX`, so nothing is lost."""
    return "".join(letter if letter.isalnum() or letter in " _-./" else _escaped(letter) for letter in name)


def spreadsheet_text(name: str) -> str:
    """With an apostrophe before whatever would start a formula."""
    return _FORMULA_START.sub(r"\1'", name)


def _escaped(letter: str) -> str:
    return f"\\u{ord(letter):04x}" if ord(letter) <= 0xFFFF else f"\\U{ord(letter):08x}"
