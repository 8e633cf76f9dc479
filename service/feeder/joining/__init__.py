"""Joins the devices' shares into samples. docs/samples.md gives the rules.

Every decision follows from the order of arrival alone, so where one batch ends and the next begins changes nothing.
"""

from service.feeder.joining.joiner import Joiner
from service.feeder.joining.meters import MeterEvent
from service.feeder.joining.output import Run

__all__ = ["Joiner", "MeterEvent", "Run"]
