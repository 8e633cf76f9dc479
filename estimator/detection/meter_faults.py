"""Whether one meter or one clock explains quarantined samples: hypothesis-testing identification (Mili et al., 1984).

A residual is linear in each channel's gain, so each explanation is a small least-squares problem. The best of each
kind is then put to the full test, on samples from which the fault has been taken out.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.detection.hypotheses import predicted_cost
from estimator.detection.line_changes import MARGIN, cost_limit
from estimator.detection.monitor import Monitor
from estimator.detection.residual_test import ReferenceModel, ResidualTest
from estimator.fit.variance_components import meter_masks
from estimator.measurement.conditioning import in_slack_frame
from estimator.measurement.frames import Frames
from estimator.measurement.health import MeterHealth
from estimator.network.branches import Kind
from estimator.network.channels import Channels
from estimator.network.layout import Layout

# Smaller steps than these are within what sound meters do, and a line could as well have caused them.
SMALLEST_CLOCK_STEP, SMALLEST_RATIO_STEP = np.radians(0.05), 0.002
# A channel reads zero when it has fallen below this share of what it read before.
ZERO_SHARE = 0.01
# A stuck channel repeats its magnitude to within the rounding of the turn into the slack's frame.
STUCK_WITHIN = 1e-12
# Putting right a polarity, a unit, a factor of √3 or a shift of 30° changes a reading by more than this.
_SMALLEST_REWIRING = 0.4
# Explanations whose χ² differ by less than this cannot be told apart.
_INDISTINGUISHABLE = 1.0
# A meter that reads anything at all is tried again after this many samples.
_ERRATIC_PAUSE = 1024


class Symptom(Enum):
    STUCK = auto()
    ZERO = auto()
    CLOCK = auto()
    RATIO = auto()
    ERRATIC = auto()


@dataclass(frozen=True, eq=False)
class MeterFault:
    """The `faulty` channels read `factors` times what they should, or if there are none, nothing of use.

    `cost` is the samples' χ² without the fault. The channels of a `rival` could as well be to blame. A fault is
    `evident` if the meter's own readings show it, with no model.
    """

    symptom: Symptom
    faulty: BoolArray
    factors: ComplexArray | None = None
    cost: float = 0.0
    rival: BoolArray | None = None
    evident: bool = False

    @property
    def size(self) -> float:
        return np.inf if self.factors is None else float(np.abs(self.factors - 1).max())

    @property
    def slight(self) -> bool:
        return bool(self.size < (SMALLEST_CLOCK_STEP if self.symptom is Symptom.CLOCK else SMALLEST_RATIO_STEP))

    def taken_out(self, layout: Layout, frames: Frames) -> Frames:
        mended = frames.without(self.faulty) if self.factors is None else frames.scaled(1 / self.factors)
        return in_slack_frame(layout, mended)

    def recorded(
        self, health: MeterHealth, baseline: Frames, frames: Frames, interval: float
    ) -> tuple[MeterHealth, bool]:
        """The meters' health with this fault of the `frames` in it, and whether the fault only undoes earlier ones."""
        health, faulty = health.copy(), self.faulty
        mended = False
        match self.symptom:
            case Symptom.STUCK:
                magnitude = np.abs(frames.values).max(axis=0, where=frames.measured, initial=0)
                health.mute(faulty, magnitude * (1 - 10 * STUCK_WITHIN), magnitude * (1 + 10 * STUCK_WITHIN))
            case Symptom.ZERO:
                health.mute(faulty, np.zeros(len(faulty)), ZERO_SHARE * np.abs(baseline.mean()))
            case Symptom.ERRATIC:
                until = frames.t[-1] + _ERRATIC_PAUSE * interval
                mended = bool((health.muted_until[faulty] > frames.t[0] - _ERRATIC_PAUSE * interval / 4).any())
                health.mute(faulty, np.zeros(len(faulty)), np.full(len(faulty), np.inf), until)
            case Symptom.CLOCK:
                assert self.factors is not None
                device = health.channels.device[faulty][0]
                offset = np.angle(np.exp(1j * health.clock[device]) * self.factors[faulty][0])
                mended = bool(health.clock[device]) and abs(offset) < max(
                    SMALLEST_CLOCK_STEP / 2, abs(health.clock[device]) / 50
                )
                health.clock[device] = 0 if mended else offset
                health.clock_steps[device] += 1
            case Symptom.RATIO:
                assert self.factors is not None
                ratio = health.ratio * self.factors.real
                mended = bool((health.ratio != 1).any() and np.abs(ratio - 1)[faulty].max() < SMALLEST_RATIO_STEP / 2)
                health.ratio = np.where(faulty & mended, 1, ratio)
        return health, mended


