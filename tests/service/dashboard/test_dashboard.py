import re

import numpy as np
import pytest
from playwright.sync_api import expect

from simulator import Metering, Simulation, feeder_definition, generated_feeder, grid_d
from tests.servers import Service

TOKEN = "a-token-for-the-dashboard-tests-0123456789"
MARKUP = '<img src=x onerror="throw 1">&amp;\''
POSITIONS = "buses => buses.map(bus => bus.getAttribute('transform'))"
BOXES = "shapes => shapes.map(shape => shape.getBoundingClientRect()).map(b => [b.left, b.top, b.right, b.bottom])"


class Feeder:
    def __init__(self, service, name, grid, meters=None, **settings):
        self.http, self.path, self.page = service.http, f"/v1/feeders/{name}", f"{service.url}/#/feeders/{name}"
        self.simulation = Simulation(grid, meters=meters, seed=1, start=1_767_225_600)
        self.definition = feeder_definition(grid, meters, **{"design": {"stale_after": 3600}} | settings)
        self.http.put(self.path, json=self.definition).raise_for_status()

    def send(self, count):
        samples = self.simulation.run(count)
        rows = np.column_stack([samples.t, np.hstack([samples.v, samples.i]).view(float)])
        headers = {"Content-Type": "application/octet-stream"}
        self.http.post(f"{self.path}/samples", content=rows.tobytes(), headers=headers).raise_for_status()


@pytest.fixture
def declare(shared_service):
    feeders = []

    def declare(name, *arguments, **settings):
        feeders.append(Feeder(shared_service, f"dashboard-{name}", *arguments, **settings))
        return feeders[-1]

    yield declare
    for feeder in feeders:
        feeder.http.delete(feeder.path)


def panel(page, title):
    return page.get_by_role("region", name=title, exact=True)


def line(page, start, end):
    return page.locator(f'.line[data-from="{start}"][data-to="{end}"]')


def overlaps(these, those):
    a, b = (np.array(shapes.evaluate_all(BOXES)) for shapes in (these, those))
    return int(((a[:, None, :2] < b[:, 2:]) & (a[:, None, 2:] > b[:, :2])).all(axis=2).sum())


def test_a_trip_raises_an_alarm_and_moves_nothing(page, declare):
    feeder = declare("trip", grid_d(), records=0.2)
    page.goto(feeder.page)
    expect(line(page, 7, 10)).to_have_class(re.compile("unknown"))
    before = page.locator(".canvas .bus").evaluate_all(POSITIONS)
    feeder.send(600)
    expect(page.locator(".identity")).to_contain_text("Settled")
    expect(page.locator(".canvas .line.closed")).to_have_count(14)
    expect(page.get_by_role("alert")).to_have_count(0)

    feeder.simulation.open("7", "10")
    feeder.send(20)
    expect(page.get_by_role("alert")).to_contain_text(re.compile(r"Line .7. – .10. opened at 2026-01-01 00:10:00"))
    expect(line(page, 7, 10)).to_have_class(re.compile("open alarmed"))
    expect(page).to_have_title(re.compile("^Alarm"))
    expect(page.locator(".lines tbody tr").first).to_contain_text(re.compile(r"7. – .10.\s*Open"))
    expect(panel(page, "Events").get_by_role("listitem")).to_have_count(1)
    assert len(before) == 13
    assert page.locator(".canvas .bus").evaluate_all(POSITIONS) == before

    first = feeder.http.get(f"{feeder.path}/topology?fresh=true").json()["lines"][0]
    row = page.locator(".lines tbody tr", has_text=re.compile(r"^.1. – .2."))
    expect(row).to_contain_text(f"{first['r']:#.4g} ± ")
    expect(row).to_contain_text(f"{100 * first['record']['deviation']:#.2g}".rstrip(".") + " %")
    expect(panel(page, "Expected error").locator("canvas")).to_be_visible()
    brightness = "(canvas, [x, y]) => canvas.getContext('2d').getImageData(x, y, 1, 1).data[1]"
    heat = panel(page, "Admittance").locator("canvas")
    assert heat.evaluate(brightness, [0, 1]) > heat.evaluate(brightness, [0, 12])

    with page.expect_download() as download:
        page.get_by_label("Export").select_option(label="MATPOWER")
    assert download.value.path().read_text().startswith("function mpc = dashboard_trip")
    page.locator(".lines tbody th").nth(1).click()
    history = panel(page, "History")
    expect(history.locator(".reading")).to_contain_text(
        re.compile(rf"{int(1000 * first['r']) / 1000:.3f}\d* ± [\d.]+ pu")
    )
    history.get_by_label("Element").select_option(label="Line \u20687\u2069 – \u206810\u2069")
    expect(history.get_by_role("listitem").last).to_have_text(re.compile(r"Open\s*since 2026-01-01 00:10:00 UTC"))
    expect(history.locator("canvas")).to_be_visible()

    feeder.http.put(f"{feeder.path}?reset=true", json=feeder.definition).raise_for_status()
    expect(page.locator(".canvas .line.unknown")).to_have_count(14)
    expect(panel(page, "Events").get_by_role("listitem")).to_have_count(0)


