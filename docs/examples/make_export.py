"""Simulates the tutorial's export.csv: python make_export.py feeder.json > export.csv"""

import json
import sys
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from simulator import FIELD_PMU, Circuit, CircuitSimulation, Meter

START = datetime(2026, 1, 5, 9, tzinfo=UTC).timestamp()

definition = json.loads(Path(sys.argv[1]).read_text(encoding="utf-8"))
meters = [Meter(meter["id"], meter["bus"], through=meter["through"]) for meter in definition["meters"]]
truth = Circuit(definition).stretched({"line.cable": 1.6})
simulation = CircuitSimulation(truth, meters=FIELD_PMU.with_meters(meters), rate=1, start=START)
before = simulation.run(120)
simulation.open("line.recloser")
after = simulation.run(30)

headings = ["Timestamp"]
for channel in simulation.channels:
    letter, unit = ("V", "V") if channel.quantity == "voltage" else ("I", "A")
    name = f"{channel.meter.id} {letter}{channel.phase.upper()}"
    headings += [f"{name} Magnitude ({unit})", f"{name} Angle (deg)"]
print(",".join(headings))
for readings in (before, after):
    for t, phasors in zip(readings.t, np.hstack([readings.v, readings.i]) * simulation.bases, strict=True):
        cells = [f"{abs(phasor):.3f},{np.angle(phasor, deg=True):.4f}" for phasor in phasors]
        print(f"{datetime.fromtimestamp(t, UTC):%FT%TZ}", *cells, sep=",")
