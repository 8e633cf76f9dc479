"""Which worker a feeder belongs to. Every worker reaches the same answer from the same roll, with no leader."""

import hashlib
from collections.abc import Iterable


def owner(feeder_id: str, workers: Iterable[str]) -> str:
    """Rendezvous hashing: when a worker joins or leaves, only the feeders that it gains or held move."""
    return max(workers, key=lambda worker: hashlib.blake2b(f"{worker}/{feeder_id}".encode(), digest_size=8).digest())
