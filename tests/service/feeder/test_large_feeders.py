"""Feeders of more than 500 nodes."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from service.feeder.definition import validate_definition
from service.feeder.entries import Batch
from service.feeder.samples import decode_rows
from tests.service.feeder.streams import NOW, START
from tests.service.feeder.test_definition import refusal
from ybus.cli import build_app

METERED = (0, 200, 400)


def long_feeder(count=600, metered=METERED, *, listed=True):
    """A chain of equal lines and equal loads."""
    buses = [{"id": "b0", "kind": "slack"}, *({"id": f"b{k}", "load": 0.5 / count} for k in range(1, count))]
    lines = [{"from": f"b{k}", "to": f"b{k + 1}", "r": 0.05 / count, "x": 0.1 / count} for k in range(count - 1)]
    if listed:
        meters = [{"id": f"b{k}", "bus": f"b{k}"} for k in metered]
        return {"units": "pu", "buses": buses, "lines": lines, "meters": meters}
    buses = [bus | {"meter": "both" if k in metered else "none"} for k, bus in enumerate(buses)]
    return {"units": "pu", "buses": buses, "lines": lines}


@pytest.mark.parametrize(
    ("document", "words"),
    [
        (long_feeder() | {"buses": [{"id": f"b{k}", "kind": "load" if k else "slack"} for k in range(600)]}, '"load"'),
        (long_feeder(metered=range(301)), "602 phasors (channels), but a feeder of more than 500 nodes may have at"),
        (long_feeder(metered=range(301), listed=False), 'with no "meters" listed'),
        (long_feeder() | {"method": "rls"}, '"rls" takes at most 500 nodes'),
    ],
)
def test_a_feeder_past_a_limit_is_told_why(document, words):
    assert words in refusal(document).detail


@pytest.mark.parametrize("listed", [True, False])
def test_only_metered_channels_count(listed):
    network, channels = validate_definition(long_feeder(metered=range(300), listed=listed)).estimated
    assert (len(network.nodes), len(network.channels), channels.count) == (600, 600, 600)


def test_placeholders_are_dropped_before_joining():
    definition = validate_definition(long_feeder(listed=False))
    row = np.concatenate([[START], (1 + np.arange(1200, dtype=complex)).view(float)])
    sent = Batch.from_entry(decode_rows(row.tobytes(), definition, NOW).entry)
    joined = definition.channels.without_placeholders(sent)
    assert (joined.channels.tolist(), joined.values.real.tolist()) == ([*range(6)], [1, 201, 401, 601, 801, 1001])


def test_a_matpower_case_of_600_buses_needs_only_its_meters(tmp_path):
    buses = "\n".join(f"{k} {3 if k == 1 else 1} 0.01 0 0 0 1 1 0 20 1 1.1 0.9;" for k in range(1, 601))
    branches = "\n".join(f"{k // 2} {k} 0.001 0.002 0 0 0 0 0 0 1;" for k in range(2, 601))
    (tmp_path / "case.m").write_text(f"mpc.baseMVA = 10;\nmpc.bus = [{buses}];\nmpc.branch = [{branches}];")
    printed = CliRunner().invoke(build_app(), ["init", str(tmp_path / "case.m")])
    assert 'list its "meters"' in printed.stderr
    definition = validate_definition(json.loads(printed.stdout) | {"meters": [{"id": "head", "bus": "1"}]})
    assert len(definition.network().nodes) == 600
