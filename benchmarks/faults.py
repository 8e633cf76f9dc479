"""Mixed faults at random moments under load: `python -m benchmarks.faults [FAULTS [SEED]]`.

Feeders stream to real services, one for each way of running Redis, and switch a line every 500 samples. Afterwards the
same samples and edits go to new feeders with nothing going wrong, and counts, estimates and events are compared. Exits
with 1 if any differ.
"""

import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

from threadpoolctl import threadpool_limits

from tests.service.faults import InACluster, OneAddress, OwnRedis, UnderSentinel, ordeal

FAULTS, SEED, FEEDERS, PAUSE = 1000, 1, 2, 0.25
# Sentinel and a cluster take many seconds over a failover, so they get fewer faults in the same time.
SITES = {
    "Its own Redis": (OwnRedis, 0.33),
    "A primary and a replica behind one address": (OneAddress, 0.42),
    "Sentinel": (UnderSentinel, 0.1),
    "A cluster": (InACluster, 0.15),
}


def main(total: int = FAULTS, seed: int = SEED) -> bool:
    numbers = count(1)

    def run(name: str) -> tuple[Counter[str], list]:
        kind, share = SITES[name]

        def tell(fault: str) -> None:
            print(f"{next(numbers)} of {total}: {name}: {fault}", file=sys.stderr)

        with tempfile.TemporaryDirectory() as directory:
            return ordeal(kind, Path(directory), seed, round(share * total), FEEDERS, PAUSE, tell)

    with threadpool_limits(1), ThreadPoolExecutor(len(SITES)) as pool:
        runs = dict(zip(SITES, pool.map(run, SITES), strict=True))
    faults = sum((faults for faults, _ in runs.values()), Counter())
    print(f"| {faults.total():,} faults | |\n|---|---|")
    for fault in sorted(faults):
        print(f"| {fault} | {faults[fault]} |")
    print("\n| | Acknowledged | Lost | Doubled | Resent | Events | The same | Gap between the estimates |")
    print("|---|---|---|---|---|---|---|---|")
    for name, (_, outcomes) in runs.items():
        for o in outcomes:
            same = "yes" if o.same_events and o.same_settings else "NO"
            counts = f"{o.acknowledged:,} | {o.lost} | {o.doubled} | {o.repeats} | {o.events}"
            print(f"| {name} | {counts} | {same} | {o.gap:.1e} |")
    return all(outcome.holds for _, outcomes in runs.values() for outcome in outcomes)


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
