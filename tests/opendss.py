"""OpenDSS itself as the oracle, on the IEEE feeders and on a small circuit of all that they lack."""

from functools import cache
from pathlib import Path

import numpy as np
import opendssdirect

from tests.shared import shared_path
from ybus.networks.opendss.translation import import_feeder

ASSORTED = Path(__file__).with_name("assorted.dss")
_PUBLISHED = {
    "13": "13Bus/IEEE13Nodeckt.dss",
    "34": "34Bus/ieee34Mod1.dss",
    "37": "37Bus/ieee37.dss",
    "123": "123Bus/IEEE123Switches.dss",
    "8500": "8500-Node/Master.dss",
}
FEEDERS = ("assorted", *_PUBLISHED)


def master(name):
    return ASSORTED if name == "assorted" else shared_path(f"data/opendss/{_PUBLISHED[name]}")


@cache
def imported(name):
    return import_feeder(master(name))


class Oracle:
    """A master file as OpenDSS reads it unaided. Its controls settle once, and then stay."""

    def __init__(self, path, *edits):
        self.engine = opendssdirect.NewContext()
        self.engine.Basic.AllowChangeDir(False)
        self.do(f'redirect "{path}"', "set maxiterations=200 maxcontroliter=100 tolerance=1e-8", *edits)
        self.do("set controlmode=off")

    def do(self, *commands):
        for command in (*commands, "solve"):
            self.engine.Text.Command(command)
        assert self.engine.Solution.Converged()

    def rebuild(self, *commands):
        """The matrices alone, of a circuit that need not solve."""
        for command in (*commands, "makebuslist"):
            self.engine.Text.Command(command)
        self.engine.Solution.BuildYMatrix(2, True)
        self._numbers = {node.lower(): k for k, node in enumerate(self.engine.Circuit.YNodeOrder(), 1)}

    def volts(self, nodes):
        solved = np.array(self.engine.Circuit.AllBusVolts()).view(complex)
        by_name = dict(zip(self.engine.Circuit.AllNodeNames(), solved, strict=True))
        return np.array([by_name[f"{bus}.{'abc'.index(phase) + 1}"] for bus, phase in nodes])

    def siemens(self, element, nodes):
        """Its primitive admittance over these (bus, phase), after `rebuild`. Its other nodes float."""
        self.engine.Circuit.SetActiveElement(element)
        active = self.engine.CktElement
        conductors = active.NodeRef()
        wanted = [self._numbers[f"{bus}.{'abc'.index(phase) + 1}"] for bus, phase in nodes]
        floating = sorted({node for node in conductors if node and node not in wanted})
        gather = np.array([[node == conductor for conductor in conductors] for node in wanted + floating], float)
        y, k = gather @ np.array(active.YPrim()).view(complex).reshape(len(conductors), -1) @ gather.T, len(wanted)
        return y[:k, :k] - y[:k, k:] @ np.linalg.pinv(y[k:, k:], 1e-9) @ y[k:, :k] if floating else y
