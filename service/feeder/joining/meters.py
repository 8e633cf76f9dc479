"""Which meters are live and which are silent."""

from dataclasses import dataclass
from math import inf
from typing import Any, Literal, NamedTuple

import numpy as np

from estimator.arrays import IntArray
from estimator.network import Meter
from service.feeder.channels import Channels
from service.feeder.joining.masks import Mask, mask_of, members
from service.feeder.joining.renumbering import Renumbering

_CACHED_LAYOUTS = 4096


@dataclass(frozen=True)
class MeterEvent:
    kind: Literal["meter_silent", "meter_back"]
    meter: str
    bus: str
    t: float
    detected_t: float


class Coverage(NamedTuple):
    """The metered channels of a share, and its meters both as a mask and as an index."""

    channels: Mask
    meters: Mask
    indices: IntArray | int


class Meters:
    """Silence is kept by channel, so that one dead phase is not waited for either. Events are by meter."""

    def __init__(self, channels: Channels) -> None:
        self.seen = np.full(len(channels.meters), -inf)
        self.silent_since: dict[int, float] = {}
        # Meters whose shares have been thrown away since they were last part of a sample.
        self.unjoined: Mask = 0
        self.silent: Mask = 0
        self._declare(channels, silent=0)

    def redeclare(self, channels: Channels, columns: Renumbering, meters: Renumbering) -> None:
        """A meter that stays keeps its past. A new one is waited for."""
        places = dict(zip(meters.old.tolist(), meters.new.tolist(), strict=True))
        self.seen, self.unjoined = meters.array(self.seen, -inf), meters.mask(self.unjoined)
        self.silent_since = {places[meter]: t for meter, t in self.silent_since.items() if meter in places}
        still_silent = mask_of(np.isin(channels.meter_of, list(self.silent_since)))
        self._declare(channels, silent=columns.mask(self.silent) & still_silent)

    def _declare(self, channels: Channels, silent: Mask) -> None:
        self.channels = channels
        self.metered = mask_of(channels.metered)
        self._of_meter = [0] * len(channels.meters)
        for channel in members(self.metered).tolist():
            self._of_meter[channels.meter_of[channel]] |= 1 << channel
        self._coverages: dict[bytes, Coverage] = {}
        self._owners: dict[Mask, Mask] = {}
        self._set_silent(silent & self.metered if self.metered & ~silent else 0)

    def coverage(self, layout: IntArray) -> Coverage:
        if (known := self._coverages.get(key := layout.tobytes())) is None:
            if len(self._coverages) >= _CACHED_LAYOUTS:
                self._coverages.clear()
            flags = np.zeros(self.channels.count, bool)
            flags[layout] = True
            channels = mask_of(flags) & self.metered
            indices = members(meters := self.owning(channels))
            known = self._coverages[key] = Coverage(channels, meters, int(indices[0]) if len(indices) == 1 else indices)
        return known

    def owning(self, channels: Mask) -> Mask:
        """The meters that have any of these channels."""
        if (meters := self._owners.get(channels)) is None:
            if len(self._owners) >= _CACHED_LAYOUTS:
                self._owners.clear()
            meters = self._owners[channels] = sum(1 << k for k, own in enumerate(self._of_meter) if own & channels)
        return meters

    def channels_of(self, meters: Mask) -> Mask:
        return sum(self._of_meter[meter] for meter in members(meters))

    def silence(self, channels: Mask, since: float, now: float) -> list[MeterEvent]:
        fallen = members(self.owning(channels) & ~self.owning(self.silent)).tolist()
        self.silent_since |= dict.fromkeys(fallen, since)
        self._set_silent(self.silent | channels)
        return [MeterEvent("meter_silent", meter.id, meter.bus, since, now) for meter in self._declared(fallen)]

    def revive(self, channels: Mask, t: float, now: float) -> list[MeterEvent]:
        before = self.owning(self.silent)
        self._set_silent(self.silent & ~channels)
        back = members(before & ~self.owning(self.silent)).tolist()
        return [MeterEvent("meter_back", meter.id, meter.bus, t, now) for meter in self._declared(back)]

    def to_state(self) -> dict[str, Any]:
        since = sorted(self.silent_since.items())
        return {"seen": self.seen.tolist(), "silent": self.silent, "since": since, "unjoined": self.unjoined}

    def restore(self, state: dict[str, Any]) -> None:
        self.seen[:], self.silent_since, self.unjoined = state["seen"], dict(state["since"]), state["unjoined"]
        self._set_silent(state["silent"])

    def _declared(self, indices: list[int]) -> list[Meter]:
        return [self.channels.meters[index] for index in indices]

    def _set_silent(self, silent: Mask) -> None:
        self.silent = silent
        self.live_channels: Mask = self.metered & ~silent
        self.live: Mask = self.owning(self.live_channels)
        self.silent_since = {meter: t for meter, t in self.silent_since.items() if self._of_meter[meter] & silent}
