"""SIGKILLs at random moments under load: `python -m benchmarks.faults [KILLS]`.

Three feeders stream to a real `ybus serve` and switch a line every 500 samples. Afterwards the same samples go to
new feeders with nothing going wrong, and counts, estimates and events are compared. Exits with 1 if any differ.
"""

import random
import sys
import tempfile
import time
from collections import Counter

from tests.servers import Service
from tests.service.driving import Feeder
from tests.service.ordeal import FAULTS, Load

KILLS, FEEDERS, SEED = 100, 3, 1


def main(kills: int = KILLS) -> bool:
    chance = random.Random(SEED)
    faults = chance.choices(list(FAULTS), k=kills)
    with tempfile.TemporaryDirectory() as directory, Service(directory, lease_seconds=1) as service:
        feeders = [Feeder(service.http, seed=seed).declare() for seed in range(FEEDERS)]
        with Load(feeders) as load:
            for count, fault in enumerate(faults, 1):
                load.wait_for(1)
                # Some kills fall within the recovery from the last, and some well after it.
                time.sleep(chance.uniform(0, 1.5))
                FAULTS[fault](service)
                print(f"kill {count} of {kills}: {fault}", file=sys.stderr)
            load.wait_for(5)
        outcomes = [load.outcome(feeder, seed) for seed, feeder in enumerate(feeders)]
    print(f"{kills} kills: {', '.join(f'{count} of {fault}' for fault, count in Counter(faults).most_common())}.\n")
    print("| Acknowledged | Lost | Doubled | Resent and counted once | Events | The same | Gap between the estimates |")
    print("|---|---|---|---|---|---|---|")
    for o in outcomes:
        same = "yes" if o.same_events else "NO"
        print(f"| {o.acknowledged:,} | {o.lost} | {o.doubled} | {o.repeats} | {o.events} | {same} | {o.gap:.1e} |")
    return all(outcome.holds for outcome in outcomes)


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
