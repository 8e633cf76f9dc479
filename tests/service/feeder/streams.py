"""Small feeders and their devices' shares. Each reading encodes its bus and true time, so a wrong join shows."""

import json

import numpy as np

from service.feeder.definition import validate_definition
from service.feeder.entries import Batch
from service.feeder.joining import Joiner, MeterEvent, health
from service.feeder.samples import decode_json

START = 1_767_225_600
NOW = START + 10**7

SUBSTATION = {
    "units": "si",
    "base_mva": 1,
    "base_kv": 11,
    "buses": [
        {"id": "grid", "kind": "slack", "phases": "abc"},
        {"id": "lv", "phases": "abc", "base_kv": 0.4, "current": "load"},
    ],
    "lines": [{"id": name, "from": "grid", "to": "lv", "connection": "Dyn11"} for name in ("t1", "t2")],
    "meters": [
        {"id": "hv", "bus": "grid", "measures": "voltage", "voltage": "line_to_line"},
        {"id": "tx", "bus": "lv", "through": "t1", "reversed": True, "phases": "ca"},
        {"id": "pump", "bus": "lv", "measures": "current", "device": "tx"},
        {"id": "tie", "bus": "lv", "measures": "current", "through": "t2", "phases": "b"},
    ],
}


def chain(count=5, **settings):
    buses = [{"id": f"b{k}", "kind": "load" if k else "slack", **settings.pop(f"b{k}", {})} for k in range(count)]
    lines = [{"from": f"b{k}", "to": f"b{k + 1}"} for k in range(count - 1)]
    return validate_definition({"units": "pu", "buses": buses, "lines": lines, **settings})


def share(second, *buses, clock=0):
    """What these buses measured at `second`, stamped by a clock that is off by `clock`."""
    return {
        "t": START + second + clock,
        "buses": [f"b{bus}" for bus in buses],
        "v": {"re": [second] * len(buses), "im": list(buses)},
        "i": {"re": [-second] * len(buses), "im": list(buses)},
    }


def shares(seconds, buses):
    return [share(second, bus) for second in seconds for bus in buses]


def decode(samples, definition, now=NOW):
    return decode_json(json.dumps({"samples": samples}).encode(), definition, now)


def table(decoded, definition):
    """An entry as times, and rows of all the channels."""
    batch = Batch.from_entry(decoded.entry)
    rows = np.full((len(batch.t), definition.channels.count), np.nan, complex)
    rows[np.repeat(np.arange(len(batch.t)), batch.sizes), batch.channels] = batch.values
    return batch.t, rows


class Join:
    """A joiner, and everything that has come out of it."""

    def __init__(self, count=5, definition=None, **settings):
        self.definition = definition or chain(count, **settings)
        self.joiner = Joiner(self.definition.channels, self.definition.wait, self.definition.horizon)
        self.seconds, self.rows, self.late, self.events = [], [], [], []

    def send(self, samples):
        decoded = decode(samples, self.definition)
        assert not decoded.rejected
        return self.keep(self.joiner.take(Batch.from_entry(decoded.entry)))

    def keep(self, output):
        for item in output:
            if isinstance(item, MeterEvent):
                self.events.append((item.kind, item.meter, item.t - START, item.detected_t - START, len(self.seconds)))
            elif item.late:
                self.late += zip((item.t - START).tolist(), item.values, item.earlier, strict=True)
            else:
                self.seconds += (item.t - START).tolist()
                self.rows += list(item.values)
        tally = dict(vars(self.tally))
        del tally["backfilled"]
        assert tally.pop("received") == len(self.instants) + len(self.joiner.waiting) + sum(tally.values())
        return self

    @property
    def instants(self):
        """The time of each sample, live or late."""
        return self.seconds + [second for second, _, earlier in self.late if not earlier.any()]

    @property
    def tally(self):
        return self.joiner.tally

    @property
    def news(self):
        return [event[:2] for event in self.events]

    @property
    def problems(self):
        return health.problems(self.joiner, needs_every_meter=False)

    def buses_in(self, second):
        row = self.rows[self.seconds.index(second)]
        return np.flatnonzero(~np.isnan(row[: len(row) // 2])).tolist()

    def assert_nothing_misjoined(self):
        for second, row in zip(self.seconds, self.rows, strict=True):
            buses = np.arange(len(row) // 2)
            expected = np.concatenate([second + 1j * buses, -second + 1j * buses])
            assert np.allclose(row[~np.isnan(row)], expected[~np.isnan(row)], rtol=0, atol=2e-3)
