"""One feeder's whole state: it joins shares, feeds the estimator, and answers for both."""

from collections.abc import Iterable
from dataclasses import asdict
from functools import partial
from itertools import chain
from math import floor
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import orjson
from numpy.typing import ArrayLike

from estimator import Estimator
from estimator.arrays import ComplexArray, RealArray
from estimator.network.correspondence import Correspondence
from estimator.results import Event, Problem
from service.errors import Conflict, Invalid, ServiceError
from service.feeder import archive, matrices, reporting
from service.feeder.containment import EstimatorRaised, Failures, update_contained
from service.feeder.definition import FeederDefinition, validate_definition
from service.feeder.entries import Batch
from service.feeder.joining import Joiner, MeterEvent, Run, health
from service.feeder.replies import Reply
from service.feeder.screening import screen

if TYPE_CHECKING:
    from estimator.design import Plan, Situation

# The estimator is fastest on long runs. This many phasors (8 MiB) are gathered for it at most.
_GATHERED_PHASORS = 2**19
# Epoch seconds are rounded to 0.24 µs, which must not put a sample on a round's boundary into the round before.
_ROUNDING = 1e-6
# The year 10000. Without a clock, only what lies beyond it is known to be in the future.
_END_OF_TIME = 2.534e11


class Pipeline:
    """Everything it holds follows from the definitions and samples it was given, in their order.

    A sample on which the estimator raises is left out. An owner who can replay the samples may turn `contained` off,
    which is faster, and then gets `EstimatorRaised` instead.
    """

    def __init__(self, definition: FeederDefinition, estimator: Estimator | None = None) -> None:
        self.definition = definition
        network, channels = definition.estimated
        self.estimator = estimator or Estimator(network, **_settings(definition))
        self.contained = True
        self._lines = reporting.LineReplies(definition)
        self._failures = Failures()
        self._joiner = Joiner(channels, definition.wait, definition.horizon)

    @property
    def samples(self) -> int:
        return self.estimator.samples

    @property
    def t(self) -> float | None:
        """The time of the newest sample taken in."""
        return self.estimator.t

    @property
    def round(self) -> int | None:
        return None if self.t is None else floor((self.t + _ROUNDING) / self.definition.design.period)

    def take(self, entries: Iterable[bytes]) -> list[Reply]:
        """Takes entries of the log. Returns the events that they raise, which have no id yet."""
        return self._feed(chain.from_iterable(self._join(Batch.from_entry(entry)) for entry in entries))

    def take_rows(self, t: ArrayLike, v: ArrayLike, i: ArrayLike) -> list[Reply]:
        """Takes whole samples in the feeder's units, with NaN for a missing phasor. A bad row refuses them all."""
        channels = self.definition.channels
        times, voltages, currents = np.asarray(t, float), np.asarray(v, complex), np.asarray(i, complex)
        shapes = (len(times), channels.voltages), (len(times), channels.currents)
        if (voltages.shape, currents.shape) != shapes:
            raise Invalid("wrong_length", f"v and i need shapes {shapes}, but have {voltages.shape, currents.shape}")
        rows = np.hstack([voltages, currents])
        rows[np.isnan(rows)] = complex(np.nan, np.nan)
        raw = channels.batch(times, rows, np.arange(channels.count))
        batch, faults = screen(raw, channels, now=_END_OF_TIME)
        for item, (code, cause) in faults.items():
            raise Invalid(code, f"the sample at t = {raw.t[item]:.6f}: {cause}")
        return self._feed(self._join(batch)) if len(batch.t) else []

    def flush(self) -> list[Reply]:
        """Stops waiting for missing shares, as at the end of a recording."""
        return self._feed(self._joiner.flush())

    def redefine(self, definition: FeederDefinition) -> list[Reply]:
        """Keeps what was learnt. Samples that no longer have to wait are taken, and may raise events."""
        if reason := definition.conflict_with(self.definition):
            raise Conflict("definition_conflict", reason)
        network, channels = definition.estimated
        # What waits was sent of the old circuit, and must be judged by it.
        keeps_the_circuit = Correspondence(self.estimator.network, network).keeps_the_circuit
        events = [] if keeps_the_circuit else self.flush()
        self.estimator.reconfigure(network, **_settings(definition))
        self.definition, self._lines = definition, reporting.LineReplies(definition)
        return events + self._feed(self._joiner.redefine(channels, definition.wait, definition.horizon))

    def admittance(self) -> Reply:
        return matrices.admittance(self.definition, self.estimator.estimate()) | self._progress()

    def topology(self) -> Reply:
        problems = self._failures.problems(self.t) + self._joining_problems()
        return reporting.topology(self.definition, self.estimator.estimate(), problems, self._lines) | self._progress()

    def meters(self) -> Reply:
        estimate, last_seen = self.estimator.estimate(), health.last_seen(self._joiner)
        return reporting.meters(self.definition, estimate, self._joining_problems(), last_seen) | self._progress()

    def state(self, form: matrices.Form | None = None) -> Reply:
        information, point = self.estimator.information(), self.estimator.operating_point()
        return matrices.state(self.definition, information, point, form) | self._progress()

    def counters(self) -> Reply:
        """All but `backlog`, which only the log knows."""
        joiner = self._joiner
        return {
            **self._progress(),
            "outliers": self.estimator.outliers,
            "suspects": self.estimator.suspects,
            "repeats": self.estimator.repeats,
            "waiting": len(joiner.waiting),
            **asdict(joiner.tally),
            "incomplete": joiner.tally.incomplete + self.estimator.incomplete + self._failures.count,
            "failed": self._failures.count,
            "last_seen": health.last_seen(joiner),
            "silent": [joiner.meters.channels.meters[meter].id for meter in sorted(joiner.meters.silent_since)],
        }

    def situation(self, previous: "Plan | None", switched: bool = False) -> "Situation":
        """What the next round is planned on. `switched` says that a change was reported since `previous`."""
        from estimator.design import Situation

        return Situation.of(self.estimator, self.definition.limits(), self.round or 0, previous, switched)

    def dump(self) -> bytes:
        joining, waiting = self._joiner.to_state()
        facts = {"joining": joining, "failures": asdict(self._failures)}
        arrays = {"definition": np.frombuffer(self.definition.encoded, np.uint8)}
        arrays |= {f"joining/{name}": array for name, array in waiting.items()}
        arrays |= {f"estimator/{name}": np.asarray(array) for name, array in self.estimator.to_arrays().items()}
        return archive.pack(facts, arrays)

    @classmethod
    def load(cls, stored: bytes) -> Self:
        """Raises `UnreadableState` for a state that is damaged, or from a later release."""
        facts, arrays = archive.unpack(stored)
        try:
            definition = validate_definition(orjson.loads(arrays["definition"].tobytes()))
            pipeline = cls(definition, _revived(definition, _under("estimator/", arrays)))
            pipeline._failures = Failures(**facts.get("failures", {}))
            pipeline._joiner.restore(facts["joining"], _under("joining/", arrays))
        except (ServiceError, LookupError, TypeError, ValueError) as error:
            raise archive.damaged(f"its parts do not fit together ({error!r})") from error
        return pipeline

    def _progress(self) -> Reply:
        return {"samples": self.samples, "t": self.t}

    def _join(self, batch: Batch) -> Iterable[Run | MeterEvent]:
        sent, (_, joined) = self.definition.channels, self.definition.estimated
        return self._joiner.take(batch if joined is sent else sent.without_placeholders(batch))

    def _joining_problems(self) -> list[Problem]:
        needs_every_meter = self.definition.method == "rls" or self.definition.lines is None
        return health.problems(self._joiner, needs_every_meter=needs_every_meter)

    def _feed(self, joined: Iterable[Run | MeterEvent]) -> list[Reply]:
        events: list[Reply] = []
        runs: list[Run] = []
        gathered = 0
        for item in joined:
            if isinstance(item, MeterEvent) or gathered > _GATHERED_PHASORS or (runs and not _follows(item, runs[-1])):
                events += self._update(runs)
                runs, gathered = [], 0
            if isinstance(item, MeterEvent):
                events.append(reporting.with_meter_name(self.definition, asdict(item)))
            else:
                runs.append(item)
                gathered += item.values.size
        return events + self._update(runs)

    def _update(self, runs: list[Run]) -> list[Reply]:
        if not runs:
            return []
        t = np.concatenate([run.t for run in runs])
        values = runs[0].values if len(runs) == 1 else np.concatenate([run.values for run in runs])
        v, i = np.hsplit(values, [self._joiner.meters.channels.voltages])
        if runs[0].late:
            self.estimator.backfill(v, i, t, np.concatenate([run.earlier for run in runs]))
            return []
        return [reporting.event(self.definition, change) for change in self._estimate(v, i, t)]

    def _estimate(self, v: ComplexArray, i: ComplexArray, t: RealArray) -> list[Event]:
        if self.contained or self._failures.in_a_row:
            revive = partial(_revived, self.definition)
            self.estimator, changes = update_contained(self.estimator, revive, (v, i, t), self._failures)
            return changes
        try:
            return self.estimator.update(v, i, t)
        except Exception as error:
            raise EstimatorRaised from error


