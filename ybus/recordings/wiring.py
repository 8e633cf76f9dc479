"""Which series feeds which channel of a declared feeder, and in which units."""

import math
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from estimator.arrays import ComplexArray, IntArray, RealArray
from service.feeder.channels import Channels
from service.feeder.definition import FeederDefinition
from ybus.recordings.names import channel_phase
from ybus.recordings.recording import Recording
from ybus.recordings.series import Series
from ybus.refusal import Refusal

_QUANTITIES = {"v": "voltage", "i": "current"}


@dataclass(frozen=True)
class Wiring:
    """Series `sources[k]`, times `factors[k]`, is the feeder's channel `columns[k]`.

    The `absent` channels have no reading. `losses` says why, for those whose readings were all left out.
    """

    recording: Recording
    channels: Channels
    sources: IntArray
    columns: IntArray
    factors: RealArray
    absent: list[int]
    losses: dict[int, str]

    @property
    def absent_text(self) -> str:
        first = min(self.absent, key=lambda column: column not in self.losses)
        more = f" and {len(self.absent) - 1} more channels" * (len(self.absent) > 1)
        return self.channels.describe(first) + more + f" (all are {self.losses.get(first)})" * (first in self.losses)

    @property
    def only_whole_meters_are_absent(self) -> bool:
        meter_of = self.channels.meter_of
        return not np.isin(meter_of[self.absent], meter_of[self.columns]).any()

    def batches(self) -> Iterator[tuple[RealArray, ComplexArray, ComplexArray]]:
        """Times, voltages and currents in the feeder's order and units, NaN where there is no reading."""
        for t, values in self.recording.samples(room=self.channels.count):
            rows = self.rows(values)
            if (used := ~np.isnan(rows).all(axis=1)).any():
                v, i = np.hsplit(rows[used], [self.channels.voltages])
                yield t[used], v, i

    def rows(self, values: ComplexArray) -> ComplexArray:
        """Samples with a column for each series, as samples with one for each channel."""
        rows = np.full((len(values), self.channels.count), complex(np.nan, np.nan))
        chosen = values[:, self.sources] * self.factors
        # A channel has several sources when its files state different units.
        sample, source = np.nonzero(~np.isnan(chosen))
        rows[sample, self.columns[source]] = chosen[sample, source]
        return rows


def phases_of(series: Sequence[Series], balanced: bool, line_to_line: Container[str] = ()) -> list[str | None]:
    """The phase of the channel that each series is, or None. `line_to_line` are the meters that read such voltages."""
    siblings: dict[tuple[str, str], set[str]] = {}
    for one in series:
        siblings.setdefault((one.meter, one.quantity), set()).add(one.phase)
    return [
        channel_phase(
            one.phase,
            siblings[one.meter, one.quantity],
            balanced=balanced,
            line_to_line=one.quantity == "v" and one.meter in line_to_line,
        )
        for one in series
    ]


def wire(recording: Recording, definition: FeederDefinition) -> Wiring:
    channels, catalogue = definition.channels, recording.catalogue
    metered = np.flatnonzero(channels.metered).tolist()
    column_of = {(channels[k].meter.id, channels[k].quantity, channels[k].phase): k for k in metered}
    line_to_line = {meter.id for meter in channels.meters if meter.voltage == "line_to_line"}
    phases = phases_of(catalogue.series, not definition.buses[0].phases, line_to_line)
    wires, unused, losses = [], [], {}
    for source, (one, phase) in enumerate(zip(catalogue.series, phases, strict=True)):
        column = column_of.get((one.meter, _QUANTITIES[one.quantity], phase))  # type: ignore[arg-type]
        if column is None:
            unused += [one] if recording.counts[source] else []
        elif recording.counts[source]:
            wires.append((source, column, _factor(one, column, definition, catalogue.origins[source])))
        elif source in catalogue.losses:
            losses[column] = catalogue.losses[source]
    if not wires and not unused:
        raise Refusal(f"{recording.paths[0]} holds no usable phasor")
    if not wires:
        kind = "has phases" if definition.buses[0].phases else "is balanced"
        raise Refusal(f"{recording.paths[0]} holds {unused[0]}, but the feeder {kind} and meters no such channel")
    if unused:
        more = f" and {len(unused) - 1} more" * (len(unused) > 1)
        recording.notes.add(f"not used, since the feeder meters no such channel: {unused[0]}{more}")
    sources, columns, factors = map(np.array, zip(*wires, strict=True))
    return Wiring(recording, channels, sources, columns, factors, np.setdiff1d(metered, columns).tolist(), losses)


def _factor(series: Series, column: int, definition: FeederDefinition, origin: str) -> float:
    if series.per_unit in (None, definition.units == "pu"):
        return 1.0
    if definition.bases is None:
        raise Refusal(f"{origin}: {series} is in SI, but the feeder is per unit; give it base_mva and base_kv")
    channel = definition.channels[column]
    volts = definition.bases.volts(channel.meter.bus) * (math.sqrt(3) if channel.line_to_line else 1)
    base = volts if series.quantity == "v" else definition.bases.amps(channel.meter.bus)
    return base if series.per_unit else 1 / base
