"""The running service beside its yardsticks: `python -m benchmarks.service_speed [NAME ...]`.

Each part starts a real `ybus serve` with its own Redis, on loopback, and shares the machine with it. The two sides of
a ratio take turns. A ratio is given as its median, with the least and the greatest.
"""

import sys
from collections.abc import Sequence

from threadpoolctl import threadpool_limits

from benchmarks.serving import capacity, growth, latency, profile, throughput, writing

PARTS = {
    "bare": throughput.beside_a_bare_route,
    "published": throughput.beside_the_published_recursion,
    "shares": throughput.with_shares,
    "nodes": growth.with_nodes,
    "million": growth.with_samples,
    "live": capacity.live_beside_bulk,
    "fleet": capacity.feeders_held,
    "profile": profile.of_a_worker,
    "bytes": writing.at_one_sample_a_second,
    "isolation": latency.beside_a_large_feeder,
}


def main(names: Sequence[str] = ()) -> None:
    if unknown := [name for name in names if name not in PARTS]:
        sys.exit(f"there is no part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    print("| What | Measured | Target | |\n|---|---|---|---|")
    with threadpool_limits(1):
        for name in names or PARTS:
            for result in PARTS[name]():
                print(result, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
