import time

import pytest

from simulator import grid_d
from tests.service.driving import START, Feeder, problem

MARKUP = '<b>=1+1 "crew" \\ ✓\n'


def trip_and_reclose(feeder):
    feeder.send(300)
    feeder.read("topology")
    for switch in (feeder.simulation.open, feeder.simulation.close, feeder.simulation.open):
        switch("7", "10")
        feeder.send(20)
    assert [event[1] for event in feeder.events()] == ["line_opened", "line_closed", "line_opened"]


@pytest.fixture(scope="module")
def tripped(shared_service):
    """Two feeders with the same three events each. Only the second's are ever acknowledged."""
    first, second = (Feeder(shared_service.http, grid_d(), seed=seed, records=0.1) for seed in (1, 2))
    first.definition["name"] = "North Road"
    next(line for line in first.definition["lines"] if (line["from"], line["to"]) == ("7", "10"))["name"] = "Mill Lane"
    with first, second:
        trip_and_reclose(first)
        trip_and_reclose(second)
        yield first, second


def ids(feeder, **parameters):
    return [event["id"] for event in feeder.read("events", **parameters)["events"]]


def test_events_are_filtered_by_kind_element_and_time(tripped):
    feeder = tripped[0]
    assert ids(feeder, kind="line_opened") == [1, 3]
    assert ids(feeder, kind="meter_silent,line_closed") == [2]
    assert (ids(feeder, element="7-10"), ids(feeder, element="1-2")) == ([1, 2, 3], [])
    assert ids(feeder, since=START + 320, until="2026-01-01T01:05:40+01:00") == [2]
    pages = [feeder.read("events", kind="line_opened", limit=1, after=after) for after in (0, 1)]
    assert [(page["events"][0]["id"], page["more"]) for page in pages] == [(1, True), (3, False)]
    assert ids(feeder, kind="meter_back", wait=0.05) == []
    for wrong in ({"kind": "line_open"}, {"since": "2026-01-01T00:00:00"}, {"until": "nan"}):
        assert problem(feeder.get("events", **wrong), 422) == "invalid_parameter"


def test_the_events_of_all_feeders_come_newest_first_in_pages(http, tripped):
    names, seen, query = sorted((feeder.name for feeder in tripped), reverse=True), [], {"limit": 2, "element": "7-10"}
    while query.get("cursor", True):
        page = http.get("/v1/events", params=query).raise_for_status().json()
        seen += [(event["feeder"], event["id"]) for event in page["events"] if event["feeder"] in names]
        query["cursor"] = page["next"]
    assert seen == [(name, number) for number in (3, 2, 1) for name in names]
    assert problem(http.get("/v1/events?cursor=3"), 422) == "invalid_parameter"


def test_names_stand_beside_ids_and_the_list_says_what_is_open(tripped):
    feeder = tripped[0]
    named = {line["id"]: line["name"] for line in feeder.read("topology")["lines"] if "name" in line}
    assert named == {"7-10": "Mill Lane"}
    assert feeder.read("events")["events"][0]["name"] == "Mill Lane"
    summary = feeder.summary()
    assert (summary["name"], summary["open_lines"], summary["unacknowledged"]) == ("North Road", ["7-10"], 3)


def test_the_history_gives_each_state_and_ends_at_the_present_impedance(tripped):
    feeder = tripped[0]
    present = feeder.read("topology")["lines"][0]
    steady, switched = feeder.read("history/elements", element=[present["id"], "7-10"])["elements"]
    changes = [(change["t"] - START, change["state"]) for change in switched["states"]]
    assert changes[-3:] == [(300, "open"), (320, "closed"), (340, "open")]
    last = steady["points"][-1]
    expected = [present["r"], present["x_std"], present["record"]["deviation"]]
    assert [last["r"], last["x_std"], last["deviation"]] == pytest.approx(expected, rel=1e-5)
    assert problem(feeder.get("history/elements", element="7-70"), 404) == "unknown_element"


def test_the_first_acknowledgement_stands_for_every_reader(http, tripped):
    feeder = tripped[1]
    path, before = f"{feeder.path}/events/1/acknowledge", time.time()
    given = http.post(path, json={"note": MARKUP}).raise_for_status().json()["acknowledged"]
    assert (given["by"], given["note"]) == ("local", MARKUP)
    assert before - 1 < given["at"] < time.time() + 1
    assert http.post(path, json={"note": MARKUP}).json()["acknowledged"] == given
    assert problem(http.post(path, json={"note": "another"}), 409) == "already_acknowledged"
    assert [event.get("acknowledged") for event in feeder.read("events")["events"]] == [given, None, None]
    assert (ids(feeder, unacknowledged=True), feeder.summary()["unacknowledged"]) == ([2, 3], 2)

    assert problem(http.post(f"{feeder.path}/events/4/acknowledge"), 404) == "unknown_event"
    for wrong in (b'{"note": 3}', b'{"notes": ""}', b'{"note": "\\ud800"}', b'{"note": "%s"}' % (b"x" * 2001)):
        assert problem(http.post(f"{feeder.path}/events/2/acknowledge", content=wrong), 422) == "invalid_note"
    assert http.post(f"{feeder.path}/events/2/acknowledge").json()["acknowledged"]["note"] == ""


def test_a_backup_holds_acknowledgements_and_history_and_a_reset_discards_them(http, tripped):
    feeder, copy = tripped[1], Feeder(http)
    http.post(f"{feeder.path}/events/3/acknowledge", json={"note": MARKUP}).raise_for_status()
    history = feeder.read("history/elements")
    assert len(history["elements"][0]["points"]) > 1
    http.put(f"{copy.path}/backup", content=feeder.get("backup").content).raise_for_status()
    assert (copy.read("events"), copy.read("history/elements")) == (feeder.read("events"), history)
    assert copy.summary()["unacknowledged"] == feeder.summary()["unacknowledged"]
    copy.declare(reset=True)
    assert copy.read("history/elements") == {"elements": []}
    assert (copy.summary()["unacknowledged"], copy.summary()["open_lines"]) == (0, [])
    http.delete(copy.path)