@pytest.mark.long
def test_an_outage_leads_the_list_and_the_page_and_each_alarm_is_acknowledged_for_all(page, declare):
    declare("a-calm", grid_d())
    feeder = declare("outage", generated_feeder(33, ties=3), records=0.1)
    feeder.definition["name"] = "North Road"
    feeder.http.put(feeder.path, json=feeder.definition).raise_for_status()
    feeder.send(400)
    for ends in (("11", "14"), ("30", "31")):
        feeder.simulation.open(*ends)
        feeder.send(30)
    page.set_viewport_size({"width": 375, "height": 800})
    page.goto(feeder.page.rpartition("/")[0])
    card = page.locator(".card", has_text="dashboard-").first
    expect(card).to_contain_text(re.compile("North Road.*4 buses without supply.*2 open lines.*2 unacknowledged"))
    card.click()

    expect(page.locator(".identity .badge")).to_have_text("Outage")
    expect(panel(page, "Now")).to_contain_text(re.compile("4 buses have no supply.*14. is open.*31. is open"))
    dead = page.locator(".canvas .bus.dead")
    assert dead.evaluate_all("buses => buses.map(bus => bus.dataset.bus)") == ["14", "31", "32", "33"]
    assert overlaps(page.locator(".canvas :is(.name, .label)"), page.locator(".canvas .mark")) == 0
    assert page.evaluate("document.documentElement.scrollWidth") == 375

    alarms = panel(page, "Alarms").get_by_role("listitem")
    alarms.filter(has_text="11").get_by_role("button", name="Acknowledge").click()
    page.keyboard.type(MARKUP)
    page.keyboard.press("Enter")
    expect(alarms).to_have_text([re.compile("Line .30. – .31. opened")])
    assert feeder.http.get(f"{feeder.path}/events").json()["events"][0]["acknowledged"]["note"] == MARKUP
    feeder.http.post(f"{feeder.path}/events/2/acknowledge", json={"note": "from elsewhere"}).raise_for_status()
    expect(alarms).to_have_text(["No unacknowledged alarm"])
    expect(page.locator(".acknowledged q")).to_have_text(["from elsewhere", MARKUP])
    expect(panel(page, "Now")).to_contain_text("4 buses have no supply")


def test_an_operator_sees_setpoints_and_can_pause_them(page, declare):
    feeder = declare("setpoints", grid_d())
    feeder.send(50)
    (setpoint, _) = feeder.http.get(f"{feeder.path}/setpoints?fresh=true").json()["setpoints"]
    page.goto(feeder.page)
    expect(page.locator(".gauge").first).to_have_text(re.compile(rf"V\s*{setpoint['v']:.3f} pu\s*0.950\s*1.050"))
    page.get_by_role("button", name="Pause probing").click()
    expect(panel(page, "Setpoints")).to_contain_text("Paused.")
    expect(page.get_by_role("button", name="Resume probing")).to_be_visible()


def test_unmetered_buses_silent_meters_and_stale_data_are_put_in_words(page, declare):
    feeder = declare("meters", grid_d(), Metering(channels={"5": "none"}), records=0.1, design={"stale_after": 0.5})
    feeder.send(50)
    feeder.simulation.silent = {"8"}
    feeder.send(20)
    page.goto(feeder.page)
    expect(panel(page, "Now")).to_contain_text(re.compile("Stale data.*Meter .8. is silent"))
    expect(page.locator(".identity .badge")).to_have_text("Silent")
    expect(page.locator(".canvas .bus.meter-none")).to_have_attribute("data-bus", "5")
    expect(page.locator(".canvas .bus.silent")).to_have_attribute("data-bus", "8")
    expect(panel(page, "Problems")).to_contain_text('The meter at bus "8" has sent nothing since 2026-01-01 00:00:50')
    expect(panel(page, "Meters").get_by_role("listitem").first).to_have_text(re.compile(r"8.\s*silent"))
    page.get_by_role("link", name="All feeders").click()
    expect(page.locator(".card", has_text="dashboard-meters")).to_contain_text(
        re.compile("No data for.*1 silent meter")
    )


