import json

import numpy as np
import pytest

from estimator.design import Plan, Setpoint
from service.errors import ServiceError, UnreadableState
from service.feeder import replies
from service.feeder.definition import validate_definition
from service.feeder.pipeline import Pipeline
from service.feeder.reporting import setpoints_reply
from service.feeder.samples import decode_rows
from simulator import Metering, Simulation, feeder_definition, grid_d, ieee_13
from tests.service.feeder.streams import NOW, START, chain, decode

GRID = grid_d()
TRIP = 300
READS = {
    "admittance": "Admittance",
    "topology": "Topology",
    "state": "State",
    "counters": "Counters",
    "meters": "Meters",
}


def pipeline_of(grid=GRID, meters=None, **settings):
    return Pipeline(validate_definition(feeder_definition(grid, meters, **settings)))


def recorded(*runs):
    return tuple(np.concatenate([getattr(run, name) for run in runs]) for name in "tvi")


@pytest.fixture(scope="module")
def trip():
    simulation = Simulation(GRID, seed=3)
    before = simulation.run(TRIP)
    simulation.open("7", "10")
    return recorded(before, simulation.run(60))


def entry(pipeline, t, v, i):
    return decode_rows(np.column_stack([t, np.hstack([v, i]).view(float)]).tobytes(), pipeline.definition, NOW).entry


def in_si(grid, v, i):
    kv = np.array([grid.bus(bus).base_kv or grid.base_kv for bus, _ in grid.nodes])
    return v * kv * 1e3 / 3**0.5, i * grid.base_mva * 1e3 / (3**0.5 * kv)


def admittance(pipeline):
    reply = pipeline.admittance()
    return reply["g"] + 1j * reply["b"]


def gap(a, b):
    return np.linalg.norm(admittance(a) - admittance(b)) / np.linalg.norm(admittance(b))


def assert_as_specified(pipeline, events=()):
    for read, model in READS.items():
        reply = getattr(pipeline, read)() | ({"backlog": 0} if read == "counters" else {})
        getattr(replies, model).model_validate_json(replies.encode(reply), strict=True)
    json.dumps([pipeline.topology(), pipeline.counters(), events], allow_nan=False)
    replies.Events.model_validate({"events": [event | {"id": 1} for event in events]})
    counters = pipeline.counters()
    ends = ("samples", "incomplete", "waiting", "merged", "duplicate", "late", "ahead", "empty")
    assert counters["received"] == sum(counters[name] for name in ends)


@pytest.mark.parametrize("model", [*READS.values(), "Ack", "Events", "Setpoints", "SampleBatch"])
def test_the_specified_examples_fit_their_schemas(model):
    model = getattr(replies, model)
    assert model.model_validate(model.model_json_schema()["examples"][0])


@pytest.mark.parametrize("settings", [{}, {"method": "rls"}, {"blind": True}, {"units": "si", "records": 0.1}])
def test_a_feeder_with_no_samples_answers_every_read(settings):
    pipeline = Pipeline.load(pipeline_of(**settings).dump())
    assert (pipeline.samples, pipeline.t, pipeline.round, pipeline.topology()["status"]) == (0, None, None, "learning")
    assert_as_specified(pipeline)


def test_an_si_feeder_learns_the_same_and_answers_in_ohms_too(trip):
    t, v, i = trip
    per_unit, si = pipeline_of(records=0.2), pipeline_of(units="si", records=0.2)
    per_unit.take_rows(t, v, i)
    (event,) = events = si.take_rows(t, *in_si(GRID, v, i))
    assert gap(si, per_unit) < 1e-6
    assert_as_specified(si, events)
    ohms = GRID.base_kv**2 / GRID.base_mva
    assert (event["kind"], event["from"], event["to"], event["t"]) == ("line_opened", "7", "10", t[TRIP])
    assert event["before"]["r_ohm"] == pytest.approx(event["before"]["r"] * ohms)
    line = si.topology()["lines"][0]
    assert (line["r_ohm"], line["g_std_siemens"]) == pytest.approx((line["r"] * ohms, line["g_std"] / ohms))
    assert line["record"]["r_ohm"] == pytest.approx(si.definition.lines[0].r)
    siemens = si.admittance()["g_siemens"] + 1j * si.admittance()["b_siemens"]
    volts, amps = in_si(GRID, v[-1], admittance(si) @ v[-1])
    assert np.allclose(siemens @ volts, amps)
    assert "r_ohm" not in per_unit.topology()["lines"][0]


def test_a_line_of_several_phases_has_matrices():
    pipeline = pipeline_of(ieee_13())
    pipeline.take_rows(*recorded(Simulation(ieee_13(), seed=1).run(60)))
    assert_as_specified(pipeline)
    assert pipeline.admittance()["nodes"][:2] == ["650.a", "650.b"]
    shapes = {(len(line["phases"]), np.shape(line["g"])) for line in pipeline.topology()["lines"] if line["g"]}
    assert shapes == {(1, ()), (2, (2, 2)), (3, (3, 3))}


def test_lines_in_series_are_reported_by_their_sum():
    grid = GRID.with_bus("3", load=0)
    meters = Metering(channels={"3": "none"})
    pipeline = pipeline_of(grid, meters)
    pipeline.take_rows(*recorded(Simulation(grid, meters=meters, seed=1).run(200)))
    assert [sorted(series["buses"]) for series in pipeline.topology()["series"]] == [["2", "3", "4"]]
    assert_as_specified(pipeline)


