"""Mixed faults at random moments under load: `python -m benchmarks.faults [FAULTS [SEED [SITE ...]]]`.

Feeders stream to several real services at once, with Redis run in each of the ways that it can be, and switch a line
every 500 samples. Afterwards the same samples and edits go to new feeders with nothing going wrong, and counts,
estimates and events are compared. Exits with 1 if any differ. On a busy machine, set TEST_PATIENCE to the seconds
that any one step may take.
"""

import sys
import tempfile
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import count
from pathlib import Path

from threadpoolctl import threadpool_limits

from tests.service.faults import InACluster, OneAddress, OwnRedis, TwoWorkers, UnderSentinel, ordeal
from tests.service.ordeal import Stream

FAULTS, SEED = 1000, 1
STREAM = Stream(batch=20, pause=0.3, switch_every=25)
# Restarts and elections take many seconds, so the sites that have them get fewer faults in the same time.
SITES = [
    *[(OwnRedis, 0.09)] * 3,
    *[(OneAddress, 0.15)] * 3,
    (TwoWorkers, 0.1),
    (UnderSentinel, 0.08),
    (InACluster, 0.1),
]


def run(number: int, total: int, seed: int) -> tuple[Counter[str], list]:
    kind, share = SITES[number]
    faults, numbers = round(share * total), count(1)

    def tell(fault: str) -> None:
        print(f"{time.strftime('%X')} site {number}, {next(numbers)} of {faults}: {fault}", file=sys.stderr)

    with threadpool_limits(1), tempfile.TemporaryDirectory(prefix=f"site-{number}-") as directory:
        try:
            return ordeal(kind, Path(directory), len(SITES) * seed + number, STREAM, faults, tell)
        except Exception:
            traceback.print_exc()
            return Counter(), []


def main(total: int = FAULTS, seed: int = SEED, *chosen: int) -> bool:
    numbers = chosen or range(len(SITES))
    with ProcessPoolExecutor(len(numbers)) as pool:
        runs = [job.result() for job in [pool.submit(run, number, total, seed) for number in numbers]]
    faults = sum((faults for faults, _ in runs), Counter())
    print(f"| {faults.total():,} faults | |\n|---|---|")
    for fault in sorted(faults):
        print(f"| {fault} | {faults[fault]} |")
    print("\n| Site | Acknowledged | Lost | Doubled | Resent | Events | The same | Gap between the estimates |")
    print("|---|---|---|---|---|---|---|---|")
    for number, (_, outcomes) in zip(numbers, runs, strict=True):
        kind = SITES[number][0]
        if not outcomes:
            print(f"| {kind.__name__} | DID NOT FINISH |")
        for o in outcomes:
            same = "yes" if o.same_events and o.same_settings else "NO"
            counts = f"{o.acknowledged:,} | {o.lost} | {o.doubled} | {o.repeats} | {o.events}"
            print(f"| {kind.__name__} | {counts} | {same} | {o.gap:.1e} |")
    return all(outcomes and all(outcome.holds for outcome in outcomes) for _, outcomes in runs)


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
