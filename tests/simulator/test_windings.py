import numpy as np
import opendssdirect as dss
import pandapower
import pytest

from simulator import EXACT, Bus, Gaussian, Grid, Line, Meter, Metering, Simulation, SimulationError

Z = 0.01 + 0.05j


def substation(connection, phases="abc", ratio=1.0):
    load = (0.3 + 0.1j, 0.1, 0.2 + 0.1j) if phases else 0.3 + 0.1j
    buses = Bus("high", phases), Bus("low", phases), Bus("end", phases, load)
    transformer = Line("high", "low", Z, phases, ratio=ratio, id="T", connection=connection)
    return Grid("substation", buses, (transformer, Line("low", "end", 0.02 + 0.02j, phases)))


@pytest.mark.parametrize(
    ("connection", "first", "second", "lead"),
    [
        ("Dyn1", "delta bus=h.1.2.3", "wye bus=l.1.2.3.0", "lag"),
        ("Dyn11", "delta bus=h.1.2.3", "wye bus=l.1.2.3.0", "lead"),
        ("YNd1", "wye bus=h.1.2.3.0", "delta bus=l.1.2.3", "lag"),
        ("YNd11", "wye bus=h.1.2.3.0", "delta bus=l.1.2.3", "lead"),
        ("Yd1", "wye bus=h.1.2.3.4", "delta bus=l.1.2.3", "lag"),
        ("YNyn0", "wye bus=h.1.2.3.0", "wye bus=l.1.2.3.0", "lag"),
        ("Yyn0", "wye bus=h.1.2.3.4", "wye bus=l.1.2.3.0", "lag"),
        ("Dd0", "delta bus=h.1.2.3", "delta bus=l.1.2.3", "lag"),
    ],
)
def test_a_transformer_has_the_primitive_admittance_that_opendss_gives_it(connection, first, second, lead):
    # At 1 kV to neutral and 1 MVA a phase, an ohm is one per unit.
    rating = f"kv={3**0.5} kva=3000 %r=0.5"
    dss.Text.Command("clear")
    dss.Text.Command(f"new circuit.c bus1=h basekv={3**0.5}")
    dss.Text.Command(
        f"new transformer.t phases=3 xhl=5 ppm=0 leadlag={lead} "
        f"wdg=1 conn={first} {rating} tap=1.025 wdg=2 conn={second} {rating}"
    )
    dss.Text.Command("solve")
    dss.Circuit.SetActiveElement("transformer.t")
    y = np.array(dss.CktElement.YPrim()).view(complex).reshape(8, 8)
    if first.endswith(".4"):
        y = y - np.outer(y[:, 3], y[3]) / y[3, 3]
    phases = [0, 1, 2, 4, 5, 6]
    primitive = substation(connection, ratio=1.025).line("T").primitive
    assert primitive == pytest.approx(y[np.ix_(phases, phases)], abs=1e-6)


@pytest.mark.parametrize(("connection", "degrees"), [("Dyn5", 150), ("YNd11", 330), ("YNyn6", 180)])
def test_a_balanced_phase_shift_agrees_with_pandapower(connection, degrees):
    net = pandapower.create_empty_network(sn_mva=1)
    high, low, end = pandapower.create_buses(net, 3, vn_kv=1)
    pandapower.create_ext_grid(net, high)
    pandapower.create_transformer_from_parameters(net, high, low, 1, 1, 1, 1, 100 * abs(Z), 0, 0, shift_degree=degrees)
    pandapower.create_line_from_parameters(net, low, end, 1, 0.02, 0.02, 0, 1)
    pandapower.create_load(net, end, 0.3, 0.1)
    pandapower.runpp(net, numba=False, calculate_voltage_angles=True, init="dc", tolerance_mva=1e-10)
    samples = Simulation(substation(connection, ""), loads=Gaussian(0), meters=EXACT).run()
    expected = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    assert samples.v[0] == pytest.approx(expected.to_numpy(), abs=1e-7)
    assert (samples.v * samples.i.conj())[0] == pytest.approx(-(net.res_bus.p_mw + 1j * net.res_bus.q_mvar).to_numpy())


@pytest.mark.parametrize("connection", ["Dyn1", "Dyn5", "YNd11", "Yyn0", "Dd6", "YNyn0"])
def test_unbalanced_loads_are_fed_with_zero_sequence_only_where_it_can_flow(connection):
    meters = [Meter("in", "high", through="T"), Meter("out", "low", through="T")]
    samples = Simulation(substation(connection), loads=Gaussian(0), meters=Metering(EXACT, meters=meters)).run()
    hours = int(connection.lstrip("DYNdyn"))
    assert samples.v[0, 3:] == pytest.approx(samples.v[0, :3] * np.exp(-1j * np.radians(30 * hours)), abs=0.04)
    flows = np.abs(samples.i[0].reshape(2, 3).sum(axis=1)) > 1e-6
    assert list(flows) == [connection == "YNyn0", connection.startswith(("Dyn", "YNyn"))]
    assert np.abs(samples.true_i[0, 3:6]).max() < 1e-6, "the junction injects nothing"
    assert (samples.true_v * samples.true_i.conj())[0, 6:].sum() == pytest.approx(-0.6 - 0.2j, rel=0.01)


@pytest.mark.parametrize(("connection", "cause"), [("Dyn0", "clock number"), ("Yzn11", "wye and delta")])
def test_a_group_that_cannot_be_wired_is_refused(connection, cause):
    with pytest.raises(SimulationError, match=cause):
        substation(connection)
