import re

from playwright.sync_api import expect
from typer.testing import CliRunner

from simulator import grid_d
from tests.service.driving import Feeder
from ybus.cli import build_app

MARKUP = '<img src=x onerror="throw 1">&amp;'
# A4 less its margins, in CSS pixels.
PRINTED_WIDTH = 688


def ybus(*arguments):
    return CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False).stdout


def findings(page, title):
    """The text under one heading of the findings."""
    return page.locator(f"h3:has-text('{title}') + *")


def test_a_services_report_opens_with_the_findings_and_keeps_users_text_as_text(page, shared_service, tmp_path):
    feeder = Feeder(shared_service.http, grid_d(), records=0)
    lines = {(line["from"], line["to"]): line for line in feeder.definition["lines"]}
    lines["1", "2"] |= {"name": MARKUP, "r": lines["1", "2"]["r"] / 2, "x": lines["1", "2"]["x"] / 2}
    feeder.definition["name"] = f"</title>{MARKUP}"
    with feeder:
        feeder.send(600)
        feeder.simulation.open("7", "10")
        feeder.send(100)
        feeder.simulation.silent = {"8"}
        feeder.send(30)
        feeder.read("events")
        feeder.http.post(f"{feeder.path}/events/1/acknowledge", json={"note": MARKUP}).raise_for_status()
        ybus("report", feeder.name, "--out", tmp_path / "report.html", "--url", shared_service.url)
        second = feeder.read("topology")["lines"][1]

    page.goto((tmp_path / "report.html").as_uri())
    assert page.locator("h2").all_inner_texts() == [
        "Findings",
        "Diagram",
        "Lines",
        "Meters",
        "Events",
        "What this rests on",
    ]
    (accusation,) = findings(page, "Wrong records").get_by_role("listitem").all_inner_texts()
    distance = re.match(rf"Line 1 – 2 “{MARKUP}” is ([\d.]+) % from its record", accusation)
    assert 95 < float(distance[1]) < 105
    expect(findings(page, "Wrong states")).to_contain_text("Line 7 – 10 has been open since 2026-01-01 00:10:00")
    expect(findings(page, "Faulty meters")).to_contain_text("Meter 8: ")
    row = page.get_by_role("row", name=f"{second['from']} – {second['to']} closed")
    value, deviation = map(float, row.get_by_role("cell").nth(2).inner_text().split(" ± "))
    assert abs(value - second["r"]) < deviation / 10 < second["r_std"] / 9
    expect(page.get_by_role("region", name="Events")).to_contain_text(re.compile(f"local, .*{MARKUP}"))
    assert MARKUP in page.title()
    assert (page.locator("img, script").count(), len(page.requested)) == (0, 1)

    page.emulate_media(media="print")
    page.set_viewport_size({"width": PRINTED_WIDTH, "height": 900})
    assert page.evaluate("document.documentElement.scrollWidth") == PRINTED_WIDTH
