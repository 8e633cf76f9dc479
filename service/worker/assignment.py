"""Which worker a feeder belongs to. Every worker reaches the same answer from the same roll, with no leader.

A feeder starts where its name hashes to. A worker that is busier than another then hands it some feeders.
"""

import hashlib
from collections.abc import Iterable, Mapping

# In cores. A move costs a replay, which a smaller difference between two workers does not repay.
SMALLEST_GAP = 0.1


def owner(feeder_id: str, workers: Iterable[str]) -> str:
    """Rendezvous hashing: when a worker joins or leaves, only the feeders that it gains or held move."""
    return max(workers, key=lambda worker: hashlib.blake2b(f"{worker}/{feeder_id}".encode(), digest_size=8).digest())


def to_hand_over(loads: Mapping[str, float], other: float) -> list[str]:
    """Which of the feeders with these `loads` to give to a worker whose load is `other`."""
    gap, chosen = sum(loads.values()) - other, []
    for feeder_id in sorted(loads, key=loads.__getitem__, reverse=True):
        # Each move narrows the gap by half at least, or leaves it open the same way, so no feeder is ever sent back.
        if gap > SMALLEST_GAP and SMALLEST_GAP / 50 < loads[feeder_id] <= 0.75 * gap:
            chosen.append(feeder_id)
            gap -= 2 * loads[feeder_id]
    return chosen
