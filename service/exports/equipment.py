"""A utility's model as the samples have corrected it: its transformers, capacitors and reactors."""

from dataclasses import dataclass, replace

import numpy as np

from estimator.arrays import ComplexArray
from estimator.network import Capacitor, Network, Transformer
from estimator.network.primitives import primitive
from service.feeder.replies import Reply


@dataclass(frozen=True)
class Unit:
    """A transformer with its tap at `position`. `i_max` is per unit, at its first winding."""

    transformer: Transformer
    position: int
    in_service: bool
    i_max: float | None

    @property
    def turns(self) -> list[float]:
        """Each winding's present voltage over its bus's base."""
        return [w.ratio * (1 + w.tap.step * self.position if w.tap else 1) for w in self.transformer.windings]

    @property
    def legs(self) -> list[complex]:
        """Each winding's impedance in the equivalent star, per unit of the rating."""
        x = self.transformer.x
        shares = [x[0] / 2] * 2 if len(x) == 1 else [sum(x) / 2 - opposite for opposite in reversed(x)]
        return [complex(winding.r, share) for winding, share in zip(self.transformer.windings, shares, strict=True)]

    @property
    def loading(self) -> float:
        """The share of its rating that it may carry."""
        transformer = self.transformer
        return 1.0 if self.i_max is None else self.i_max * transformer.windings[0].ratio / transformer.rating

    def no_load(self, network: Network) -> dict[str, ComplexArray]:
        """The admittance that its core puts at each of its buses."""
        own = primitive(network, self.transformer, self.position)
        places = {w.bus: np.isin(own.nodes, network.bus_nodes(w.bus)) for w in self.transformer.windings}
        return {bus: own.shunt[np.ix_(at, at)] for bus, at in places.items() if own.shunt[at].any()}


def corrected(transformer: Transformer, line: Reply | None) -> Transformer:
    """With the mean of its coils' estimated impedances, if the topology has them."""
    if line is None or line["r"] is None:
        return transformer
    coils = np.atleast_2d(np.array(line["r"]) + 1j * np.array(line["x"])).diagonal()
    recorded = np.atleast_2d(np.array(line["record"]["r"]) + 1j * np.array(line["record"]["x"])).diagonal()
    resistance = sum(winding.r for winding in transformer.windings)
    nameplate = complex(resistance, transformer.x[0])
    z = complex(nameplate * coils.mean() / recorded.mean()) if nameplate else 0j
    windings = [replace(w, r=z.real * (w.r / resistance if resistance else 0.5)) for w in transformer.windings]
    return replace(transformer, windings=windings, x=[z.imag])


def positions(network: Network, topology: Reply) -> dict[str, int]:
    """Each tap's position and each capacitor's steps that are on: as learnt, or else as on record."""
    found = {unit.id: unit.tap.position or 0 for unit in network.transformers if unit.tap}
    found |= {bank.id: _on_record(bank) for bank in network.capacitors}
    return found | {state["id"]: state["position"] for state in topology.get("equipment") or ()}


def _on_record(bank: Capacitor) -> int:
    return len(bank.steps) if bank.on is None else bank.on
