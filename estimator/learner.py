"""What the estimator asks of whatever learns a feeder for it. Samples reach a learner checked, and in per unit."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, Protocol

from numpy.typing import NDArray

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.fit.information import SampleInformation
from estimator.network.declaration import Network
from estimator.results import Estimate, Event, Information, OperatingPoint

Method = Literal["ml", "rls"]

MOST_DENSE_PARAMETERS = 1000


class Settings(NamedTuple):
    method: Method
    forgetting: float
    false_alarm_rate: float


class Counts(NamedTuple):
    incomplete: int
    outliers: int
    repeats: int


class Learner(Protocol):
    """The methods are those of `Estimator`. `dropped` counts the incomplete samples that never reached its stream."""

    dropped: int

    @property
    def suspects(self) -> int: ...

    def counts(self) -> Counts: ...

    def update(self, t: RealArray, readings: ComplexArray) -> list[Event]: ...

    def backfill(self, now: float, t: RealArray, readings: ComplexArray, given: BoolArray) -> None: ...

    def estimate(self) -> Estimate: ...

    def information(self) -> Information: ...

    def operating_point(self) -> OperatingPoint | None: ...

    def voltage_factor(self) -> ComplexArray: ...

    def sample_information(self) -> SampleInformation | None: ...

    def reconfigure(self, network: Network, settings: Settings) -> None: ...

    def to_arrays(self) -> dict[str, NDArray[Any]]: ...

    def load_arrays(self, arrays: Mapping[str, NDArray[Any]]) -> None: ...
