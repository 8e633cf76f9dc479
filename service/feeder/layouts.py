"""Which of a feeder's columns a sample or share fills, from the meters that it names and the lengths of its lists."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from estimator.arrays import IntArray
from service.errors import Invalid
from service.feeder.channels import Channels
from service.feeder.parsing import quoted

Naming = Literal["meters", "buses"]


class Unusable(Exception):
    """Raised with a code and a cause, for one sample."""


@dataclass(frozen=True)
class Framing:
    """What a request says of all its samples: whose they are, and how many phasors each binary row holds."""

    meters: Sequence[str] = ()
    voltages: int | None = None
    currents: int | None = None

    def scope(self, channels: Channels) -> "Scope":
        """A meter's id may hold a comma itself, so only what names no meter is split."""
        names = [name for part in self.meters for name in ([part] if part in channels.columns_of else part.split(","))]
        try:
            return Scope(channels, "meters", names or None)
        except Unusable as fault:
            code, cause = fault.args
            raise Invalid("invalid_parameter" if code == "invalid_sample" else code, f"?meters=: {cause}") from None


class Scope:
    """The columns of the meters or buses in `names`, in that order. With no names, they are the whole feeder's."""

    def __init__(self, channels: Channels, naming: Naming, names: Any) -> None:
        self._channels, self._naming, self._names = channels, naming, names
        columns = np.arange(channels.count) if names is None else self._named_columns()
        self.voltages, self.currents = columns[columns < channels.voltages], columns[columns >= channels.voltages]

    def layout(self, voltages: int, currents: int) -> IntArray:
        """The columns of a sample whose `v` and `i` have these lengths."""
        if not voltages and not currents:
            raise Unusable("invalid_sample", "it has neither v nor i")
        return np.concatenate([self._filled("v", self.voltages, voltages), self._filled("i", self.currents, currents)])

    def _named_columns(self) -> IntArray:
        channels, names, kind = self._channels, self._names, "meter" if self._naming == "meters" else "bus"
        if type(names) is not list or not names or any(type(name) is not str for name in names):
            cause = f"{self._naming} must be a list of {kind} ids, each a string, but is {quoted(names)}"
            raise Unusable("invalid_sample", cause)
        if kind == "bus" and channels.listed:
            cause = f'the feeder lists its meters, so name them in "meters", not "buses"{self._meters_at(names[0])}'
            raise Unusable("invalid_sample", cause)
        seen = set()
        for name in names:
            if name not in channels.columns_of:
                hint = "" if kind == "bus" else self._meters_at(name) or f"; it has {quoted(list(channels.columns_of))}"
                raise Unusable(f"unknown_{kind}", f"the feeder has no {kind} {quoted(name)}{hint}")
            if name in seen:
                raise Unusable("invalid_sample", f"{kind} {quoted(name)} is listed twice")
            seen.add(name)
        return np.array([column for name in names for column in channels.columns_of[name]], np.intp)

    def _meters_at(self, bus: str) -> str:
        there = [meter.id for meter in self._channels.meters if meter.bus == bus]
        return f"; bus {quoted(bus)} has {quoted(there)}" if there else ""

    def _filled(self, name: str, columns: IntArray, count: int) -> IntArray:
        """A list has a value for each column, or for each that is no placeholder, or is left out."""
        if count in (0, len(columns)):
            return columns[:count]
        metered: IntArray = columns[self._channels.metered[columns]]
        if count == len(metered):
            return metered
        if self._channels.listed:
            size = f"{len(columns) or 'no'} {'voltage' if name == 'v' else 'current'}{'s' * (len(columns) != 1)}"
            whole = f'the feeder\'s meters have {size}; list the meters it covers in "meters"'
        else:
            size = f"{len(columns)} node{'s' * (len(columns) != 1)}"
            size += f", {len(metered)} with such a meter" if len(metered) < len(columns) else ""
            whole = f'the feeder has {size}; list the buses it covers in "buses"'
        expected = whole if self._names is None else f"its {self._naming} {quoted(self._names)} have {size}"
        raise Unusable("wrong_length", f"{name} has {count} value{'s' * (count > 1)}, but {expected}")
