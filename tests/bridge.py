"""Declares a simulated grid to the estimator, with no more than its owner would tell the service."""

import numpy as np

from estimator.network import Bus, Line, Meter, Network, Noise
from simulator import feeder_definition


def network_of(grid, meters=None, **options):
    """`meters` and `options` are those of `simulator.feeder_definition`: blind, records, accuracy and so on."""
    definition = feeder_definition(grid, meters, **options)
    buses = [
        Bus(
            bus["id"],
            bus["kind"],
            bus.get("phases", ""),
            bus.get("meter", "both"),
            _noise(bus),
        )
        for bus in definition["buses"]
    ]
    return Network(
        buses,
        [_line(line) for line in definition["lines"]] if "lines" in definition else None,
        structure=definition["structure"],
        noise=_noise(definition) or Noise(),
        z_max=definition.get("z_max", 1.0),
        transformer_class=definition.get("transformer_class"),
        meters=[Meter(**m | {"noise": _noise(m)}) for m in definition["meters"]] if "meters" in definition else None,
    )


def _noise(entry):
    return Noise(**entry["noise"]) if "noise" in entry else None


def _line(line):
    z = (np.array(line["r"]) + 1j * np.array(line["x"])).tolist() if "r" in line else None
    return Line(
        line["from"],
        line["to"],
        line.get("phases"),
        z,
        line.get("tolerance", 0.3),
        line.get("id"),
        line.get("connection"),
    )
