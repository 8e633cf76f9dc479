"""How much Redis writes to its disk for a slow feeder."""

import time
from collections.abc import Iterator

from benchmarks.serving.rig import BATCH, Result, Source, service
from service.worker.checkpoints import LOG_PER_STATE

LEAD_IN, SECONDS = 10, 60


def at_one_sample_a_second() -> Iterator[Result]:
    """The growth of the append-only file over a minute, with one refit in it, which is more than are due. A checkpoint
    comes once in half an hour, so its share is added as if all of the state changed each time."""
    with service() as running:
        source, redis = Source(running, rate=1.0), running.redis()
        redis.config_set("auto-aof-rewrite-percentage", 0)
        source.deliver(source.bodies(3600 // BATCH))
        source.backup()
        bodies, start = source.bodies(LEAD_IN + SECONDS, size=1), time.perf_counter()
        for second, body in enumerate(bodies):
            if second == LEAD_IN:
                before = redis.info("persistence")["aof_current_size"]
            source.wire.post(f"{source.path}/samples", body)
            time.sleep(max(0, start + second + 1 - time.perf_counter()))
        source.finish(start)
        written = (redis.info("persistence")["aof_current_size"] - before) / SECONDS
    # An entry of the log is a little longer than the row that it holds.
    ratio = written / len(bodies[0]) + 1.2 / LOG_PER_STATE
    measured = f"{ratio:.1f} times as many: {written:,.0f} bytes a second and the checkpoints, for {len(bodies[0]):,}"
    yield Result(
        "Bytes that Redis writes at one sample a second, beside the sample's own", measured, "at most 10", ratio <= 10
    )
