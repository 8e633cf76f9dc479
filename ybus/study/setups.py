"""The paper's two experiments: what it states, what it found, and what has to be assumed."""

from dataclasses import dataclass, replace

from simulator import Gaussian, Grid, Households, grid_d, grid_t
from simulator.loads import Loads

FORGETTING = 0.8

OLS, LASSO, RLS1, RLS2, DOE = "OLS", "Adaptive lasso", "RLS1", "RLS2", "DoE"
ML, ML_DOE, DOE_TRUE_Y = "ml", "ml with DoE", "DoE on the true Y"

VOLTAGE_NOISES = (1e-6, 1e-5, 1e-4, 1e-3)

OTHER_LOADS: dict[str, Loads] = {
    **{f"Gaussian, {spread:.0%}": Gaussian(spread) for spread in (0.05, 0.1, 0.2, 0.4)},
    "Households": Households(),
}
"""The paper omits how much its loads vary. These show what that does to its figures."""

SPREADS = ("Gaussian, 10%", "Gaussian, 20%", "Gaussian, 40%")
"""The loads under which the speed after a trip is measured."""


@dataclass(frozen=True)
class Setup:
    """The tables are taken after `samples` samples. Runs in time go on for as long again, with or without the trip.

    `published` gives each method's m_F, m_max and m_R, and `published_trip` the tripped line's |ŷ| by method and by
    the number of samples since the trip.
    """

    grid: Grid
    loads: str
    samples: int
    trip: tuple[str, str]
    published: dict[str, tuple[float, float, float]]
    published_trip: dict[tuple[str, int], float]

    @property
    def recursive(self) -> tuple[str, ...]:
        """The paper's online methods that suit this grid: line charging rules out RLS2."""
        return (RLS1, DOE) if self.grid.has_shunts else (RLS1, RLS2, DOE)

    @property
    def methods(self) -> tuple[str, ...]:
        return (OLS, LASSO, *self.recursive, ML, ML_DOE)


def _with_stated_limits(grid: Grid) -> Grid:
    """The paper states only the DERs' bands of voltage, so the other limits are put out of the way."""
    buses = (
        replace(bus, der=replace(bus.der, q_min=None, q_max=None)) if bus.der else replace(bus, v_min=0.8, v_max=1.2)
        for bus in grid.buses
    )
    return replace(grid, buses=tuple(buses))


SETUPS = {
    "T": Setup(
        _with_stated_limits(grid_t()),
        "Gaussian, 10%",
        50,
        ("2", "6"),
        {
            OLS: (3.93e-2, 1.78e-2, 0.079e-2),
            LASSO: (3.40e-2, 1.62e-2, 0.068e-2),
            RLS1: (4.84e-2, 2.41e-2, 0.097e-2),
            DOE: (1.34e-2, 0.55e-2, 0.027e-2),
        },
        {(RLS1, 7): 2.55, (DOE, 7): 0.48},
    ),
    "D": Setup(
        _with_stated_limits(grid_d()),
        "Households",
        100,
        ("7", "10"),
        {
            OLS: (5.44e-2, 1.69e-2, 0.055e-2),
            LASSO: (2.58e-2, 0.87e-2, 0.026e-2),
            RLS1: (9.55e-2, 3.84e-2, 0.095e-2),
            RLS2: (7.97e-2, 3.26e-2, 0.080e-2),
            DOE: (4.74e-2, 1.27e-2, 0.047e-2),
        },
        {(RLS1, 2): 2.21, (RLS2, 2): 2.11, (DOE, 2): 1.1},
    ),
}
