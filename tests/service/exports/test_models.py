import numpy as np
import pytest

from service.errors import ServiceError
from tests.service.exports.networks import AWKWARD_NAMES, exported, published, substation

RATE_A = 5
SI = {"units": "si", "base_mva": 5, "base_kv": 11}
BALANCED = {"bare": {}, "si": SI, "shunts": SI | {"shunts": True}, "names": {"names": AWKWARD_NAMES}}
UNBALANCED = {
    "three-phase": SI | {"phases": ["abc", "abc", "cab", "cb", "b"], "shunts": True},
    "coupled-transformer": SI | {"phases": ["abc"] * 5},
    "two-phase": {"phases": ["ac", "ac", "ac", "c", "c"]},
}


def pandapower_admittance(net):
    import pandapower

    pandapower.runpp(net, numba=False)
    order = net._pd2ppc_lookups["bus"][net.bus.index]
    return net._ppc["internal"]["Ybus"].toarray()[np.ix_(order, order)]


def matpower_admittance(path):
    from matpowercaseframes import CaseFrames
    from pandapower.pypower.makeYbus import makeYbus

    case = CaseFrames(str(path))
    bus, branch = case.bus.to_numpy(float), np.pad(case.branch.to_numpy(float), ((0, 0), (0, 20)))
    bus[:, 0] -= 1
    branch[:, :2] -= 1
    return case, makeYbus(case.baseMVA, bus, branch)[0].toarray()


def opendss_admittance(path, definition, tolerance=0.05):
    """Per unit, in the feeder's order, without the sources and with any inner buses eliminated."""
    from opendssdirect import dss

    dss.Text.Commands(path.read_text())
    dss.Solution.Solve()
    assert dss.Solution.Converged()
    assert dss.Loads.Count() == 0
    phases = [int(node.rpartition(".")[2]) <= 3 for node in dss.Circuit.AllNodeNames()]
    assert np.allclose(np.compress(phases, dss.Circuit.AllBusMagPu()), 1, atol=tolerance)
    names = [name.lower() for name in dss.Circuit.YNodeOrder()]
    y = np.zeros((len(names), len(names)), complex)
    for element in dss.Circuit.AllElementNames():
        dss.Circuit.SetActiveElement(element)
        if dss.CktElement.Enabled() and not element.startswith("Vsource"):
            nodes = np.array(dss.CktElement.NodeRef()) - 1
            primitive = np.array(dss.CktElement.YPrim()).view(complex).reshape(len(nodes), -1)
            np.add.at(y, np.ix_(nodes[nodes >= 0], nodes[nodes >= 0]), primitive[np.ix_(nodes >= 0, nodes >= 0)])
    ours, kv = [], []
    for number, bus in enumerate(definition.buses, 1):
        name = f"_bus{number}" if f"! Bus _bus{number} " in path.read_text() else bus.id.lower()
        ours += [names.index(f"{name}.{'abc'.index(phase) + 1}") for phase in bus.phases or "abc"]
        kv += [bus.base_kv or definition.base_kv or 1] * len(bus.phases or "abc")
    inner = [node for node in range(len(names)) if node not in ours]
    through = y[np.ix_(ours, inner)] @ np.linalg.solve(y[np.ix_(inner, inner)], y[np.ix_(inner, ours)])
    return (y[np.ix_(ours, ours)] - through) * np.outer(kv, kv) / (definition.base_mva or 1)


@pytest.mark.parametrize("case", BALANCED)
def test_pandapower_builds_our_admittance(tmp_path, case):
    import pandapower

    network = published(**BALANCED[case])
    net = pandapower.from_json(str(exported(tmp_path, "pandapower", network)))
    assert np.allclose(pandapower_admittance(net), network[0], rtol=1e-9, atol=1e-9)
    assert net.bus.name.tolist() == [bus.id for bus in network[1].buses]
    assert net.line.in_service.tolist().count(False) == 1
    assert net.ext_grid.bus.tolist() == [1]


def test_a_pandapower_export_can_be_given_loads_and_limits(tmp_path):
    import pandapower

    net = pandapower.from_json(str(exported(tmp_path, "pandapower", published(**SI))))
    pandapower.create_load(net, 4, p_mw=0.5)
    pandapower.runpp(net, numba=False)
    assert 0.9 < net.res_bus.vm_pu[4] < 1
    assert net.line.max_i_ka[0] == pytest.approx(0.002)


@pytest.mark.parametrize("case", BALANCED)
def test_matpower_holds_our_admittance(tmp_path, case):
    network = published(**BALANCED[case])
    case, found = matpower_admittance(exported(tmp_path, "matpower", network))
    assert np.allclose(found, network[0], rtol=1e-9, atol=1e-9)
    names = [name.encode("raw_unicode_escape").decode("unicode_escape") for name in case.bus_name]
    assert names == [bus.id for bus in network[1].buses]


@pytest.mark.parametrize("case", BALANCED | UNBALANCED)
def test_opendss_builds_our_admittance(tmp_path, case):
    network = published(**(BALANCED | UNBALANCED)[case])
    expected = np.kron(network[0], np.eye(3)) if case in BALANCED else network[0]
    found = opendss_admittance(exported(tmp_path, "opendss", network), network[1])
    assert np.allclose(found, expected, rtol=1e-7, atol=1e-6)


