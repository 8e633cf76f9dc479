from types import SimpleNamespace

import pytest


@pytest.fixture
def setpoint():
    return lambda bus, v=1.0, p=0.0, q=0.0: SimpleNamespace(bus=bus, v=v, p=p, q=q)
