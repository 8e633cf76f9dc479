"""A utility's model in the replies, and in the terminal's tables."""

import io
from dataclasses import replace

import numpy as np
import orjson
import pytest
from scipy.io import mmread
from scipy.sparse import load_npz

from estimator import results
from service.errors import Invalid
from service.exports import export_admittance
from service.feeder import matrices, replies, reporting
from service.feeder.definition import validate_definition
from service.web.selection import Selection
from ybus import client
from ybus.display import lines_table, verdict, what_happened

OHMS = 4.16**2 / 5
MODEL = validate_definition(
    {
        "units": "si",
        "base_mva": 5,
        "base_kv": 4.16,
        "buses": [
            {"id": "substation", "kind": "slack", "phases": "abc"},
            {"id": "regulated", "kind": "junction", "phases": "abc"},
            {"id": "town", "phases": "abc", "load": 1.2},
            {"id": "mill", "phases": "abc", "load": 0.4},
        ],
        "lines": [
            {"id": "main", "from": "regulated", "to": "town", "r": 0.13, "x": 0.39},
            {"id": "recloser", "from": "town", "to": "mill", "switch": True, "normal": "closed"},
        ],
        "transformers": [
            {"id": "reg", "rating": 2.5, "x": [0.01]}
            | {"windings": [{"bus": "substation"}, {"bus": "regulated", "tap": {"position": 4}}]}
        ],
        "capacitors": [{"id": "bank", "bus": "town", "steps": [0.3, 0.6, 0.6], "on": 1}],
        "meters": [{"id": "head", "bus": "substation", "through": "reg"}, {"id": "tail", "bus": "mill"}],
    }
)
PROGRESS = {"samples": 900, "t": 30.0}


def sent(reply, shape):
    body = replies.encode(reply)
    shape.model_validate_json(body, strict=True)
    return orjson.loads(body)


@pytest.fixture(scope="module")
def topology():
    z = results.Measured(np.eye(3) * (0.05 + 0.2j), np.full((3, 3), 1e-3), np.full((3, 3), 1e-3))
    lines = (
        results.LineEstimate("regulated", "town", "abc", "closed", None, z, False, id="main", assumed=True),
        results.LineEstimate("town", "mill", "abc", "open", None, None, False, id="recloser"),
        results.LineEstimate("substation", "regulated", "abc", "closed", None, z, True, id="reg"),
    )
    buses, wrong = tuple(bus.id for bus in MODEL.buses), results.RecordCheck(0.6, 0.01, True, True)
    series = results.SeriesEstimate(buses, "abc", z, ("reg", "main", "recloser"), record=wrong)
    states = results.EquipmentState("reg", "tap", 6, 0.1, 4), results.EquipmentState("bank", "capacitor", 2, None, 1)
    estimate = results.Estimate(np.zeros((0, 0)), "settled", (), 0.1, lines, (series,), (), None, states, ("mill",))
    return sent(reporting.topology(MODEL, estimate, []) | PROGRESS, replies.Topology)


def test_switches_and_transformers_are_listed_with_their_records(topology):
    main, recloser, regulator = topology["lines"]
    assert [(x["kind"], x["assumed"]) for x in topology["lines"]] == [
        ("line", True),
        ("switch", False),
        ("regulator", False),
    ]
    assert recloser["record"] is None
    assert main["record"]["x_ohm"] == pytest.approx(0.39 * np.eye(3))
    assert regulator["record"]["x_ohm"] == pytest.approx(0.01 * 4.16**2 / 2.5 * np.eye(3))


def test_a_section_has_the_sum_of_its_records(topology):
    (section,) = topology["series"]
    assert section["record"]["x_ohm"] == pytest.approx((0.39 + 0.02 * OHMS) * np.eye(3))
    assert section["x_ohm"] == pytest.approx(0.2 * OHMS * np.eye(3))
    assert (section["lines"], section["record"]["significant"]) == (["reg", "main", "recloser"], True)


def test_a_line_between_dead_buses_is_shown_without_supply(topology):
    rows = lines_table(client.Topology.model_validate(topology | {"dead_buses": ["regulated", "town"]})).splitlines()
    assert {row.split()[0] for row in rows if "no supply" in row} == {"main"}


def test_transformers_and_capacitors_carry_their_names():
    document = MODEL.model_dump(mode="json", exclude_none=True)
    document["transformers"][0]["name"], document["capacitors"][0]["name"] = "Hill Top", "Town Hall"
    named = type(MODEL).model_validate(document)
    states = results.EquipmentState("reg", "tap", 6, 0.1, 4), results.EquipmentState("bank", "capacitor", 2, None, 1)
    estimate = results.Estimate(np.zeros((0, 0)), "settled", (), 0.1, (), (), (), None, states)
    topology = sent(reporting.topology(named, estimate, []) | PROGRESS, replies.Topology)
    assert [each["name"] for each in topology["equipment"]] == ["Hill Top", "Town Hall"]
    assert "bank “Town Hall”" in lines_table(client.Topology.model_validate(topology))
    for kind, element, name in (("tap_changed", "reg", "Hill Top"), ("capacitor_switched", "bank", "Town Hall")):
        assert reporting.event(named, results.Event(kind, 1.0, 2.0, element=element))["name"] == name


