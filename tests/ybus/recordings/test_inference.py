import numpy as np
import pytest

from simulator import Simulation, grid_d, ieee_13
from tests.ybus.recordings.files import polar, save
from ybus.recordings.inference import infer_definition
from ybus.recordings.options import ReadOptions
from ybus.recordings.recording import Recording
from ybus.refusal import Refusal


def rows_of(grid, *, si, signs=(1, 1)):
    """The buses are written last first. `signs` multiply the currents of the slack and of the others."""
    samples = Simulation(grid, seed=1, start=1.7e9).run(30)
    v, i = (samples.v * grid.base_volts, samples.i * grid.base_amps) if si else (samples.v, samples.i)
    i = i * np.array([signs[bus != grid.slack] for bus, _ in grid.nodes])
    nodes = list(enumerate(grid.nodes))[::-1]
    rows = [[str(t), *node, *polar(v[k, n], i[k, n])] for k, t in enumerate(samples.t) for n, node in nodes]
    return [["time", "bus", "phase", "v_mag", "v_deg", "i_mag", "i_deg"], *rows]


def inferred(tmp_path, rows, **options):
    with Recording([save(tmp_path, rows)], ReadOptions.parse(**options)) as recording:
        return infer_definition(recording)


def test_buses_phases_slack_and_bases_are_worked_out_and_stated(tmp_path):
    grid = ieee_13()
    definition, assumed = inferred(tmp_path, rows_of(grid, si=True))
    assert {bus.id: bus.phases for bus in definition.buses} == {bus.id: bus.phases for bus in grid.buses}
    assert [bus.id for bus in definition.buses if bus.kind == "slack"] == [grid.slack]
    assert definition.bases.kv == {bus.id: bus.base_kv or grid.base_kv for bus in grid.buses}
    assert "per unit is of 4.16 kV" in "\n".join(assumed)


@pytest.mark.parametrize("signs", [(1, 1), (1, -1), (-1, 1), (-1, -1)])
def test_the_power_balance_tells_which_meters_count_consumption(tmp_path, signs):
    grid = grid_d()
    definition, _ = inferred(tmp_path, rows_of(grid, si=False, signs=signs))
    assert definition.units == "pu"
    for bus in definition.buses:
        assert bus.current == ("load" if signs[bus.id != grid.slack] < 0 else "injection")


def test_kilovolts_are_not_taken_for_volts(tmp_path):
    header, *rows = rows_of(ieee_13(), si=True)
    rows = [header, *([*row[:3], row[3] + "e-3", *row[4:]] for row in rows)]
    with pytest.raises(Refusal, match="neither per unit nor a feeder's volts"):
        inferred(tmp_path, rows)
    assert inferred(tmp_path, rows, units="kV")[0].base_kv == 4.16


def test_a_misspelt_bus_does_not_become_a_bus(tmp_path):
    rows = rows_of(grid_d(), si=False)
    rows[40][1] += "."
    with pytest.raises(Refusal, match=r"line 41: .* is in only 1 of 30 samples"):
        inferred(tmp_path, rows)


def test_a_missing_meter_needs_a_definition(tmp_path):
    with pytest.raises(Refusal, match=r"has no current beside it.*--feeder"):
        inferred(tmp_path, [row[:5] for row in rows_of(grid_d(), si=False)])
