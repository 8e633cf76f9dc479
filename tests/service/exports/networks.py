"""Networks with a known admittance, and the replies that a perfect estimator would publish for them."""

import json
from itertools import pairwise

import numpy as np

from estimator.network.windings import VectorGroup
from estimator.results import Estimate, LineEstimate, Measured
from service.exports import export_model
from service.feeder import matrices, reporting
from service.feeder.definition import validate_definition
from service.feeder.replies import encode

AWKWARD_NAMES = [
    "=cmd|' /C calc'!A0",
    "x';\ndisp(1);%];}",
    "y\r\nNew Load.evil bus1=x kw=1e6 ! /*",
    'a;=1+1,"@b"',
    "Süd.1",
    "north",
    "NORTH",
    "_module _class",
    "007",
]


def published(names=None, phases=None, shunts=False, states=None, **settings):
    """A chain with its last bus behind a transformer, an open tie on record, and an open tie with no record."""
    rng, names = np.random.default_rng(1), names or list("abcde")
    phases = phases or [None] * len(names)
    buses = [{"id": name, "phases": own} for name, own in zip(names, phases, strict=True)]
    buses[1]["kind"] = "slack"
    if "base_kv" in settings:
        buses[-1]["base_kv"] = 0.4
    lines = [{"from": start, "to": end, "i_max": 2} for start, end in pairwise(names)]
    lines += [{"from": names[0], "to": names[2], "r": 0.2, "x": 0.1}, {"from": names[0], "to": names[3]}]
    structure = "symmetric" if shunts else "laplacian"
    definition = validate_definition({"units": "pu", "buses": buses, "lines": lines, "structure": structure} | settings)
    network = definition.network()
    y, found = np.zeros((len(network.nodes),) * 2, complex), []

    def symmetric(size):
        matrix = rng.uniform(0.1, 0.2, (size, size)) + 1j * rng.uniform(0.1, 0.2, (size, size))
        return matrix + matrix.T + np.eye(size) * (0.5 + 1j)

    for index, line in enumerate(network.lines):
        start, end = network.line_nodes(line)
        z, closed = 0.02 * symmetric(len(start)), index < len(names) - 1
        series = np.linalg.inv(z) * closed
        for rows, columns, sign in ((start, start, 1), (end, end, 1), (start, end, -1), (end, start, -1)):
            y[np.ix_(rows, columns)] += sign * series
        exact = [Measured(value, 0 * z.real, 0 * z.real) for value in (series, z)]
        state = (states or {}).get(index, "closed" if closed else "open")
        ends = (line.from_bus, line.to_bus, network.line_phases(line))
        found.append(LineEstimate(*ends, state, exact[0], exact[1] if closed else None, determined=True))
    for name, sign in zip(names[2:] if shunts else [], [1, -1, 1], strict=False):
        nodes = network.bus_nodes(name)
        y[np.ix_(nodes, nodes)] += 0.1 * (symmetric(len(nodes)) if sign > 0 else symmetric(len(nodes)).conj())
    return replies_for(definition, y, found)


def replies_for(definition, y, found):
    estimate, progress = Estimate(y, "settled", (), 0.001, tuple(found)), {"samples": 100, "t": 1.0}
    replies = (matrices.admittance(definition, estimate), reporting.topology(definition, estimate, []))
    return y, definition, *(json.loads(encode(reply | progress)) for reply in replies)


def exported(directory, format, network):
    export = export_model(format, "7 north.east", *network[1:])
    (directory / export.filename).write_bytes(export.content)
    return directory / export.filename


def substation(connection, phases=None, states=("closed", "closed"), step_up=False, **settings):
    """Two cables with charging, and then two transformers, each pair in parallel."""
    rng, size = np.random.default_rng(2), len(phases or "a")
    levels = {"grid": 11, "yard": 11, "lv": 33 if step_up else 0.4}
    buses = [{"id": name, "phases": phases, "base_kv": kv} for name, kv in levels.items()]
    buses[0]["kind"] = "slack"
    lines = [{"id": "cable.1", "from": "grid", "to": "yard", "i_max": 100}]
    lines += [{"id": "CABLE 1", "from": "yard", "to": "grid", "i_max": 200}]
    lines += [{"id": name, "from": "yard", "to": "lv", "connection": connection, "i_max": 131} for name in ("t1", "t2")]
    document = {"units": "si", "base_mva": 5, "base_kv": 11, "buses": buses, "lines": lines}
    definition = validate_definition(document | settings)
    network = definition.network()
    y, found = np.zeros((3 * size, 3 * size), complex), []
    for line, state in zip(network.lines, ["closed", "closed", *states], strict=True):
        mutual = rng.uniform(0.1, 0.2, (size, size))
        z = (mutual + mutual.T + np.eye(size)) * (0.01 + 0.03j)
        series, nodes = np.linalg.inv(z) * (state == "closed"), np.concatenate(network.line_nodes(line))
        charging = (np.eye(size) - (mutual + mutual.T) / 4) * (1e-4 + 0.02j) * (line.id != "t2")
        first, second = VectorGroup.parse(line.connection or "YNyn0").turns(size)
        turns = np.hstack([first, -second])
        y[np.ix_(nodes, nodes)] += turns.conj().T @ series @ turns + np.kron(np.eye(2), charging / 2)
        exact = [Measured(value, 0 * z.real, 0 * z.real) for value in (series, z, charging)]
        ends = (line.from_bus, line.to_bus, network.line_phases(line))
        found.append(LineEstimate(*ends, state, *exact[:2], True, id=line.id, charging=exact[2]))
    return replies_for(definition, y, found)
