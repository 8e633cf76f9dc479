import numpy as np
import orjson
import pytest

from service.feeder.definition import parse_definition
from service.feeder.layouts import Framing
from service.feeder.rows import known_format
from service.feeder.samples import decode_rows
from simulator import feeder_definition, grid_t

NOW = 1000.0


@pytest.mark.parametrize("framing", [Framing(), Framing(["4", "2"]), Framing(["4"], currents=0)])
@pytest.mark.parametrize(("column", "value"), [(1, 7.0), (1, np.nan), (2, -np.inf), (1, 1e300), (0, -1), (0, 2 * NOW)])
def test_rows_in_a_remembered_format_are_decoded_as_they_were_the_first_time(framing, column, value):
    definition = parse_definition(orjson.dumps(feeder_definition(grid_t(), units="si")))
    phasors = (len(framing.meters) or 6) * (1 if framing.currents == 0 else 2)
    rows = np.random.default_rng(1).uniform(1, NOW, (5, 1 + 2 * phasors))
    rows[3, column] = value
    assert known_format(definition.channels, framing) is None
    first, again = (decode_rows(rows.tobytes(), definition, NOW, framing) for _ in range(2))
    assert (known_format(definition.channels, framing).entry(rows.tobytes(), NOW) is not None) == (value == 7.0)
    assert (again.entry, again.rejected, again.t.tolist()) == (first.entry, first.rejected, first.t.tolist())