def stored_joiner(stored: bytes | None, definition: FeederDefinition) -> Joiner:
    """The joiner of a stored pipeline, or of a new one, under this definition and without the cost of an estimator."""
    if stored is None:
        return Joiner(definition.estimated[1], definition.wait, definition.horizon)
    facts, arrays = archive.unpack(stored)
    then = validate_definition(orjson.loads(arrays["definition"].tobytes()))
    joiner = Joiner(then.estimated[1], then.wait, then.horizon)
    joiner.restore(facts["joining"], _under("joining/", arrays))
    if then != definition:
        joiner.redefine(definition.estimated[1], definition.wait, definition.horizon)
    return joiner


def _follows(run: Run, before: Run) -> bool:
    """Whether the estimator can take both at once. After a wild stamp, even live samples go back in time."""
    return run.late == before.late and (run.late or bool(run.t[0] >= before.t[-1]))


def _revived(definition: FeederDefinition, arrays: dict[str, np.ndarray]) -> Estimator:
    return Estimator.from_arrays(arrays, definition.estimated[0], **_settings(definition))


def _settings(definition: FeederDefinition) -> dict[str, Any]:
    rate = definition.false_alarm_rate
    return {"method": definition.method, "forgetting": definition.forgetting_factor, "false_alarm_rate": rate}


def _under(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
