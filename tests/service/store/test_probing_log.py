import json

import pytest

from tests.service.store.test_lease import Bench


@pytest.mark.parametrize(("size", "earlier", "kept"), [(10, 3590, 3600), (2**19, 0, 16)])
def test_the_log_keeps_the_newest_rounds_within_its_bounds_and_loses_no_pause_to_them(server, size, earlier, kept):
    bench = Bench(server)
    lease, _ = bench.take(bench.ann)
    bench.redis.run("pause", bench.keys, 1, '{"by":"ana","address":null}')
    key, published = f"ybus:{{{bench.name}}}:probing", earlier + 20
    stored = {f"round:{round + 1}": json.dumps({"reply": {"round": round}}) for round in range(earlier)}
    bench.client.hset(key, mapping=stored | {"round:first": 1, "round:last": earlier})
    for round in range(earlier, published):
        lease.commit({"setpoints": f'{{"detail":"{"x" * size}","round":{round}}}'})
    rounds, pauses = bench.redis.run("probing_read", bench.keys, "", published)
    assert [json.loads(entry)["reply"]["round"] for entry in rounds] == list(range(published))[::-1][:kept]
    assert json.loads(pauses[0])["caller"]["by"] == "ana"
    assert bench.client.hlen(key) < kept + 10
    bench.redis.run("delete", bench.keys)
