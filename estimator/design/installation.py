"""Whether this installation can solve the design problem."""

from importlib import import_module

_ADVICE = (
    "install it with `pip install ipyopt`, and restart. That has a wheel for Linux on x86-64 with Python up to 3.13; "
    "elsewhere, first install IPOPT with its headers, pkg-config and a C++ compiler"
)


def missing_solver() -> str | None:
    """Why IPOPT cannot be used and how to install it, or None if it can."""
    try:
        import_module("ipyopt")
    except ImportError as error:
        return f"setpoints need IPOPT, which cannot be loaded ({error}); {_ADVICE}"
    return None