@pytest.mark.parametrize("method", ["ml", "rls"])
def test_neither_batching_nor_reads_nor_restarts_change_the_result(trip, method):
    t, v, i = (array.copy() for array in trip)
    v[100:140, 4] = i[100:140, 4] = complex(np.nan, np.nan)
    order = np.r_[:50, 51, 50, 52 : len(t)]
    at_once, in_pieces = pipeline_of(method=method), pipeline_of(method=method)
    expected, events = at_once.take([entry(at_once, t[order], v[order], i[order])]), []
    for piece in np.split(order, [1, 51, 105, 120, TRIP + 1]):
        events += in_pieces.take([entry(in_pieces, t[piece], v[piece], i[piece])])
        in_pieces.topology()
        in_pieces = Pipeline.load(in_pieces.dump())
    assert [event["kind"] for event in expected] == ["meter_silent", "meter_back", "line_opened"]
    assert [(e["kind"], e["t"], e["detected_t"]) for e in events] == [
        (e["kind"], e["t"], e["detected_t"]) for e in expected
    ]
    assert in_pieces.counters() == at_once.counters()
    assert (at_once.samples, at_once.counters()["incomplete"]) == {"ml": (360, 0), "rls": (320, 40)}[method]
    assert gap(in_pieces, at_once) < 1e-6
    assert_as_specified(at_once, expected)


def test_stragglers_from_before_a_trip_do_not_close_the_line_again(trip):
    order = np.r_[: TRIP - 4, TRIP : TRIP + 4, TRIP - 4 : TRIP, TRIP + 4 : TRIP + 20]
    pipeline = pipeline_of()
    events = pipeline.take_rows(*(array[order] for array in trip))
    assert ([event["kind"] for event in events], pipeline.samples) == (["line_opened"], len(order))
    assert pipeline.counters()["outliers"] == 0
    assert_as_specified(pipeline)


def test_a_silent_meter_under_rls_says_that_learning_has_stopped(trip):
    t, v, i = (array[:40].copy() for array in trip)
    v[10:, 4] = i[10:, 4] = np.nan
    pipeline = pipeline_of(method="rls")
    pipeline.take_rows(t, v, i)
    problem = pipeline.topology()["problems"][0]
    assert (problem["code"], problem["bus"], pipeline.counters()["silent"]) == ("meter_silent", "5", ["5"])
    assert "learning has stopped" in problem["detail"]


def test_a_new_definition_keeps_what_was_learnt_or_is_refused(trip):
    pipeline = pipeline_of()
    pipeline.take_rows(*(array[:100] for array in trip))
    pipeline.redefine(pipeline_of(wait=2, records=0.1).definition)
    assert (pipeline.samples, Pipeline.load(pipeline.dump()).definition.wait) == (100, 2)
    with pytest.raises(ServiceError) as raised:
        pipeline.redefine(chain())
    assert raised.value.status == 409


def test_a_bad_row_in_a_recording_is_refused_by_its_time():
    with pytest.raises(ServiceError, match=r't = 1767225601.*current of bus "b1" is infinite'):
        Pipeline(chain(2)).take_rows([START, START + 1], np.ones((2, 2)), [[1, 1], [1, np.inf]])


def test_arrays_may_be_in_any_order_in_memory(trip):
    t, v, i = (array[:100] for array in trip)
    plain, strided = pipeline_of(), pipeline_of()
    plain.take_rows(t, v, i)
    strided.take_rows(np.repeat(t, 2)[::2], np.asfortranarray(v), np.asfortranarray(i[::-1])[::-1])
    assert (strided.samples, gap(strided, plain)) == (100, 0)
    with pytest.raises(ServiceError, match="v and i need shapes"):
        plain.take_rows(t, v[:, 1:], np.hstack([v[:, :1], i]))


def test_a_sample_on_a_boundary_belongs_to_the_later_round():
    pipeline, rounds = Pipeline(chain(2, design={"period": 0.1})), []
    for tenth in range(10):
        sample = {"t": START + tenth / 10, "v": {"re": [1, 0.9], "im": [0, 0]}, "i": {"re": [1, -1], "im": [0, 0]}}
        pipeline.take([decode([sample], pipeline.definition).entry])
        rounds.append(pipeline.round - 10 * START)
    assert rounds == list(range(10))


def test_setpoints_are_in_volts_and_megawatts_too():
    plan = Plan("optimal", setpoints=(Setpoint("b1", 1.02, 0.1, -0.2),))
    reply = replies.Setpoints(**setpoints_reply(chain(units="si", base_mva=10, base_kv=0.4), plan, 7, 7.5))
    (setpoint,) = reply.setpoints
    assert (setpoint.v_volts, setpoint.p_mw, setpoint.q_mvar) == pytest.approx((235.559, 1, -2), rel=1e-5)


def test_any_damage_to_a_stored_state_is_noticed():
    stored, rng = Pipeline(chain()).dump(), np.random.default_rng(0)
    for place in [*range(8), *range(12, 30), *rng.integers(30, len(stored), 50)]:
        for damaged in (stored[:place], stored[:place] + bytes([stored[place] ^ 1]) + stored[place + 1 :]):
            with pytest.raises(UnreadableState) as raised:
                Pipeline.load(damaged)
            assert raised.value.code == "state_damaged"


def test_a_newer_format_is_refused_by_name():
    stored = Pipeline(chain()).dump()
    with pytest.raises(UnreadableState, match="format 9") as raised:
        Pipeline.load(stored[:8] + b"\x09" + stored[9:])
    assert raised.value.code == "state_too_new"
