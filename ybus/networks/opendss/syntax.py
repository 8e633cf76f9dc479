"""The syntax of OpenDSS's commands: parameters that may be named, quoted, abbreviated or told by their position."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

_CLOSING = {"(": ")", "[": "]", "{": "}", '"': '"', "'": "'"}
_QUOTED = "|".join(f"{re.escape(start)}[^{re.escape(end)}]*{re.escape(end)}?" for start, end in _CLOSING.items())
_TOKEN = re.compile(rf"[ \t]*({_QUOTED}|(?:[^ \t,=!/]|/(?!/))*)[ \t]*([,=]?)[ \t]*")


@dataclass(frozen=True)
class Parameter:
    """`quote` is the character that opened the value, if any did. A quoted value may be an array or a formula."""

    name: str
    value: str
    quote: str = ""

    def __str__(self) -> str:
        quote = self.quote or ("" if self.value else '"')
        return f"{self.name}{'=' * bool(self.name)}{quote}{self.value}{_CLOSING.get(quote, '')}"


def commands(lines: Iterable[str]) -> Iterator[tuple[int, list[Parameter]]]:
    """Each with the number of its line. A block comment begins at the start of a line, and takes whole lines."""
    in_comment = False
    for number, line in enumerate(lines, 1):
        in_comment = in_comment or line.lstrip().startswith("/*")
        if in_comment:
            in_comment = "*/" not in line
        elif found := parameters(line):
            yield number, found


def parameters(line: str) -> list[Parameter]:
    # DOS ended its files with Ctrl-Z.
    line = line.strip(" \t\r\n\x1a")
    found, name, position = [], None, 0
    while position < len(line) and not line.startswith(("!", "//"), position):
        token = _TOKEN.match(line, position)
        assert token is not None
        text, delimiter, position = token[1], token[2], token.end()
        quote = text[:1] if text[:1] in _CLOSING else ""
        value = text[1:].removesuffix(_CLOSING[quote]) if quote else text
        if delimiter == "=" and name is None:
            name = value
        else:
            found.append(Parameter(name or "", value, quote))
            name = None
    return found


def in_full(word: str, names: Sequence[str]) -> str | None:
    """The name that it spells or, failing that, the first that it abbreviates. `names` are in lower case."""
    word = word.lower()
    return word if word in names else next((name for name in names if word and name.startswith(word)), None)


def all_named(given: Iterable[Parameter], names: Sequence[str]) -> Iterator[Parameter]:
    """Each under its full name. One without a name follows the one before it. The engine stops at an empty value."""
    index = -1
    for parameter in given:
        if not parameter.value:
            return
        name = in_full(parameter.name, names) if parameter.name else next(iter(names[index + 1 :]), None)
        if name is None:
            raise LookupError(parameter.name or parameter.value)
        index = names.index(name)
        yield replace(parameter, name=name)