def test_equipment_has_its_state_in_the_feeders_units(topology):
    tap, capacitor = topology["equipment"]
    assert (tap["ratio"], tap["recorded"], tap["buses"]) == (pytest.approx(1.0375), 4, ["substation", "regulated"])
    assert (capacitor["q_mvar"], capacitor["on"], capacitor["highest"]) == (pytest.approx(0.9), True, 3)


def test_the_terminal_shows_sections_equipment_and_dead_buses(topology):
    read = client.Topology.model_validate(topology)
    rows = [" ".join(row.split()) for row in lines_table(read).splitlines()]
    assert "without supply: mill" in verdict(read)
    assert rows[1].startswith("main regulated town (a) closed (assumed)")
    assert [row for row in rows if "sum in series" in row and row.endswith("60 % out of tolerance")]
    assert rows[-2:] == [
        "reg tap substation – regulated 6 ± 0.1 -16 to 16 4",
        "bank capacitor town 2 (not measured) 0 to 3 1",
    ]


@pytest.mark.parametrize(
    ("filters", "ids", "total"),
    [
        ({"kind": ["switch", "regulator"]}, ["recloser", "reg"], 2),
        ({"bus": ["town"], "state": ["closed"]}, ["main"], 1),
        ({"element": ["reg"]}, ["reg"], 1),
        ({"determined": False, "offset": 1}, ["recloser"], 2),
        ({"offset": 1, "limit": 1}, ["recloser"], 3),
        ({"record": "significant"}, [], 0),
    ],
)
def test_a_topology_is_filtered_and_paged(topology, filters, ids, total):
    part = orjson.loads(Selection(**filters).of(orjson.dumps(topology)))
    assert ([line["id"] for line in part["lines"]], part["total_lines"]) == (ids, total)
    assert part["equipment"] == topology["equipment"]


@pytest.mark.parametrize(
    ("kind", "fields", "text"),
    [
        ("tap_changed", {"element": "reg", "steps": -2}, "tap changed: reg (substation – regulated): 2 steps down"),
        ("capacitor_switched", {"element": "bank", "steps": 1, "on": False}, "capacitor switched: bank (town): off"),
        (
            "line_opened",
            {"element": "recloser", "from_bus": "town", "to_bus": "mill", "dead_buses": ("mill",)},
            "line opened: recloser (town – mill): supply lost at mill",
        ),
        (
            "change_unlocated",
            {"candidates": (("town", "town"), ("substation", "regulated")), "candidate_elements": ("bank", "reg")},
            "change unlocated: one of bank (town), reg (substation – regulated)",
        ),
    ],
)
def test_an_operation_is_named(kind, fields, text):
    event = sent(reporting.event(MODEL, results.Event(kind, 1, 2, **fields)) | {"id": 1}, replies.Event)
    assert what_happened(client.Event.model_validate(event)) == text
    assert [event.get(name) for name in ("element", "steps", "on")] == [*map(fields.get, ("element", "steps", "on"))]


def test_the_sparse_admittance_is_the_dense_one_in_every_format():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(12, 24)).view(complex) * (rng.random((12, 12)) < 0.3)
    dense = matrices.admittance(MODEL, results.Estimate(y, "settled", (), None, ())) | PROGRESS
    sparse = sent(matrices.sparse_admittance(dense), replies.SparseAdmittance)
    assert np.array_equal(client.Admittance.model_validate(sparse).matrix, y)
    assert sparse["entries"]["b_siemens"] == pytest.approx(y[y != 0].imag / OHMS)
    assert np.array_equal(load_npz(io.BytesIO(export_admittance("npz", "x", sparse).content)).toarray(), y)
    assert np.array_equal(mmread(io.BytesIO(export_admittance("mtx", "x", sparse).content)).toarray(), y)


def test_the_dense_form_is_refused_past_500_nodes():
    assert [matrices.form_for(nodes) for nodes in (500, 501)] == ["dense", "sparse"]
    with pytest.raises(Invalid, match="form=sparse"):
        matrices.form_for(501, "dense")


def test_the_state_has_every_voltage_with_its_deviation():
    v, information = MODEL.network().flat_voltage, results.Information(("a", "b"), np.ones(2), np.diag([4.0, 9]), None)
    point = results.OperatingPoint(30, v, 0 * v, (3, 4), False, np.full(12, 0.01))
    state = sent(matrices.state(MODEL, information, point, "sparse") | PROGRESS, replies.State)
    assert state["information_entries"] == {"row": [0, 1], "column": [0, 1], "re": [4, 9], "im": None}
    voltages = state["voltages"]
    assert (voltages["nodes"][4], voltages["inferred"][4], round(voltages["deg"][4])) == ("regulated.b", True, -120)
    assert voltages["std_volts"] == pytest.approx([41.6 / 3**0.5] * 12)


def test_a_line_is_written_anew_when_any_of_its_values_changes():
    z, kept = results.Measured(np.eye(3, dtype=complex), np.ones((3, 3)), np.ones((3, 3))), reporting.LineReplies(MODEL)
    line = results.LineEstimate("regulated", "town", "abc", "closed", None, z, False, id="main")
    (first,), (again,) = kept.of([line]), kept.of([replace(line, z=replace(z, value=z.value.copy()))])
    assert again is first
    assert kept.of([replace(line, z=replace(z, imag_std=2 * z.imag_std))])[0]["x_std"][0][0] == 2
    assert kept.of([replace(line, state="open")])[0]["state"] == "open"
