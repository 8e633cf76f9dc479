"""What was published and what was then measured. From these alone, with no model, follows each DER's baseline."""

from dataclasses import dataclass, field

from estimator.design.controls import Control

LONGEST_DELAY = 8
"""The most rounds by which a controller may be late. Until its delay is known, it is taken to be this late."""

# Rounds for which a control may go unread, as when frames are lost, before it counts as having no meter.
_MOST_UNREAD = 3


@dataclass
class Entry:
    """One control's page in the ledger.

    `published[d]` is the order on which a controller that is d rounds late acts now, or None for local control.
    `baseline` is where the DER's own controller had it, and `steady` counts the samples in a row that found it there.
    It is `engaged` while an order may still be in force; `ordered` is then the range of all that it was given, as
    its meter would read them, and `age` the number of rounds since the last.
    """

    published: list[float | None] = field(default_factory=lambda: [None] * (LONGEST_DELAY + 1))
    reading: float | None = None
    unread: int = _MOST_UNREAD + 1
    baseline: float | None = None
    steady: int = 0
    engaged: bool = False
    ordered: list[float] = field(default_factory=list)
    age: int = 0

    @property
    def metered(self) -> bool:
        return self.unread <= _MOST_UNREAD

    def pass_rounds(self, count: int, *, withdrawn: bool) -> None:
        """In rounds that were not planned the last order stood, unless it was `withdrawn` at some time among them."""
        standing = self.published[0]
        passed = [None if withdrawn else standing] + [standing] * min(count - 1, LONGEST_DELAY)
        self.published = (passed + self.published)[: LONGEST_DELAY + 1]
        self.age += count if standing is None else 0

    def publish(self, order: float | None, offset: float = 0.0) -> None:
        self.published = [order, *self.published[:-1]]
        if order is None:
            self.age += 1
            return
        reached = [*self.ordered, order + offset]
        self.engaged, self.age, self.ordered = True, 0, [min(reached), max(reached)]

    def read(self, control: Control, longest_delay: int, valid_for: float) -> None:
        """Take in a reading, and note if it shows that the DER has let go of its last order."""
        expired = self.age > max(valid_for, longest_delay)
        if self.engaged and self.age > longest_delay and (expired or not self._lingers(control)):
            self.engaged, self.ordered = False, []
        self.reading, self.unread = control.measured, 0

    def miss(self, longest_delay: int, valid_for: float) -> None:
        """With no reading, only the expiry of its orders shows that the DER has let go."""
        self.unread += 1
        if not self.metered and self.age > max(valid_for, longest_delay):
            self.engaged, self.ordered = False, []

    def rebase(self, control: Control) -> None:
        """Take the baseline from a sample in which no DER is engaged."""
        if self.baseline is not None and abs(control.measured - self.baseline) <= 2 * control.resolution:
            self.steady += 1
        else:
            self.baseline, self.steady = control.measured, int(self.baseline is None)

    def reach(self, control: Control, longest_delay: int, offset: float) -> list[float]:
        """Everywhere that it may yet be: its baseline, each order that may still be acted on, and where it is."""
        if not self.engaged or self.baseline is None:
            return []
        places = [self.baseline, *(each + offset for each in self.published[: longest_delay + 1] if each is not None)]
        if self.reading is not None and not between(self.reading, places, control.tolerance):
            places.append(self.reading)
        return places

    def _lingers(self, control: Control) -> bool:
        """A controller that has lost its link stays at its last order, and a slow one is still on its way back."""
        now, tolerance = control.measured, control.tolerance
        if self.baseline is None or self.reading is None or abs(now - self.baseline) <= tolerance:
            return False
        sent_there = between(now, [self.baseline, *self.ordered], tolerance)
        return sent_there and between(now, [self.baseline, self.reading], tolerance)


def between(value: float, places: list[float], tolerance: float) -> bool:
    return min(places) - tolerance <= value <= max(places) + tolerance
