import re

import pytest
from playwright.sync_api import expect

from simulator import Controller, Controllers
from tests.service.driving import Feeder
from tests.service.web.test_setpoint_log import log_of, probe, with_room


@pytest.mark.long
def test_the_panel_shows_each_controller_the_rounds_and_who_paused(page, shared_service):
    with with_room(Feeder(shared_service.http, probes=True, design={"stale_after": 600})) as feeder:
        feeder.send(100)
        probe(feeder, Controllers(feeder.simulation, {"2": Controller(deaf=True), "3": Controller(delay=2)}), 20)
        feeder.send(1)
        feeder.read("setpoints", observe=True)
        page.goto(f"{shared_service.url}/#/feeders/{feeder.name}")
        panel = page.get_by_role("region", name="Probing log")
        ders = panel.get_by_role("table", name="Controllers").locator("tbody tr")
        expect(ders).to_have_text([re.compile(r"2\s*Left out.*does not follow"), re.compile(r"3\s*Follows\s*2 rounds")])
        rounds = panel.get_by_role("table", name="Rounds").locator("tbody tr")
        expect(rounds.nth(1)).to_contain_text("local (127.0.0.1)")
        expect(rounds.last).to_have_text(re.compile(r"Optimal.*2: V.*3: V"))
        expect(panel.locator(".move", has_text=re.compile(r"3: V.*met")).first).to_be_attached()
        expect(panel.locator(".move", has_text=re.compile(r"2: V.*missed")).first).to_be_attached()

        page.get_by_role("button", name="Pause probing").click()
        expect(rounds.first).to_have_text(re.compile(r"Paused\s*by local"))
        # The page has been reading the newest round all along, which is no fetch.
        assert log_of(feeder)["rounds"][-1]["fetched_by"] == []


def test_a_hold_is_called_one_and_no_empty_table_of_controllers_is_shown(page, shared_service):
    hold = {"status": "hold", "reason": "line_switched", "detail": "the network has just changed", "t": 0, "at": 0}
    log = {"rounds": [hold | {"ders": [], "setpoints": [], "fetched_by": []}], "pauses": []}
    page.route("**/setpoints/log?*", lambda route: route.fulfill(json=log))
    with Feeder(shared_service.http, probes=True) as feeder:
        feeder.send(5)
        page.goto(f"{shared_service.url}/#/feeders/{feeder.name}")
        panel = page.get_by_role("region", name="Probing log")
        expect(panel.get_by_role("table", name="Rounds")).to_contain_text(re.compile(r"Hold\s*Line switched"))
        expect(panel.get_by_role("table", name="Controllers")).to_have_count(0)