def test_names_are_shown_as_text(page, declare):
    feeder = declare("names", grid_d())
    buses = [{"id": "__proto__", "kind": "slack"}, {"id": MARKUP, "kind": "der"}, {"id": "x" * 200}]
    lines = [{"from": "__proto__", "to": MARKUP}, {"from": MARKUP, "to": "x" * 200}]
    feeder.http.put(
        f"{feeder.path}?reset=true", json={"units": "pu", "buses": buses, "lines": lines}
    ).raise_for_status()
    phasors = {"re": [1, None, 1], "im": [0, None, 0]}
    feeder.http.post(
        f"{feeder.path}/samples", json={"samples": [{"t": t, "v": phasors, "i": phasors} for t in range(20)]}
    )
    page.goto(feeder.page)
    for title in (
        "One-line diagram",
        "Events",
        "Problems",
        "Admittance",
        "Setpoints",
        "Lines",
        "Meters",
        "Meter accuracy",
    ):
        expect(panel(page, title)).to_contain_text(MARKUP)
    expect(page.locator("main img")).to_have_count(0)
    assert page.evaluate("document.documentElement.scrollWidth") <= 1440


def test_long_names_leave_the_records_column_in_view_on_a_laptop(page, declare):
    feeder = declare("names", grid_d(), records=0.2)
    feeder.definition["lines"][0]["name"] = "The overhead line from the substation to the village green"
    feeder.http.put(feeder.path, json=feeder.definition).raise_for_status()
    feeder.send(100)
    page.set_viewport_size({"width": 1280, "height": 900})
    page.goto(feeder.page)
    expect(panel(page, "Lines")).to_contain_text("agrees")
    assert page.locator(".lines .scroll").evaluate("box => box.scrollWidth - box.clientWidth") == 0


def test_123_buses_stay_readable_on_a_wall_and_on_a_phone(page, declare):
    page.goto(declare("large", generated_feeder(123, ties=4), method="rls").page)
    names = page.locator(".canvas .bus .name")
    expect(names).to_have_count(123)
    for width in (1920, 375):
        page.set_viewport_size({"width": width, "height": 900})
        page.wait_for_function("document.documentElement.scrollWidth <= innerWidth")
        assert overlaps(names, names) == 123
        assert min(bottom - top for _, top, _, bottom in names.evaluate_all(BOXES)) >= 12
    page.get_by_label("Find a bus").fill("123")
    expect(page.locator(".lines tbody tr")).to_have_count(1)
    page.locator(".lines tbody th").click()
    page.locator(".canvas").evaluate("canvas => canvas.scrollIntoView({block: 'center'})")
    expect(page.locator(".line.selected .switch")).to_be_in_viewport()


def test_the_api_reference_needs_no_other_host(page, shared_service):
    page.goto(f"{shared_service.url}/docs")
    expect(page.locator('[data-path="/v1/feeders/{feeder_id}/topology"]')).to_be_visible()


@pytest.mark.long
def test_from_the_token_prompt_through_an_empty_service_to_a_lost_connection(page, tmp_path):
    with Service(tmp_path, token=TOKEN) as service:
        page.goto(service.url)
        page.get_by_label("Token").fill("wrong")
        page.keyboard.press("Enter")
        expect(page.get_by_role("alert")).to_contain_text("Token refused")
        page.get_by_label("Token").fill(TOKEN)
        page.keyboard.press("Enter")
        expect(page.get_by_role("main")).to_contain_text(f"ybus simulate D --rate 10 --trip 300 --url {service.url}")

        Feeder(service, "only", grid_d(), blind=True)
        expect(page.locator(".canvas .bus")).to_have_count(13)
        service.process.suspend()
        (web := service.child("web-1")).suspend()
        try:
            expect(page.get_by_role("alert")).to_contain_text("Connection lost")
            expect(page.locator(".canvas .bus")).to_have_count(13)
        finally:
            web.resume()
            service.process.resume()
        expect(page.get_by_role("alert")).to_have_count(0)
        page.get_by_role("button", name="Sign out").click()
        expect(page.get_by_label("Token")).to_be_visible()
    assert [url for url in page.requested if TOKEN in url] == []


TIME_LABELS = """async (seconds) => {
  const { chartBasics } = await import("./static/js/trend.js");
  const { options, timeAxis } = chartBasics(document.body);
  const settings = { ...options, width: 900, height: 200, axes: [timeAxis], series: [{}, {}] };
  const chart = new uPlot(settings, [[1767603748, 1767603748 + seconds], [1, 2]], document.body);
  await new Promise(requestAnimationFrame);
  return chart.axes[0]._values;
}"""


def test_a_short_time_axis_repeats_no_label(page, shared_service):
    page.goto(shared_service.url)
    for seconds in (1, 3, 7, 600):
        labels = page.evaluate(TIME_LABELS, seconds)
        assert len(set(labels)) == len(labels) > 1
