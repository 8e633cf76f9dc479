"""Thresholds, from the chance of passing them by luck."""

from functools import lru_cache

import numpy as np
from scipy.special import chdtri, fdtri

from estimator.arrays import RealArray

# The chance, for one test, that a line's state or a fault of the model is claimed on noise alone.
FALSE_CLAIM = 1e-7


@lru_cache(maxsize=4096)
def chi_square(freedom: float, chance: float = FALSE_CLAIM) -> float:
    """The value that a χ² variable exceeds with this chance."""
    return float(chdtri(freedom, chance)) if freedom > 0 else 0.0


def variance_ratio(freedom: RealArray, other_freedom: float, chance: float) -> RealArray:
    """The values that the ratio of two estimates of one variance exceeds with this chance."""
    return np.asarray(fdtri(freedom, other_freedom, 1 - chance))
