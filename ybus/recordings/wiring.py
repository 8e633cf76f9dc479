"""Which series feeds which channel of a declared feeder, and in which units."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from estimator.arrays import ComplexArray, IntArray, RealArray
from service.feeder.definition import FeederDefinition
from service.limits import MAX_PER_UNIT
from ybus.recordings.names import node_phase
from ybus.recordings.recording import Recording
from ybus.recordings.series import Series
from ybus.refusal import Refusal

# No energised feeder runs outside this, while kV read as V, or line-to-line voltages, land outside it.
PLAUSIBLE_PER_UNIT = (0.5, 1.5)


@dataclass(frozen=True)
class Wiring:
    """Series `sources[k]`, times `factors[k]`, is the feeder's channel `channels[k]`. `absent` ones have none."""

    recording: Recording
    nodes: int
    sources: IntArray
    channels: IntArray
    factors: RealArray
    absent: list[str]

    @property
    def absent_text(self) -> str:
        return self.absent[0] + f" and {len(self.absent) - 1} more channels" * (len(self.absent) > 1)

    def batches(self) -> Iterator[tuple[RealArray, ComplexArray, ComplexArray]]:
        """Times, voltages and currents in the feeder's order and units, NaN where there is no reading."""
        for t, values in self.recording.samples(room=2 * self.nodes):
            rows = np.full((len(t), 2 * self.nodes), complex(np.nan, np.nan))
            chosen = values[:, self.sources] * self.factors
            # A channel has several sources when its files state different units.
            sample, source = np.nonzero(~np.isnan(chosen))
            rows[sample, self.channels[source]] = chosen[sample, source]
            used = np.unique(sample)
            if used.size:
                yield t[used], rows[used, : self.nodes], rows[used, self.nodes :]


def phases_of(series: Sequence[Series], balanced: bool) -> list[str | None]:
    """The phase of the node that each series measures, or None for one that measures none."""
    siblings: dict[tuple[str, str], set[str]] = {}
    for one in series:
        siblings.setdefault((one.bus, one.quantity), set()).add(one.phase)
    return [node_phase(one.phase, siblings[one.bus, one.quantity], balanced) for one in series]


def wire(recording: Recording, definition: FeederDefinition) -> Wiring:
    channels, series = definition.channels, recording.catalogue.series
    nodes = {node: index for index, node in enumerate(definition.network().nodes)}
    wires, unused = [], []
    for source, (one, phase) in enumerate(zip(series, phases_of(series, not definition.buses[0].phases), strict=True)):
        node = None if phase is None else nodes.get((one.bus, phase))
        channel = None if node is None else node + channels.voltages * (one.quantity == "i")
        if channel is not None and channels.metered[channel] and recording.counts[source]:
            wires.append((source, channel, _factor(one, definition, recording.catalogue.origins[source])))
        elif recording.counts[source]:
            unused.append(one)
    if not wires:
        kind = "has phases" if definition.buses[0].phases else "is balanced"
        raise Refusal(f"{recording.paths[0]} holds {unused[0]}, but the feeder {kind} and meters no such channel")
    if unused:
        more = f" and {len(unused) - 1} more" * (len(unused) > 1)
        recording.notes.add(f"not used, since the feeder meters no such channel: {unused[0]}{more}")
    sources, wired, factors = map(np.array, zip(*wires, strict=True))
    absent = np.setdiff1d(np.flatnonzero(channels.metered), wired)
    names = [channels.describe(channel) for channel in absent]
    wiring = Wiring(recording, channels.voltages, sources, wired, factors, names)
    _check_levels(wiring, definition)
    return wiring


def _factor(series: Series, definition: FeederDefinition, origin: str) -> float:
    if series.per_unit in (None, definition.units == "pu"):
        return 1.0
    if definition.bases is None:
        raise Refusal(f"{origin}: {series} is in SI, but the feeder is per unit; give it base_mva and base_kv")
    base = definition.bases.volts(series.bus) if series.quantity == "v" else definition.bases.amps(series.bus)
    return base if series.per_unit else 1 / base


def _check_levels(wiring: Wiring, definition: FeederDefinition) -> None:
    recording = wiring.recording
    levels = recording.levels[wiring.sources] * abs(wiring.factors * definition.channels.scale[wiring.channels])
    voltages = np.flatnonzero(wiring.channels < wiring.nodes)
    suspects = [np.argmax(levels)] if not levels.max() < MAX_PER_UNIT else []
    if voltages.size:
        typical = voltages[np.argsort(levels[voltages])[len(voltages) // 2]]
        suspects += [] if PLAUSIBLE_PER_UNIT[0] < levels[typical] < PLAUSIBLE_PER_UNIT[1] else [typical]
    for suspect in suspects:
        source = wiring.sources[suspect]
        expected = "volts from line to neutral, and amps" if definition.units == "si" else "per unit"
        raise Refusal(
            f"{recording.catalogue.origins[source]}: {recording.catalogue.series[source]} averages "
            f"{recording.levels[source]:.4g}, which is {levels[suspect]:.3g} per unit; the feeder expects {expected}. "
            "Check its bases, or give the files' units, as in --units kV,A"
        )
