"""Arithmetic on plain numbers as MATLAB writes it, worked out by a parser that knows nothing else."""

import math
import re
from collections.abc import Callable, Mapping

_TOKEN = re.compile(
    r"(?P<space>\s*)(?:(?P<number>(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[ed][+-]?\d+)?)|(?P<other>[a-z]\w*|\.?[*/^]|\S))",
    re.IGNORECASE | re.ASCII,
)
_CONSTANTS = {"pi": math.pi, "inf": math.inf, "nan": math.nan}
_FUNCTIONS: dict[str, Callable[[float], float]] = {
    name: getattr(math, name) for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "asin", "acos", "atan")
} | {"abs": abs}
_DEEPEST = 32


class NotArithmetic(ValueError):
    """The text holds something else, or has no real value."""


def evaluate_row(text: str, variables: Mapping[str, float]) -> list[float]:
    """The values of a matrix's row, where `1 -2` is two of them, and `1 - 2` is one."""
    parser = _Parser(text, variables)
    values = []
    while parser.next:
        values.append(parser.sum(depth=0))
        parser.accept(",")
    return values


def evaluate(text: str, variables: Mapping[str, float]) -> float:
    values = evaluate_row(f"({text})", variables)
    if len(values) != 1:
        raise NotArithmetic(text)
    return values[0]


class _Parser:
    def __init__(self, text: str, variables: Mapping[str, float]) -> None:
        self._tokens, self._variables = list(_TOKEN.finditer(text)), variables
        self._at = 0

    @property
    def next(self) -> str:
        return self._tokens[self._at][0].strip() if self._at < len(self._tokens) else ""

    def accept(self, *symbols: str) -> str | None:
        symbol = self.next.removeprefix(".")
        if symbol not in symbols:
            return None
        self._at += 1
        return symbol

    def sum(self, depth: int) -> float:
        value = self._product(depth)
        while (depth or not self._sign_begins_a_value()) and (sign := self.accept("+", "-")):
            value += self._product(depth) * (-1 if sign == "-" else 1)
        if not depth and self.next not in ("", ",") and not self._tokens[self._at]["space"]:
            raise NotArithmetic(self.next)
        return value

    def _sign_begins_a_value(self) -> bool:
        return [bool(token["space"]) for token in self._tokens[self._at : self._at + 2]] == [True, False]

    def _product(self, depth: int) -> float:
        value = self._sign() * self._power(depth)
        while operator := self.accept("*", "/"):
            factor = self._sign() * self._power(depth)
            if operator == "/" and factor == 0:
                raise NotArithmetic("/0")
            value = value * factor if operator == "*" else value / factor
        return value

    def _sign(self) -> int:
        sign = 1
        while symbol := self.accept("+", "-"):
            sign *= -1 if symbol == "-" else 1
        return sign

    def _power(self, depth: int) -> float:
        """Unlike Python's, MATLAB's powers go from the left."""
        value = self._operand(depth)
        while self.accept("^"):
            value = _real("^", math.pow, value, self._sign() * self._operand(depth))
        return value

    def _operand(self, depth: int) -> float:
        word = self.next
        if not word or depth > _DEEPEST:
            raise NotArithmetic(word)
        is_number = self._tokens[self._at]["number"]
        self._at += 1
        if is_number:
            return float(word.lower().replace("d", "e"))
        if word in self._variables:
            return self._variables[word]
        if word.lower() in _CONSTANTS:
            return _CONSTANTS[word.lower()]
        if word != "(" and not (word in _FUNCTIONS and self.accept("(")):
            raise NotArithmetic(word)
        value = self.sum(depth + 1)
        if not self.accept(")"):
            raise NotArithmetic(self.next)
        return value if word == "(" else _real(word, _FUNCTIONS[word], value)


def _real(name: str, function: Callable[..., float], *arguments: float) -> float:
    try:
        return function(*arguments)
    except (ValueError, OverflowError):
        raise NotArithmetic(name) from None
