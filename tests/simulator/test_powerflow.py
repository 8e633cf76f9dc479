import numpy as np
import opendssdirect as dss
import pandapower
import pandapower.networks
import pytest

from simulator import EXACT, Gaussian, Simulation, SimulationError, feeder_33, generated_feeder, grid_t, ieee_13

STEADY = Gaussian(spread=0)


def pandapower_voltages(net):
    pandapower.runpp(net, numba=False, tolerance_mva=1e-9)
    return (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()


@pytest.mark.parametrize(("grid", "case"), [(grid_t, "case6ww"), (feeder_33, "case33bw")])
def test_published_grids_agree_with_pandapower(grid, case):
    net = getattr(pandapower.networks, case)()
    v = Simulation(grid(), loads=STEADY, meters=EXACT).run().v[0]
    assert v == pytest.approx(pandapower_voltages(net), abs=1e-7)
    assert grid().admittance == pytest.approx(net._ppc["internal"]["Ybus"].toarray(), rel=1e-6)


def test_the_meshed_feeder_agrees_with_pandapower():
    net = pandapower.networks.case33bw()
    net.line["in_service"] = True
    v = Simulation(feeder_33(meshed=True), loads=STEADY, meters=EXACT).run().v[0]
    assert v == pytest.approx(pandapower_voltages(net), abs=1e-7)


def test_a_trip_with_changed_generator_voltages_agrees_with_pandapower(setpoint):
    net = pandapower.networks.case6ww()
    net.gen["vm_pu"] = [0.98, 1.02]
    net.line.loc[(net.line.from_bus == 1) & (net.line.to_bus == 5), "in_service"] = False
    simulation = Simulation(grid_t(), loads=STEADY, meters=EXACT)
    simulation.run()
    simulation.open("2", "6")
    simulation.obey([setpoint("2", v=0.98), setpoint("3", v=1.02)])
    assert simulation.run().v[0] == pytest.approx(pandapower_voltages(net), abs=1e-7)


def opendss_voltages(grid):
    """Solves the grid with a base of 1 kV to neutral and 1 MVA a phase, on which an ohm is one per unit."""

    def terminal(bus, phases):
        return bus + "".join(f".{'abc'.index(phase) + 1}" for phase in phases)

    def matrix(values):
        return "[" + " | ".join(" ".join(map(str, row[: k + 1])) for k, row in enumerate(values)) + "]"

    dss.Text.Command("clear")
    dss.Text.Command(
        f"new circuit.c bus1={grid.slack} basekv={3**0.5} pu={grid.slack_voltage} z1=[0,1e-10] z0=[0,1e-10]"
    )
    for k, line in enumerate(grid.lines):
        z = line.impedance
        dss.Text.Command(
            f"new line.l{k} phases={len(z)} bus1={terminal(line.from_bus, line.phases)} "
            f"bus2={terminal(line.to_bus, line.phases)} rmatrix={matrix(z.real)} xmatrix={matrix(z.imag)} "
            f"cmatrix={matrix(0 * z.real)} length=1"
        )
    for k, ((bus, phase), load) in enumerate(zip(grid.nodes, grid.nominal_load, strict=True)):
        where = f"phases=1 bus1={terminal(bus, phase)} kv=1"
        dss.Text.Command(f"new load.n{k} {where} kw={1e3 * load.real} kvar={1e3 * load.imag} vminpu=0.6 vmaxpu=1.4")
        if capacitor := np.imag(grid.bus(bus).shunt):
            dss.Text.Command(f"new capacitor.n{k} {where} kvar={1e3 * capacitor}")
    dss.Text.Command("set tolerance=1e-10 maxiterations=100")
    dss.Text.Command("solve")
    assert dss.Solution.Converged()
    volts = dict(zip(dss.Circuit.AllNodeNames(), np.array(dss.Circuit.AllBusVolts()).view(complex), strict=True))
    return np.array([volts[terminal(*node)] for node in grid.nodes]) / 1e3


@pytest.mark.parametrize("grid", [ieee_13(), ieee_13(shunts=True), generated_feeder(60, three_phase=True, loops=2)])
def test_three_phase_grids_agree_with_opendss(grid):
    v = Simulation(grid, loads=STEADY, meters=EXACT).run().v[0]
    assert v == pytest.approx(opendss_voltages(grid), abs=1e-6)


def test_every_sample_of_a_wildly_varying_batch_meets_its_loads():
    grid = feeder_33()
    demand = np.outer([0.01, 1, 3.3, -2, 1], grid.nominal_load)

    class Given:
        def start(self, grid, rng):
            return lambda m: demand

    samples = Simulation(grid, loads=Given(), meters=EXACT).run(len(demand))
    assert (samples.v * samples.i.conj())[:, 1:] == pytest.approx(-demand[:, 1:], abs=1e-8)


def test_a_load_that_the_grid_cannot_carry_is_refused():
    with pytest.raises(SimulationError, match="no solution was found"):
        Simulation(feeder_33().with_bus("18", load=5.0)).run()