@pytest.mark.parametrize("step_up", [False, True])
@pytest.mark.parametrize("connection", ["Dyn5", "YNd11"])
def test_balanced_formats_hold_parallel_lines_charging_and_phase_shifts(tmp_path, connection, step_up):
    import pandapower

    network = substation(connection, step_up=step_up)
    net = pandapower.from_json(str(exported(tmp_path, "pandapower", network)))
    assert np.allclose(pandapower_admittance(net), network[0], rtol=1e-9, atol=1e-9)
    assert (net.line.name.tolist(), net.trafo.name.tolist()) == (["cable.1", "CABLE 1"], ["t1", "t2"])
    assert net.line.max_i_ka.tolist() == pytest.approx([0.1, 0.2])
    assert (net.line.c_nf_per_km > 0).all()
    assert net.res_bus.va_degree[2] == pytest.approx({"Dyn5": -150, "YNd11": 30}[connection], abs=0.1)
    case, found = matpower_admittance(exported(tmp_path, "matpower", network))
    assert np.allclose(found, network[0], rtol=1e-9, atol=1e-9)
    assert list(case.branch_name) == ["cable.1", "CABLE 1", "t1", "t2"]
    positive = np.kron(np.eye(3), np.exp(-2j * np.pi / 3 * np.arange(3))[:, None] / np.sqrt(3))
    found = opendss_admittance(exported(tmp_path, "opendss", network), network[1])
    assert np.allclose(positive.conj().T @ found @ positive, network[0], rtol=1e-7, atol=1e-5)


@pytest.mark.parametrize(
    "connection", ["Dyn1", "Dyn5", "Dyn11", "YNd1", "YNd7", "YNyn0", "YNyn6", "YNyn4", "Dd0", "Yy6", "Yd5", "Yzn11"]
)
def test_opendss_builds_each_vector_group(tmp_path, connection):
    network = substation(connection, "abc")
    found = opendss_admittance(exported(tmp_path, "opendss", network), network[1])
    assert np.allclose(found, network[0], rtol=1e-7, atol=1e-5)


@pytest.mark.parametrize("connection", [None, "Dyn5"])
def test_each_tool_reads_back_the_ratings_and_the_frequency(tmp_path, connection):
    import pandapower
    from opendssdirect import dss

    network, mva = substation(connection, frequency_hz=16.7), 3**0.5 * 11 * np.array([0.1, 0.2, 0.131, 0.131])
    net = pandapower.from_json(str(exported(tmp_path, "pandapower", network)))
    assert np.allclose(pandapower_admittance(net), network[0], rtol=1e-9, atol=1e-9)
    assert net.f_hz == 16.7
    assert net._ppc["branch"][:, RATE_A].real == pytest.approx(mva)
    path = exported(tmp_path, "matpower", network)
    assert matpower_admittance(path)[0].branch.RATE_A.tolist() == pytest.approx(mva)
    assert "% The frequency is 16.7 Hz." in path.read_text()
    opendss_admittance(exported(tmp_path, "opendss", network), network[1])
    assert dss.Solution.Frequency() == 16.7
    # A delta's coil carries the line's current over √3.
    coil = 131 / 3**0.5 if connection == "Dyn5" else 131
    for elements, amps in ((dss.Lines, [100, 200]), (dss.Transformers, [coil] * (6 if connection else 2))):
        ratings = [(dss.CktElement.NormalAmps(), dss.CktElement.EmergAmps()) for _ in elements]
        np.testing.assert_allclose(ratings, np.column_stack([amps, amps]), rtol=1e-6)


def test_one_of_two_parallel_lines_may_be_open(tmp_path):
    network = substation("Dyn1", states=("closed", "open"))
    case, found = matpower_admittance(exported(tmp_path, "matpower", network))
    assert np.allclose(found, network[0], rtol=1e-9, atol=1e-9)
    assert case.branch.BR_STATUS.tolist() == [1, 1, 1, 0]


def test_what_cannot_be_written_truly_is_refused(tmp_path):
    with pytest.raises(ServiceError, match='no zigzag winding, which line "t1" needs'):
        exported(tmp_path, "opendss", substation("Dzn0", "abc"))
    network = substation("Dyn1")
    network[3]["lines"][0]["g"] *= 2
    with pytest.raises(ServiceError, match='between buses "grid" and "yard" do not add up'):
        exported(tmp_path, "matpower", network)


@pytest.mark.parametrize(("format", "comment"), [("matpower", "%"), ("opendss", "!")])
def test_a_name_adds_no_statement(tmp_path, format, comment):
    def statements(names):
        lines = exported(tmp_path, format, published(names)).read_text().splitlines()
        return [(line.count(";"), line.count("'"), line.count("=")) for line in lines if not line.startswith(comment)]

    assert statements(AWKWARD_NAMES) == statements(list("abcdefghi"))


def test_what_is_unknown_or_left_out_is_said(tmp_path):
    path = exported(tmp_path, "matpower", published(states={2: "unknown"}))
    assert path.name == "feeder_7_north_east.m"
    assert path.read_text().startswith("function mpc = feeder_7_north_east\n")
    assert "Line c to d: its state is unknown" in path.read_text()
    assert "Line a to d is open and has no known impedance" in path.read_text()


@pytest.mark.parametrize("format", ["pandapower", "matpower"])
def test_a_balanced_format_refuses_phases(tmp_path, format):
    with pytest.raises(ServiceError, match="format=opendss") as raised:
        exported(tmp_path, format, published(**UNBALANCED["three-phase"]))
    assert (raised.value.status, raised.value.code) == (422, "format_cannot_hold")


def test_nothing_is_exported_before_a_line_is_known(tmp_path):
    with pytest.raises(ServiceError) as raised:
        exported(tmp_path, "opendss", published(states=dict.fromkeys(range(6), "unknown")))
    assert (raised.value.status, raised.value.code) == (409, "not_identified")
