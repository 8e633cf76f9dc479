"""Where more PMUs would help most. They are chosen one at a time, each as if it were the last."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from estimator.arrays import BoolArray, RealArray
from estimator.measurement.noise import step_errors
from estimator.modelled.gaussian import Gaussian
from estimator.modelled.jumps import quiet_covariance
from estimator.modelled.noise import LOAD_TOLERANCE
from estimator.network import Meter
from estimator.network.circuit import Circuit
from ybus.coverage.naming import Naming, Prospect
from ybus.coverage.typical import Typical

# Each place adds up to six channels to the one circuit that is reduced for all of them.
_PLACES_AT_EQUIPMENT, _PLACES_ON_THE_WAY = 40, 20
# An element that carries less than this share of the largest current is on a lateral or a service.
_MAIN_SHARE = 0.03


@dataclass(frozen=True)
class Addition:
    """`prospects` are those with this `meter` and the ones before it."""

    meter: Meter
    prospects: list[Prospect]


def additions(typical: Typical, prospects: list[Prospect], count: int) -> Iterator[Addition]:
    """The PMU that names most operations, or if several do, the one whose voltage the others leave least certain."""
    network = typical.network
    present = network.meters or [Meter(bus.id, bus.id, bus.meter) for bus in network.buses if bus.meter != "none"]
    places = _places(typical, prospects, {meter.id for meter in present}, count)
    if not places:
        return
    every = Typical(replace(network, meters=[*present, *places]))
    naming, channels = Naming(every), every.network.channels
    spread = quiet_covariance(every.response, step_errors(channels), LOAD_TOLERANCE**2, every.readings)
    own = {meter: every.live & (channels.meter == len(present) + k) for k, meter in enumerate(places)}
    used = every.live & (channels.meter < len(present))
    for _ in range(min(count, len(places))):
        doubt = _variances_given(spread, used) * channels.is_voltage
        trials = {meter: naming.prospects(used | added) for meter, added in own.items()}
        best = max(own, key=lambda meter: (_merit(trials[meter]), doubt[own[meter]].max(initial=0)))
        used = used | own.pop(best)
        yield Addition(best, trials[best])


def _merit(prospects: list[Prospect]) -> tuple[float, int]:
    """How many operations a guess among the candidates would get right, and how many need no guess."""
    counts = [len(prospect.candidates) for prospect in prospects if prospect.candidates]
    return round(sum(1 / count for count in counts), 6), counts.count(1)


def _variances_given(covariance: RealArray, used: BoolArray) -> RealArray:
    """Of each channel, once those that are used have been read."""
    explained = np.square(Gaussian(covariance, used).whiten(covariance)).sum(axis=1)
    return np.asarray((covariance.diagonal() - explained).reshape(-1, 2).sum(axis=1))


def _places(typical: Typical, prospects: list[Prospect], taken: set[str], count: int) -> list[Meter]:
    """On the equipment that is not named, and on lines from among those that carry most."""
    circuit, network = typical.circuit, typical.network
    solution = typical.response.reduction.solve(typical.excitation)
    currents = np.abs(solution[circuit.n : circuit.slack_rows[0]])
    carried = np.bincount(circuit.conductor_owner, currents, len(circuit.elements))
    by_load = [element for element in np.argsort(-carried, kind="stable").tolist() if carried[element] > 0]
    wanted = _PLACES_ON_THE_WAY + count
    heavy = by_load[: max(int((carried > _MAIN_SHARE * carried.max()).sum()), wanted)]
    unnamed = dict.fromkeys(circuit.index[each.element] for each in prospects if each.verdict != "named")
    at_equipment = sorted(unnamed, key=lambda element: -carried[element])
    metered = {(channel.meter.bus, channel.through) for channel in network.channels if channel.metered}
    places = []
    for element in dict.fromkeys([*_spaced(at_equipment, _PLACES_AT_EQUIPMENT), *_spaced(heavy, wanted)]):
        bus, through = _far_end(circuit, element), circuit.ids[element]
        if (bus, through) not in metered:
            name = f"pmu-{through}"
            while name in taken:
                name += "+"
            places.append(Meter(name, bus, through=through))
    return places


def _far_end(circuit: Circuit, element: int) -> str:
    """The one that it feeds, whose voltage shows a tap's step or a loss of supply. In a loop, either will do."""
    network, nodes = circuit.network, circuit.primitives[element].nodes
    fed = circuit.energised(circuit.switched(circuit.recorded, element, False))[nodes]
    return network.nodes[int(nodes[np.argmin(fed)])][0]


def _spaced(elements: list[int], most: int) -> list[int]:
    return [elements[k] for k in np.unique(np.linspace(0, len(elements) - 1, min(most, len(elements))).astype(int))]
