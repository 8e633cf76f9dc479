"""The admittance matrix of an imported definition, beside the one that pandapower builds."""

import numpy as np
import pandapower
import pandas as pd

from estimator.network import Capacitor, Line, Transformer
from estimator.network.primitives import primitive
from service.feeder.definition import validate_definition


def eliminated(y, kept):
    rest = np.setdiff1d(np.flatnonzero(y.diagonal()), kept)
    return y[np.ix_(kept, kept)] - y[np.ix_(kept, rest)] @ np.linalg.solve(y[np.ix_(rest, rest)], y[np.ix_(rest, kept)])


def declared_admittance(model, places=None):
    """With every state as on record. Buses with one place are one, and those with none are eliminated."""
    network = validate_definition(model).network()
    places = places or {bus.id: k for k, bus in enumerate(network.buses)}
    kept = sorted({places[bus.id] for bus in network.buses if bus.id in places})
    node = np.array([places.get(bus.id, kept[-1] + 1 + k) for k, bus in enumerate(network.buses)])
    y = np.zeros((node.max() + 1,) * 2, complex)
    for element in network.elements.values():
        position = element.on if isinstance(element, Capacitor) else 0
        position = element.tap.position if isinstance(element, Transformer) and element.tap else position
        own = primitive(network, element, position)
        fused = isinstance(element, Line) and element.z is None and len(set(node[own.nodes])) == 1
        if getattr(element, "normal", None) != "open" and not fused:
            np.add.at(y, np.ix_(node[own.nodes], node[own.nodes]), own.admittance())
    return eliminated(y, kept), kept


def assert_same_admittance(model, net, tolerance=1e-9):
    """Of the buses that the model has. pandapower's inner buses are eliminated, and those of other feeders cut off."""
    pandapower.runpp(net, numba=False, calculate_voltage_angles=True, init="dc")
    theirs, lookup = net._ppc["internal"]["Ybus"].toarray(), net._pd2ppc_lookups["bus"]
    names = [str(index if pd.isna(name) else name).strip() for index, name in net.bus.name.items()]
    places = {
        name if names.count(name) == 1 else f"{name} ({index})": lookup[index]
        for index, name in zip(net.bus.index, names, strict=True)
        if lookup[index] < len(theirs)
    }
    ours, kept = declared_admittance(model, places)
    elsewhere = np.setdiff1d(list(places.values()), kept)
    theirs[elsewhere], theirs[:, elsewhere] = 0, 0
    np.testing.assert_allclose(
        ours, eliminated(theirs, kept), rtol=tolerance, atol=tolerance * np.median(abs(ours.diagonal()))
    )
