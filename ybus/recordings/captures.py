"""A C37.118 capture as readings. Its stations are the meters."""

import cmath
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np

from ybus.c37118 import Channel, Configuration, DataFrame, Station
from ybus.c37118.capture import Capture
from ybus.c37118.quality import status_fault
from ybus.recordings.names import PhasorName, recognise, tidy
from ybus.recordings.notes import Notes
from ybus.recordings.options import ReadOptions
from ybus.recordings.series import ABSENT, FLAGGED, Catalogue
from ybus.recordings.sources import Source
from ybus.recordings.spool import READING, Readings
from ybus.recordings.stations import recognise_channel, type_fault
from ybus.textfiles.decoding import fold, quoted

_READINGS_AT_ONCE = 2**14


class CaptureSource(Source):
    """Its data frames count from 0, as `ybus decode` lists them."""

    unit = "frame"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.capture = Capture(path)


@dataclass(frozen=True)
class _Tap:
    channel: int
    series: int


class CaptureReader:
    def __init__(self, source: CaptureSource, options: ReadOptions, catalogue: Catalogue, notes: Notes) -> None:
        self._source, self._options, self._catalogue, self._notes = source, options, catalogue, notes
        self._taps: WeakKeyDictionary[Configuration, list[list[_Tap]]] = WeakKeyDictionary()

    def readings(self) -> Iterator[Readings]:
        capture = self._source.capture
        block: list[tuple[float, complex, int, int, int]] = []
        for number, data in enumerate(capture.data_frames()):
            block += [(data.t, value, number, series, 0) for series, value in self._phasors(data, number)]
            if len(block) >= _READINGS_AT_ONCE:
                self._source.position = capture.position
                yield np.array(block, READING)
                block = []
        self._source.position = capture.position
        self._source.remarks += capture.skipped
        yield np.array(block, READING)

    def _phasors(self, data: DataFrame, number: int) -> Iterator[tuple[int, complex]]:
        if data.configuration not in self._taps:
            self._taps[data.configuration] = self._plan(data.configuration, number)
        accepted = self._options.accepted
        for reading, taps in zip(data.readings(), self._taps[data.configuration], strict=True):
            if taps and (fault := data.fault(accepted) or status_fault(reading.stat, accepted)):
                self._catalogue.lose([tap.series for tap in taps], FLAGGED, f"{self._source.at(number)} ({fault})")
                continue
            for tap in taps:
                if phasor := reading.phasors[tap.channel]:
                    yield tap.series, cmath.rect(*phasor)
                else:
                    self._catalogue.lose([tap.series], ABSENT, self._source.at(number))

    def _plan(self, configuration: Configuration, number: int) -> list[list[_Tap]]:
        """For each station, the channels that are used."""
        owners: dict[int, str] = {}
        plan: list[list[_Tap]] = []
        unknown = []
        for station in configuration.stations:
            plan.append([])
            for index, channel in enumerate(station.channels):
                heading = tidy(f"{station.name} {channel.name}")
                new = self._options.renames.get(heading)
                name = self._name(channel, new)
                if name is None:
                    unknown += [quoted(heading)] * (fold(new or "") != "ignore")
                elif (series := self._series(station, channel, name, number)) is not None:
                    if series in owners:
                        both = f"{owners[series]} and {quoted(heading)}"
                        raise self._source.refusal(
                            number,
                            f"channels {both} are both {self._catalogue.series[series]}; "
                            "rename or drop one with --map, or name a station by its IDCODE with --map '#7=NAME'",
                        )
                    owners[series] = quoted(heading)
                    plan[-1].append(_Tap(index, series))
        if unknown:
            listed = ", ".join(unknown[:8]) + f" and {len(unknown) - 8} more" * (len(unknown) > 8)
            advice = "name them as in --map '* PHS 1=* VA'"
            self._notes.add(
                f"channels not used, since their phase is not known: {listed}; {advice}", self._source.label
            )
        return plan

    def _name(self, channel: Channel, new: str | None) -> PhasorName | None:
        known = self._catalogue.known
        if new:
            name = recognise(new, known)
            return name if isinstance(name, PhasorName) else None
        name = recognise_channel(channel, known)
        # A label before the channel's name, such as that of a bay, counts only if the feeder may have such a meter.
        return replace(name, bus=None) if name and not known else name

    def _series(self, station: Station, channel: Channel, name: PhasorName, number: int) -> int | None:
        catalogue, renames = self._catalogue, self._options.renames
        owner = renames.get(f"#{station.idcode}") or renames.get(tidy(station.name)) or station.name
        if name.bus and fold(name.bus) != fold(station.name) and fold(owner) != "ignore":
            owner = name.bus if fold(name.bus) in catalogue.known or not catalogue.known else f"{owner} {name.bus}"
        if (meter := catalogue.station_meter(owner, self._source, number)) is None:
            return None
        if fault := type_fault(channel, name.quantity, self._options.accepted):
            cause = f"station {quoted(station.name)}: {fault}; if the device is wrong, give --accept phasor_type"
            raise self._source.refusal(number, cause)
        return catalogue.number(meter, name.phase, name.quantity, None, self._source, number)
