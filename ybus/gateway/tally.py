"""What the gateway received, delivered and had to drop."""

import logging
from collections import Counter

log = logging.getLogger("ybus.gateway")


class Tally:
    """Drops are logged as sums, so that a device that fails 240 times a second does not flood the log."""

    def __init__(self) -> None:
        self.received = 0
        self.acknowledged = 0
        self.dropped: Counter[str] = Counter()
        self._unreported: Counter[str] = Counter()

    def drop(self, what: str, count: int = 1) -> None:
        self.dropped[what] += count
        self._unreported[what] += count

    def report_drops(self) -> None:
        for what, count in self._unreported.items():
            log.warning("dropped %s %s (%s in all)", f"{count:,}", what, f"{self.dropped[what]:,}")
        self._unreported.clear()

    def summary(self) -> list[str]:
        drops = [f"dropped {count:,} {what}" for what, count in self.dropped.items()]
        totals = f"received {self.received:,} frames; the service acknowledged {self.acknowledged:,}"
        return [totals, *(drops or ["dropped nothing"])]