def blame_a_meter(monitor: Monitor, frames: Frames, test: ResidualTest) -> MeterFault | None:
    """The first fault of a known kind that explains the samples, of which `test` is the monitor's test."""
    steps = [step for step in _steps(monitor, frames, test) if step.cost < 2 * test.limit]
    if not _seems_rightly_wired(monitor.reference):
        steps = [step for step in steps if step.size < _SMALLEST_REWIRING]
    evident = frozen(monitor.reference.model.layout.channels, monitor.baseline, frames)
    return _first_that_fits(monitor, frames, [*evident, *sorted(steps, key=lambda step: step.cost)])


def _seems_rightly_wired(reference: ReferenceModel) -> bool:
    """If not, a gross step may be the repair of a meter, and must not be undone."""
    branches, metered = reference.model.branches, reference.model.layout.through_channels
    lines = [branch for link in metered for branch in branches.at(link, Kind.SERIES)]
    return reference.trusted and bool((np.trace(branches.y[lines], axis1=1, axis2=2).real >= 0).all())


def blame_any_meter(monitor: Monitor, frames: Frames, test: ResidualTest) -> MeterFault | None:
    """The one meter without which the samples fit, whatever it reads, if the others are enough to show that."""
    channels = monitor.reference.model.layout.channels
    owned = [
        own for meter in range(len(channels.meters)) if (own := test.statistics.known & (channels.meter == meter)).any()
    ]
    signatures = (np.vstack([test.operator[own].real, test.operator[own].imag]) for own in owned)
    left = np.array([_left_after(signature, test.error) for signature in signatures])
    if len(left) < 3 or np.sort(left)[1] < test.limit:
        return None
    return _first_that_fits(monitor, frames, [MeterFault(Symptom.ERRATIC, owned[int(left.argmin())])])


def _first_that_fits(monitor: Monitor, frames: Frames, faults: list[MeterFault]) -> MeterFault | None:
    strict = replace(monitor, reference=replace(monitor.reference, trusted=True))
    layout = monitor.reference.model.layout
    for fault in faults:
        mended = fault.taken_out(layout, frames)
        if not (mended.measured & layout.channels.is_voltage).any():
            continue
        test = strict.test(mended)
        cost = predicted_cost(test.reference, test.statistics)
        if not test.alarmed and cost <= cost_limit(test):
            return replace(fault, cost=cost)
    return None


def frozen(channels: Channels, baseline: Frames, frames: Frames) -> Iterator[MeterFault]:
    """Channels that have fallen to zero or stopped moving, if they belong to one device."""
    magnitude = np.ma.masked_array(np.abs(frames.values), ~frames.measured)
    earlier = np.ma.masked_array(np.abs(baseline.values), ~baseline.measured)
    zero = np.ma.filled(magnitude.max(axis=0) < ZERO_SHARE * earlier.mean(axis=0), False)
    # The current of a meter that reads zero on all its channels was left out, as a dead bus's is.
    zero |= frames.deenergised.all(axis=0) & ~baseline.deenergised.any(axis=0)

    def moves(values: np.ma.MaskedArray) -> BoolArray:
        return np.ma.filled(values.min(axis=0) < (1 - STUCK_WITHIN) * values.max(axis=0), False)

    stuck = ~moves(magnitude) & (frames.measured.sum(axis=0) > 1) & moves(earlier) & ~zero
    for symptom, chosen in ((Symptom.STUCK, stuck), (Symptom.ZERO, zero)):
        for device in np.unique(channels.device[chosen]) if len(set(channels.device[chosen])) <= 3 else ():
            yield MeterFault(symptom, chosen & (channels.device == device), evident=True)


