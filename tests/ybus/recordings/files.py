"""A small three-phase recording, and ways to write it and read it back."""

from datetime import UTC, datetime

import numpy as np

from service.feeder.definition import validate_definition
from ybus.recordings.levels import check_levels
from ybus.recordings.options import ReadOptions
from ybus.recordings.recording import Recording
from ybus.recordings.wiring import wire

BUSES = ("sub", "Mühle")
NODES = [(bus, phase) for bus in BUSES for phase in "abc"]
DOCUMENT = {
    "units": "si",
    "base_kv": 4.16,
    "base_mva": 1,
    "buses": [{"id": "sub", "kind": "slack", "phases": "abc"}, {"id": "Mühle", "phases": "abc"}],
}
DEFINITION = validate_definition(DOCUMENT)

_rng = np.random.default_rng(1)
T = datetime(2026, 3, 25, 14, tzinfo=UTC).timestamp() + 0.04 * np.arange(8)
V, I = (size * _rng.uniform(0.9, 1, (8, 6)) * np.exp(1j * _rng.uniform(-3, 3, (8, 6))) for size in (2500, 80))  # noqa: E741


def moment(t):
    return datetime.fromtimestamp(t, UTC)


def polar(*phasors):
    return [f"{x:.6f}" for phasor in phasors for x in (abs(phasor), np.angle(phasor, deg=True))]


def long_rows(time=lambda t: f"{t:.3f}"):
    rows = [["time", "bus", "phase", "v_mag", "v_deg", "i_mag", "i_deg"]]
    return rows + [[time(t), *node, *polar(V[k, n], I[k, n])] for k, t in enumerate(T) for n, node in enumerate(NODES)]


def wide_rows(headings, cells=polar):
    """`headings(bus, phase)` and `cells(v, i)` give the columns of one node."""
    header = ["time", *(heading for node in NODES for heading in headings(*node))]
    return [header] + [[f"{t:.3f}", *(c for n in range(6) for c in cells(V[k, n], I[k, n]))] for k, t in enumerate(T)]


def text(rows, delimiter=",", end="\n"):
    return "".join(delimiter.join(row) + end for row in rows)


def save(folder, content, name="recording.csv"):
    content = text(content) if isinstance(content, list) else content
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def read(*paths, definition=DEFINITION, **options):
    """Times, voltages, currents, and the notes as one text."""
    with Recording(paths, ReadOptions.parse(**options), definition) as recording:
        wiring = wire(recording, definition)
        check_levels(wiring, definition.units == "si")
        t, v, i = map(np.concatenate, zip(*wiring.batches(), strict=True))
        return t, v, i, "\n".join(recording.notes.lines())


def assert_is_the_recording(result):
    np.testing.assert_allclose(result[0], T, rtol=0, atol=1e-5)
    np.testing.assert_allclose(result[1], V, rtol=1e-6)
    np.testing.assert_allclose(result[2], I, rtol=1e-6)
