import numpy as np
import pytest

from service.errors import ServiceError
from tests.service.exports.networks import AWKWARD_NAMES, exported, published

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


def opendss_admittance(path, definition):
    """Per unit, in the feeder's order, without the sources and with any inner buses eliminated."""
    from opendssdirect import dss

    dss.Text.Commands(path.read_text())
    dss.Solution.Solve()
    assert dss.Solution.Converged()
    assert dss.Loads.Count() == 0
    assert np.allclose(dss.Circuit.AllBusMagPu(), 1, atol=0.05)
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
    from matpowercaseframes import CaseFrames
    from pandapower.pypower.makeYbus import makeYbus

    network = published(**BALANCED[case])
    case = CaseFrames(str(exported(tmp_path, "matpower", network)))
    bus, branch = case.bus.to_numpy(float), np.pad(case.branch.to_numpy(float), ((0, 0), (0, 20)))
    bus[:, 0] -= 1
    branch[:, :2] -= 1
    assert np.allclose(makeYbus(case.baseMVA, bus, branch)[0].toarray(), network[0], rtol=1e-9, atol=1e-9)
    names = [name.encode("raw_unicode_escape").decode("unicode_escape") for name in case.bus_name]
    assert names == [bus.id for bus in network[1].buses]


@pytest.mark.parametrize("case", BALANCED | UNBALANCED)
def test_opendss_builds_our_admittance(tmp_path, case):
    network = published(**(BALANCED | UNBALANCED)[case])
    expected = np.kron(network[0], np.eye(3)) if case in BALANCED else network[0]
    found = opendss_admittance(exported(tmp_path, "opendss", network), network[1])
    assert np.allclose(found, expected, rtol=1e-7, atol=1e-6)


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
