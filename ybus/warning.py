"""Tells the user of a command which values of their definition are implausible."""

import sys

from service.feeder.definition import FeederDefinition
from service.feeder.plausibility import warnings
from ybus.textfiles.decoding import printable


def warn_of(definition: FeederDefinition) -> list[dict[str, str]]:
    """They are printed at once, because they often explain a refusal that follows."""
    found = [{"code": warning.code, "detail": warning.detail} for warning in warnings(definition)]
    for warning in found:
        print(f"warning: {printable(warning['detail'])}", file=sys.stderr)
    return found
