"""All that is kept of past samples: a triangular factor for each band, topology and set of silent meters.

Factors are updated by orthogonal steps, as in a square-root information filter (Bierman, 1977).
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import lapack

from estimator.arrays import ComplexArray, RealArray
from estimator.measurement.frames import Availability, Frames
from estimator.measurement.octaves import BANDS, OCTAVES_IN_A_BAND, Blocks, Details, joined, ticks_of, transform
from estimator.measurement.spans import spans_of, united
from estimator.measurement.statistics import Band, Level, Statistics, compressed

MOST_SEGMENTS = 8
# Updating a band's factor costs as much as adding forty rows to it, so blocks gather before they are joined.
_GATHERED, _PANEL = 512, 16
# What a detail says of one line rests on about five meters, at its ends and beyond, in each of two stretches.
_READINGS_IN_A_DETAIL = 10


@dataclass(frozen=True, eq=False)
class Segment:
    """The running statistics of one topology and one availability.

    `bands` hold the details so far, and `blocks` the means yet to be joined. The newest sample came at `last_t`
    and has `last_tick`. `weight` and `squared_weight` sum the samples' weights and their squares. Their times lie
    within the `spans`. For each band, `made_up` is the share of the readings that were filled in for that long.
    """

    topology: int
    availability: Availability
    bands: tuple[Band, ...]
    blocks: Blocks
    level: Level
    weight: float = 0.0
    squared_weight: float = 0.0
    last_t: float = 0.0
    last_tick: int = -1
    spans: RealArray = field(default_factory=lambda: np.zeros((0, 2)))
    made_up: RealArray = field(default_factory=lambda: np.zeros(BANDS))

    @classmethod
    def empty(cls, topology: int, availability: Availability) -> "Segment":
        zeros = np.zeros(len(availability.known), complex)
        bands = tuple(Band(np.zeros((0, len(zeros)), complex), 0.0, index) for index in range(BANDS))
        return cls(topology, availability, bands, Blocks.empty(len(zeros)), Level(zeros, zeros.real, zeros))

    def matches(self, other: "Segment") -> bool:
        return self.topology == other.topology and self.availability == other.availability

    def faded(self, by: float) -> "Segment":
        if by == 1:
            return self
        bands = tuple(Band(band.rows * np.sqrt(by), band.count * by, band.index) for band in self.bands)
        weights = {"weight": self.weight * by, "squared_weight": self.squared_weight * by**2}
        return replace(self, bands=bands, blocks=self.blocks.faded(by), **weights)  # type: ignore[arg-type]

    def absorbing(self, frames: Frames, weights: RealArray, interval: float) -> "Segment":
        values = frames.values * self.availability.known
        ticks = ticks_of(frames.t, self.last_t if self.weight else float(frames.t[0]), self.last_tick, interval)
        blocks, details = self.blocks + Blocks(ticks, frames.t, weights, weights**2, values), list[Details]()
        if len(blocks) >= _GATHERED:
            blocks, details = transform(blocks, interval, next_tick=ticks[-1] + 1)
        weight = self.weight + float(weights.sum())
        share = 1 - self.weight / weight
        return replace(
            self,
            bands=_with_details(self.bands, details),
            blocks=blocks,
            level=self.level.blended(Level.of(values, weights), share),
            made_up=self.made_up + share * (_made_up(frames) - self.made_up),
            weight=weight,
            squared_weight=self.squared_weight + float(weights @ weights),
            last_t=float(frames.t[-1]),
            last_tick=int(ticks[-1]),
            spans=united(self.spans, spans_of(frames.t), interval),
        )

    def closed(self, interval: float) -> "Segment":
        """With its blocks joined into one, which is the mean level."""
        if len(self.blocks) < 2:
            return self
        blocks, details = transform(self.blocks, interval)
        return replace(self, bands=_with_details(self.bands, details), blocks=blocks)

    def merged(self, later: "Segment", interval: float) -> "Segment":
        """Both must be closed."""
        bands = tuple(
            _stacked(own, other.rows, other.count) for own, other in zip(self.bands, later.bands, strict=True)
        )
        blocks = self.blocks + later.blocks
        if len(blocks) == 2:
            blocks, detail = joined(self.blocks, later.blocks, interval)
            bands = _with_details(bands, [detail])
        weight = self.weight + later.weight
        level = self.level.blended(later.level, later.weight / weight)
        squared_weight = self.squared_weight + later.squared_weight
        made_up = self.made_up + later.weight / weight * (later.made_up - self.made_up)
        later = replace(later, spans=united(self.spans, later.spans, interval), made_up=made_up)
        return replace(later, bands=bands, blocks=blocks, level=level, weight=weight, squared_weight=squared_weight)

    def statistics(self, scale: float = 1.0) -> Statistics:
        """Of a closed segment, with every weight multiplied by `scale`."""
        blocks = self.blocks
        mean_level = Band(
            np.sqrt(blocks.weight)[:, None] * blocks.mean,
            float((blocks.squared_weight / np.maximum(blocks.weight, 1e-100)).sum()),
        )
        shares = zip((*self.bands, mean_level), [*(1 - self.made_up) ** _READINGS_IN_A_DETAIL, 1.0], strict=True)
        bands = (Band(b.rows * np.sqrt(scale), b.count * scale, b.index, whole) for b, whole in shares if b.count)
        return Statistics(tuple(bands), self.level, self.availability, self.topology)


def _made_up(frames: Frames) -> RealArray:
    if not frames.filled.any():
        return np.zeros(BANDS)
    ages, shortest = frames.ages()[frames.known], 2 ** (OCTAVES_IN_A_BAND * np.arange(BANDS))
    return np.asarray((ages[:, None] >= shortest).mean(axis=0))


def _with_details(bands: tuple[Band, ...], details: list[Details]) -> tuple[Band, ...]:
    if not details:
        return bands
    rows, count, index = (np.concatenate([getattr(d, name) for d in details]) for name in ("rows", "count", "band"))
    stacked = list(bands)
    for band in set(index.tolist()):
        chosen = index == band
        stacked[band] = _stacked(bands[band], rows[chosen], float(count[chosen].sum()))
    return tuple(stacked)


def _stacked(band: Band, rows: ComplexArray, count: float) -> Band:
    """A band holds its rows as they are until they would fill a triangular factor."""
    if not len(rows):
        return band
    columns = 2 * rows.shape[1]
    if len(band.rows) < columns:
        return Band(compressed(np.vstack([band.rows, rows])), band.count + count, band.index)
    factor = lapack.dtpqrt(0, min(_PANEL, columns), band.rows.view(float), rows.view(float))[0]
    return Band(np.ascontiguousarray(factor).view(complex), band.count + count, band.index)


@dataclass(frozen=True, eq=False)
class Memory:
    """`recent` holds the samples since the last refit apart from the `segments`, so that the two can be compared.

    `interval` is the usual time between samples, in seconds.
    """

    recent: Segment
    interval: float
    segments: tuple[Segment, ...] = ()

    def absorbing(self, frames: Frames, forgetting: float) -> "Memory":
        """Samples that are not fresh are passed over."""
        frames = frames if frames.fresh.all() else frames[frames.fresh]
        if not len(frames):
            return self
        fade = forgetting ** len(frames)
        weights = forgetting ** np.arange(len(frames) - 1, -1, -1.0)
        recent = self.recent.faded(fade).absorbing(frames, weights, self.interval)
        return Memory(recent, self.interval, tuple(segment.faded(fade) for segment in self.segments))

    def committed(self, topology: int | None = None, availability: Availability | None = None) -> "Memory":
        """With the recent samples among the others, ready for samples of this topology and availability."""
        recent = self.recent.closed(self.interval)
        following = Segment.empty(
            recent.topology if topology is None else topology,
            recent.availability if availability is None else availability,
        )
        if not recent.weight:
            return replace(self, recent=following)
        others = [segment for segment in self.segments if not segment.matches(recent)]
        newest = next((s.merged(recent, self.interval) for s in self.segments if s.matches(recent)), recent)
        # A segment that has faded below one sample, or is the lightest of too many, makes room.
        kept = sorted((segment for segment in others if segment.weight >= 1), key=lambda segment: -segment.weight)
        return Memory(following, self.interval, (*kept[: MOST_SEGMENTS - 1], newest))

    def without_recent(self) -> "Memory":
        return replace(self, recent=Segment.empty(self.recent.topology, self.recent.availability))

    def without_mean_levels(self) -> "Memory":
        """After a meter's ratio has changed by an amount that is only roughly known, only the details still hold."""
        memory = self.committed()
        segments = (replace(segment, blocks=segment.blocks[:0]) for segment in memory.segments)
        return replace(memory, segments=tuple(s for s in segments if any(band.count for band in s.bands)))

    def renumbered(self, topologies: list[int]) -> "Memory":
        """After the model has kept only these topologies."""
        recent, *segments = (replace(s, topology=topologies.index(s.topology)) for s in (self.recent, *self.segments))
        return Memory(recent, self.interval, tuple(segments))

    def statistics(self) -> list[Statistics]:
        """Of the committed segments, the heaviest first.

        They are scaled by Σw / Σw², which makes a weighted sum as uncertain as that many plain samples.
        """
        if not self.segments:
            return []
        scale = sum(s.weight for s in self.segments) / sum(s.squared_weight for s in self.segments)
        return [segment.statistics(scale) for segment in sorted(self.segments, key=lambda segment: -segment.weight)]

    def recent_statistics(self) -> Statistics:
        return self.recent.closed(self.interval).statistics(self.recent.weight / self.recent.squared_weight)


def usual_interval(t: RealArray) -> float:
    steps = np.diff(t)
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
