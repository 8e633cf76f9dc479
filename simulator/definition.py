"""What a grid's owner would declare to the service."""

from dataclasses import asdict, fields
from typing import Any, Literal

import numpy as np

from simulator.grid import Bus, Grid, Line
from simulator.meters import Meter, Metering, Noise

_DER_LIMITS = ("p_min", "p_max", "q_min", "q_max")
# The service's default bound on a closed line's impedance, and the room to leave above the longest line.
_DEFAULT_Z_MAX, _Z_MAX_ROOM = 1.0, 2.0


def feeder_definition(
    grid: Grid,
    meters: Metering | Noise | None = None,
    *,
    units: Literal["pu", "si"] = "pu",
    blind: bool = False,
    records: float | None = None,
    limits: bool = True,
    junctions: bool = True,
    seed: int = 0,
    accuracy: bool = True,
    **settings: object,
) -> dict[str, Any]:
    """The body of `PUT /v1/feeders/{id}`. It lists every line, and does not say which are closed.

    `records` adds impedances on record, wrong by that relative standard deviation. `junctions=False` declares the
    buses that inject nothing as loads. `accuracy=False` declares no noise and no transformer class.
    `settings`, such as `method="rls"`, are added as they are.
    """
    metering = Metering(meters) if isinstance(meters, Noise) else meters or Metering()
    definition: dict[str, Any] = {
        "units": units,
        "base_mva": grid.base_mva,
        "base_kv": grid.base_kv,
        "structure": "symmetric" if grid.has_shunts else "laplacian",
        "noise": asdict(metering.noise),
        "buses": [
            _bus(grid, bus, metering, junctions) | (_limits(grid, bus, units) if limits else {}) for bus in grid.buses
        ],
    }
    if metering.transformer_class is not None:
        definition["transformer_class"] = metering.transformer_class
    if metering.meters is not None:
        definition["meters"] = [declared_meter(meter) for meter in metering.meters]
    if not accuracy:
        for entry in (definition, *definition["buses"], *definition.get("meters", ())):
            entry.pop("noise", None)
            entry.pop("transformer_class", None)
    if impedance_bound(grid) > _DEFAULT_Z_MAX:
        definition["z_max"] = impedance_bound(grid)
    if not blind:
        rng = np.random.default_rng(seed)
        definition["lines"] = [
            {"from": line.from_bus, "to": line.to_bus}
            | {name: value for name in ("id", "phases", "connection") if (value := getattr(line, name))}
            | ({} if records is None else _record(grid, line, units, records, rng))
            for line in grid.lines
        ]
    return definition | settings


def impedance_bound(grid: Grid) -> float:
    """A power of ten that lies well above every line's impedance."""
    longest = max(np.abs(line.impedance).max() for line in grid.lines)
    return float(10 ** np.ceil(np.log10(_Z_MAX_ROOM * longest)))


def _bus(grid: Grid, bus: Bus, metering: Metering, junctions: bool) -> dict[str, Any]:
    kind = grid.kind(bus.id)
    noise = metering.bus_noise.get(bus.id)
    declared = {
        "id": bus.id,
        "kind": "load" if kind == "junction" and not junctions else kind,
        "phases": bus.phases,
        "base_kv": bus.base_kv,
        "meter": metering.channels.get(bus.id),
        "noise": noise and asdict(noise),
        "control": bus.der and bus.der.control,
    }
    return {name: value for name, value in declared.items() if value}


def declared_meter(meter: Meter) -> dict[str, Any]:
    defaults = {field.name: field.default for field in fields(meter)}
    return {name: value for name, value in asdict(meter).items() if value != defaults[name]}


def _limits(grid: Grid, bus: Bus, units: str) -> dict[str, float]:
    if bus.id == grid.slack:
        return {}
    limits = {"v_min": bus.v_min, "v_max": bus.v_max}
    if bus.der is not None:
        power = grid.base_mw if units == "si" else 1.0
        limits |= {name: power * value for name in _DER_LIMITS if (value := getattr(bus.der, name)) is not None}
        if bus.der.v_step is not None:
            limits["v_step"] = bus.der.v_step
    return limits


def _record(grid: Grid, line: Line, units: str, error: float, rng: np.random.Generator) -> dict[str, Any]:
    ohm = (grid.bus(line.from_bus).base_kv or grid.base_kv) ** 2 / grid.base_mva if units == "si" else 1.0
    z = (line.impedance if len(line.phases) > 1 else line.impedance[0, 0]) * ohm
    # Log-normal, so that no error makes a resistance negative.
    wrong_r, wrong_x = np.exp(error * rng.standard_normal(2))
    record = {"r": (z.real * wrong_r).tolist(), "x": (z.imag * wrong_x).tolist()}
    return record | ({"tolerance": error} if error else {})
