"""Runs the examples of docs/python.md as they are printed."""

import re
from pathlib import Path

import pytest

from simulator import feeder_33
from ybus import Client

PAGE = (Path(__file__).parents[2] / "docs/python.md").read_text(encoding="utf-8")
GATEWAY, CONTROLLER, OPERATOR, ARRAYS, LIBRARY = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


class Enough(Exception):
    """Ends an example that would run for ever."""


def printed(example, names, until=None, meanwhile=lambda: None):
    lines = []

    def record(*values):
        lines.append(" ".join(map(str, values)))
        if until and re.match(until, lines[-1]):
            raise Enough
        meanwhile()

    code = example.replace('"north"', '"python-page"')
    names["print"] = record
    if until is None:
        exec(code, names)
    else:
        with pytest.raises(Enough):
            exec(code, names)
    return lines


def test_the_three_users_examples_work_together(service_url, monkeypatch):
    monkeypatch.setenv("YBUS_URL", service_url)
    gateway = {}
    assert printed(GATEWAY, gateway) == ["100 stored, 0 rejected"] * 3

    def keep_sending():
        batch = gateway["meters"].run(10)
        with Client() as client:
            client.send("python-page", batch.t, batch.v, batch.i)
            client.setpoints("python-page", fresh=True)

    assert 0.95 <= float(printed(CONTROLLER, {}, "hold", keep_sending)[-1].split()[1]) <= 1.05
    assert printed(OPERATOR, {}, "line_") == ["settled [('7', '10')]", "(13, 13)", "line_opened 7 10"]


def test_five_lines_learn_a_feeder_from_arrays():
    names = {}
    exec(ARRAYS + LIBRARY, names)
    assert len(list(filter(None, LIBRARY.splitlines()))) == 5
    assert feeder_33().relative_error(names["admittance"]) < 0.02
