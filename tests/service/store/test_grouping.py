import asyncio

import numpy as np
import pytest

from service.errors import UnreadableState
from service.feeder.entries import Batch, merged, with_small_ones_merged
from service.store.grouping import Grouping


def entry(seed):
    chance = np.random.default_rng(seed)
    layouts = [chance.permutation(4)[: chance.integers(3)] for _ in range(chance.integers(1, 4))]
    layout = chance.integers(len(layouts), size=5)
    count = sum(len(layouts[k]) for k in layout)
    return Batch(chance.random(5), layout, layouts, chance.random(2 * count).view(complex)).to_entry()


def contents(entries):
    batches = [Batch.from_entry(body) for body in entries]
    return [
        np.concatenate([getattr(b, part) for b in batches]).tolist() for part in ("t", "sizes", "channels", "values")
    ]


def test_a_merged_entry_holds_the_items_of_its_parts_in_order():
    entries = [entry(seed) for seed in range(30)]
    assert contents([merged(entries)]) == contents(entries)


@pytest.mark.parametrize("damaged", [b"junk", entry(1)[:-1], entry(1) + b"xx"])
def test_merging_does_not_hide_a_damaged_entry(damaged):
    with pytest.raises(UnreadableState):
        contents(with_small_ones_merged([entry(0), damaged, entry(2)]))


def test_batches_that_come_during_a_write_share_the_next_one_and_its_error():
    written = []

    async def write(body, samples):
        await asyncio.sleep(0)
        written.append((body, samples))
        if len(written) == 2:
            raise ConnectionError
        return True

    async def send():
        grouping = Grouping()
        writes = [grouping.write("north", entry(seed), 5, write) for seed in range(4)]
        outcomes = await asyncio.gather(*writes, return_exceptions=True)
        return [*outcomes, await grouping.write("north", entry(4), 5, write)]

    assert [type(outcome) for outcome in asyncio.run(send())] == [bool, *[ConnectionError] * 3, bool]
    assert [samples for _, samples in written] == [5, 15, 5]
    assert contents(body for body, _ in written) == contents(map(entry, range(5)))
