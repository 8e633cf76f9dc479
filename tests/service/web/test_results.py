import io
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.io

from service.feeder import replies
from service.web.schemas import EventPage, Feeders, History
from simulator import generated_feeder
from tests.servers import eventually
from tests.service.driving import Feeder, metrics, problem

LINE = ("2", "4")


@pytest.fixture(scope="module")
def switched(shared_service):
    """A feeder whose line has opened, closed and opened again."""
    with Feeder(shared_service.http) as feeder:
        for count, switch in zip((600, 50, 50), ("open", "close", "open"), strict=True):
            feeder.send(count)
            feeder.read("topology")
            getattr(feeder.simulation, switch)(*LINE)
        feeder.send(50)
        yield feeder


def test_results_are_published_without_being_asked_for(feeder):
    for total in (40, 80):
        feeder.send(40)
        eventually(lambda total=total: feeder.read("admittance", fresh=False)["samples"] == total)


def test_a_fresh_read_reflects_every_acknowledged_sample(feeder):
    for step, route in enumerate(["admittance", "topology", "counters", "state"] * 3, 1):
        feeder.send(2)
        assert feeder.read(route)["samples"] == 2 * step


def test_reading_does_not_change_the_estimate(http, feeder):
    for _ in range(20):
        feeder.send(15)
        feeder.read("topology")
    with Feeder(http) as unread:
        unread.send(300)
        np.testing.assert_allclose(feeder.admittance(), unread.admittance(), rtol=1e-6, atol=1e-6)


def test_replies_have_the_shapes_of_the_specification(http, switched):
    shapes = {"admittance": replies.Admittance, "topology": replies.Topology, "state": replies.State}
    shapes |= {"counters": replies.Counters, "setpoints": replies.Setpoints, "events": EventPage, "history": History}
    for route, shape in shapes.items():
        shape.model_validate(switched.read(route))
    assert switched.name in [entry.id for entry in Feeders.model_validate(http.get("/v1/feeders").json()).feeders]


def test_events_come_in_pages_oldest_first(switched):
    first = switched.read("events", limit=2)
    rest = switched.read("events", after=first["events"][-1]["id"])
    assert [(e["id"], e["kind"]) for e in first["events"] + rest["events"]] == [
        (1, "line_opened"),
        (2, "line_closed"),
        (3, "line_opened"),
    ]
    assert (first["more"], rest["more"], rest["last_id"]) == (True, False, 3)


def test_a_wait_with_nothing_to_tell_ends_with_an_empty_page(switched):
    assert switched.read("events", after=3, wait=0.05)["events"] == []


def test_a_waiting_client_is_handed_the_event(feeder):
    feeder.send(600)
    feeder.read("topology")
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(feeder.read, "events", fresh=False, wait=80)
        feeder.send(20)
        feeder.read("topology")
        assert not waiting.done()
        feeder.simulation.open(*LINE)
        feeder.send(3)
        (event,) = waiting.result()["events"]
    assert (event["kind"], event["from"], event["to"]) == ("line_opened", *LINE)


def test_event_ids_go_on_after_a_reset_so_that_no_follower_misses_one(feeder):
    for switch in (feeder.simulation.open, feeder.simulation.close):
        feeder.declare(reset=True).send(600)
        switch(*LINE)
        feeder.send(5)
        events = feeder.events()
    assert [event[:2] for event in events] == [(2, "line_closed")]


def test_the_history_shows_the_error_falling(feeder):
    for count in (200, 400, 1600):
        feeder.send(count)
        points = feeder.read("history")["points"]
    assert [point["samples"] for point in points] == [200, 600, 2200]
    assert points[-1]["expected_error"] == feeder.read("topology")["expected_error"] < points[0]["expected_error"]


def test_the_matrix_can_be_downloaded_in_each_format(switched):
    expected = switched.admittance()
    files = {name: switched.get("admittance", format=name) for name in ("csv", "npz", "mtx")}
    for name, reply in files.items():
        assert reply.headers["content-disposition"].endswith(f'.{name}"')
    matrix = scipy.io.mmread(io.BytesIO(files["mtx"].content))
    np.testing.assert_allclose(matrix.toarray() if hasattr(matrix, "toarray") else matrix, expected, atol=1e-9)


@pytest.mark.parametrize("name", ["pandapower", "matpower", "opendss"])
def test_the_model_can_be_downloaded_in_each_format(http, name):
    with Feeder(http, base_mva=100, base_kv=230) as feeder:
        feeder.send(600)
        reply = feeder.get("model", format=name, fresh=True).raise_for_status()
    assert reply.headers["content-disposition"].startswith("attachment")
    assert feeder.name.removeprefix("test-") in reply.text


@pytest.mark.parametrize(
    ("route", "parameter", "value"),
    [("events", "after", "-1"), ("events", "wait", "nan"), ("topology", "fresh", "ture"), ("model", "format", "psse")],
)
def test_a_bad_parameter_is_named(switched, route, parameter, value):
    reply = switched.get(route, **{parameter: value})
    assert problem(reply, 422) == "invalid_parameter"
    assert reply.json()["detail"].startswith(parameter)
    assert reply.json()["detail"].endswith(f'but is "{value}"')


def test_a_missing_parameter_is_shown_in_place(switched):
    assert "?format=" in switched.get("model").json()["detail"]


def test_a_large_feeder_has_a_worker_of_its_own_and_its_hanging_stalls_no_small_one(shared_service, http, feeder):
    with Feeder(http, generated_feeder(70), method="rls") as large:
        large.send(10)
        assert large.read("topology")["samples"] == large.read("state")["samples"] == 10
        worker = shared_service.child("large-worker-1")
        worker.suspend()
        try:
            large.send(10)
            feeder.send(10)
            assert feeder.read("topology")["samples"] == large.read("topology", fresh=False)["samples"] == 10
        finally:
            worker.resume()
        assert large.read("topology")["samples"] == 20


def test_metrics_agree_with_the_replies(http, switched):
    topology, found = switched.read("topology"), metrics(http, feeder=switched.name)
    assert found["ybus_samples_total"] == found["ybus_accepted_total"] == 750
    assert found["ybus_backlog_samples"] == found["ybus_lag_seconds"] == 0
    assert (found["ybus_events_total line_opened"], found["ybus_events_total line_closed"]) == (2, 1)
    assert found["ybus_expected_error"] == pytest.approx(topology["expected_error"])
    assert found[f"ybus_feeder_status {topology['status']}"] == 1
    assert found["ybus_solve_seconds_count publish"] >= 4
    assert found["ybus_solve_seconds_sum absorb"] > 0


def test_meters_are_served_though_the_first_release_published_none(shared_service, feeder):
    feeder.send(50)
    published = feeder.read("meters")
    assert [meter["id"] for meter in published["meters"]] == [bus["id"] for bus in feeder.definition["buses"]]
    assert shared_service.redis().hdel(f"ybus:{{{feeder.name}}}:results", "meters") == 1
    derived = feeder.read("meters", fresh=False)
    assert (derived["samples"], len(derived["meters"])) == (50, len(published["meters"]))


def test_the_sparse_form_and_a_page_of_lines_can_be_asked_for(switched):
    entries = switched.read("admittance", form="sparse")["entries"]
    assert np.array_equal(switched.admittance()[entries["row"], entries["column"]].real, entries["g"])
    assert switched.read("state", form="sparse")["information_entries"]["re"]
    (line,) = switched.read("topology", state="open")["lines"]
    assert (line["from"], line["to"]) == LINE
    assert switched.read("topology", offset=1, limit=2)["lines"] == switched.read("topology")["lines"][1:3]
