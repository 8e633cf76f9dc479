import copy

import pandapower as pp
import pytest

from ybus.networks import read_network


@pytest.fixture(scope="session")
def small_original():
    net = pp.create_empty_network(sn_mva=10)
    high, *middle = pp.create_buses(net, 4, [110, 20, 20, 20], name=["grid", "substation", "mill", "farm"])
    pp.create_ext_grid(net, high, vm_pu=1.02)
    pp.create_transformer_from_parameters(net, high, middle[0], 25, 110, 20, 0.3, 12, 0, 0, name="main")
    pp.create_lines_from_parameters(net, [1, 2, 1], [2, 3, 3], [2, 1, 3], 0.2, 0.1, 0, 0.3)
    pp.create_switch(net, middle[2], 2, "l", closed=False)
    pp.create_loads(net, middle[1:], [2, 1], [0.5, 0.2])
    return net


@pytest.fixture
def net(small_original):
    return copy.deepcopy(small_original)


@pytest.fixture
def read(tmp_path):
    def read(net, slack=None):
        pp.to_json(net, str(tmp_path / "net.json"))
        return read_network(tmp_path / "net.json", slack)

    return read
