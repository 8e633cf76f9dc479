"""Feeders from OpenDSS's master files, read by OpenDSS's own engine in a child process.

A series `Reactor` or `Capacitor` is a line, and a disabled or opened line is normally open. `Transformer`, `AutoTrans`
and `RegControl` give transformers with their taps and regulation. `Load`, `Generator`, `PVSystem` and `Storage` give
typical loads. `NormAmps` gives `i_max` unless it is OpenDSS's default, and `BusCoords` gives `x` and `y`. A full path
from another machine is sought beside the script. An edit of an element that does not exist is an error, although
OpenDSS passes over it.
"""

from ybus.networks.opendss.child import TIME_LIMIT, ImportedFeeder, is_master, read_master

__all__ = ["TIME_LIMIT", "ImportedFeeder", "is_master", "read_master"]
