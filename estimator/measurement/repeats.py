"""Recognising samples that repeat earlier ones, as a looped recording's do, in a state of fixed size.

Noise never repeats, so equal readings are a replay. Fingerprints are kept of evenly spaced samples, and every other one
is let go when there are too many. A match marks the samples up to the next fingerprint as repeats too.

A fingerprint is a multiplicative hash (Knuth, The Art of Computer Programming, volume 3).
"""

from dataclasses import dataclass, field

import numpy as np

from estimator.arrays import BoolArray, ComplexArray

_MOST_FINGERPRINTS = 2048
# Odd multiples of 2⁶⁴ over the golden ratio, as in Knuth's multiplicative hashing.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@dataclass
class Fingerprints:
    """Of every `spacing`-th of the `fresh` samples so far. The next `presumed` samples are taken for repeats."""

    kept: dict[int, None] = field(default_factory=dict)
    spacing: int = 1
    fresh: int = 0
    presumed: int = 0
    repeats: int = 0

    def mark(self, values: ComplexArray) -> BoolArray:
        """Which of these samples are fresh."""
        fresh = np.ones(len(values), bool)
        for index, fingerprint in enumerate(_fingerprints(values)):
            if fingerprint in self.kept:
                self.presumed = self.spacing
            if self.presumed:
                self.presumed, self.repeats, fresh[index] = self.presumed - 1, self.repeats + 1, False
                continue
            if self.fresh % self.spacing == 0:
                self._keep(fingerprint)
            self.fresh += 1
        return fresh

    def _keep(self, fingerprint: int) -> None:
        self.kept[fingerprint] = None
        if len(self.kept) > _MOST_FINGERPRINTS:
            self.kept, self.spacing = dict.fromkeys(list(self.kept)[::2]), 2 * self.spacing


def _fingerprints(values: ComplexArray) -> list[int]:
    bits = values.view(np.uint64)
    multipliers = _GOLDEN * np.arange(1, 2 * bits.shape[1], 2, dtype=np.uint64)
    return list(((bits ^ (bits >> np.uint64(32))) @ multipliers).view(np.int64).tolist())
