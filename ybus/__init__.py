"""Learns a power grid's admittance matrix, topology and line changes from phasors.

`Client` talks to a running service. For the same mathematics on NumPy arrays, see the package `estimator`.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ybus.client import Client, ClientError

__all__ = ["Client", "ClientError"]


def __getattr__(name: str) -> object:
    # Every command imports this package, and most have no use for an HTTP library.
    if name in __all__:
        from ybus import client

        return getattr(client, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