def _steps(monitor: Monitor, frames: Frames, test: ResidualTest) -> Iterator[MeterFault]:
    """The likeliest step of one device's clock, and of the ratios of one meter's voltages, currents or both."""
    layout, statistics = monitor.reference.model.layout, test.statistics
    channels, live = layout.channels, statistics.known & (statistics.level.power > 0)
    # Multiplying a channel's readings by 1 + δ adds Re(δ signature) to the summed residual.
    signatures = (statistics.steady_weights @ statistics.pooled.rows)[:, None] * test.operator
    clocks, ratios = [], []
    for device in np.unique(channels.device[live]):
        own = channels.device == device
        together = signatures[own].sum(axis=0)
        step = np.linalg.lstsq(np.column_stack([together.real, -together.imag]), -test.error)[0]
        turn = np.exp(1j * np.angle(1 + complex(*step)))
        cost = float(np.square(test.error + ((turn - 1) * together).real).sum())
        clocks.append(MeterFault(Symptom.CLOCK, own, np.where(own, 1 / turn, 1), cost))
    by_quantity = meter_masks(channels) & live
    voltages, currents = np.split(by_quantity, 2)
    groups = np.unique(np.vstack([by_quantity, voltages | currents]), axis=0)
    for own in groups[groups.any(axis=1)]:
        step = np.linalg.lstsq(signatures[own].real.T, -test.error)[0]
        cost = float(np.square(test.error + step @ signatures[own].real).sum()) + MARGIN * (own.sum() - 1) / 3
        factors = np.ones(len(channels), complex)
        factors[own] = 1 / np.where(np.abs(1 + step) > 1e-6, 1 + step, 1e-6)
        ratios.append(MeterFault(Symptom.RATIO, own, factors, cost))
    at_slack = layout.network.node_bus[channels.node] == layout.slack
    before, now = np.abs(monitor.baseline.last(len(frames)).mean()), np.abs(frames.mean())

    def unshown(fault: MeterFault) -> float:
        """The share of the step that the meter's own readings have not made."""
        assert fault.factors is not None
        step = (np.abs(fault.factors) - 1)[fault.faulty]
        shown = (now / np.maximum(before, 1e-100) - 1)[fault.faulty]
        return float(np.linalg.norm(shown - step) / (np.linalg.norm(step) + 1e-100))

    if clocks:
        yield _singled_out(clocks, [float(at_slack[fault.faulty].any()) for fault in clocks])
        ratio = _singled_out(ratios, [unshown(fault) for fault in ratios])
        yield replace(ratio, evident=unshown(ratio) < 0.5 and not monitor.follows_a_gap(frames))


def _singled_out(faults: list[MeterFault], doubts: list[float]) -> MeterFault:
    """Of those that fit best, the one in least doubt. With two meters, the residuals show only how they differ."""
    least = min(fault.cost for fault in faults)
    tied = [
        index
        for index in sorted(range(len(faults)), key=doubts.__getitem__)
        if faults[index].cost < least + _INDISTINGUISHABLE
    ]
    return replace(faults[tied[0]], rival=faults[tied[1]].faulty if len(tied) > 1 else None)


def _left_after(signatures: RealArray, error: RealArray) -> float:
    return float(np.square(error - np.linalg.lstsq(signatures.T, error, rcond=1e-7)[0] @ signatures).sum())
