import json
import re
from pathlib import Path

import numpy as np
from playwright.sync_api import expect
from typer.testing import CliRunner

from simulator import grid_d
from simulator.circuits import Circuit, CircuitSimulation
from simulator.meters import FIELD_PMU, Meter
from tests.service.driving import START, Feeder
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
    # To the reader, "the model" is the records, which this report finds wrong.
    expect(page.locator(".verdict")).not_to_contain_text("fit the model")
    assert "\N{NO-BREAK SPACE}%" in page.locator(".verdict").inner_text()
    assert (page.locator("img, script").count(), len(page.requested)) == (0, 1)

    page.emulate_media(media="print")
    page.set_viewport_size({"width": PRINTED_WIDTH, "height": 900})
    assert page.evaluate("document.documentElement.scrollWidth") == PRINTED_WIDTH


MASTER = """
New Circuit.village bus1=Sub basekv=12.47
New Line.Main bus1=Sub bus2=Town r1=0.4 x1=0.9 r0=0.9 x0=2.4 length=2 units=km
New Line.Spur bus1=Town bus2=Mill r1=0.5 x1=0.9 r0=1.0 x0=2.4 length=1 units=km
New Line.Lane bus1=Mill bus2=Farm r1=0.5 x1=0.9 r0=1.0 x0=2.4 length=1 units=km
New Line.Track bus1=Farm bus2=Pump r1=0.5 x1=0.9 r0=1.0 x0=2.4 length=1 units=km
New Capacitor.Bank bus1=Town kv=12.47 kvar=600
New Load.Town bus1=Town kv=12.47 kw=900
New Load.Farm bus1=Farm kv=12.47 kw=500
New Load.Pump bus1=Pump kv=12.47 kw=300
Set voltagebases=[12.47]
Calcvoltagebases
"""


def test_a_model_a_list_of_meters_and_an_export_give_a_report_in_two_commands(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("Master.dss").write_text(MASTER)
    Path("meters.csv").write_text("ID;Bus;Through;Name\nP1;SUB;Line.Main;Substation\nP2;Town;spur;\nP3;Farm;track;\n")
    Path("feeder.json").write_text(ybus("init", "Master.dss", "--meters", "meters.csv"))

    definition = json.loads(Path("feeder.json").read_text())
    meters = [Meter(each["id"], each["bus"], through=each["through"]) for each in definition["meters"]]
    truth = Circuit(definition).stretched({"line.spur": 2, "line.lane": 2})
    simulation = CircuitSimulation(truth, meters=FIELD_PMU.with_meters(meters), start=START, seed=1)
    readings = simulation.run(2048)
    values = np.hstack([readings.v, readings.i]) * simulation.bases
    names = [f"{meter.id}_{quantity}{phase}" for quantity in "VI" for meter in meters for phase in "ABC"]
    header = ",".join(["time", *(f"{name}_{part}" for part in ("mag", "deg") for name in names)])
    table = np.column_stack([readings.t, np.abs(values), np.angle(values, deg=True)])
    np.savetxt("export.csv", table, "%.6f", ",", header=header, comments="")
    ybus("fit", "export.csv", "--feeder", "feeder.json", "--report", "report.html")

    page.goto((tmp_path / "report.html").as_uri())
    (accusation,) = findings(page, "Wrong records").get_by_role("listitem").all_inner_texts()
    assert re.match(r"Section town – farm is (9\d|10\d)(\.\d)? % from its record.*: line.spur, line.lane.$", accusation)
    expect(page.get_by_role("region", name="Findings")).to_contain_text("expected error of the measured impedances")
    expect(page.get_by_role("row", name="capacitor.bank")).to_contain_text("town")
    expect(findings(page, "could not be determined")).to_contain_text(re.compile("not measured.*line.track"))
    expect(page.get_by_role("region", name="Meters")).to_contain_text("P1 “Substation”")
    expect(page.get_by_role("region", name="What this rests on")).to_contain_text("export.csv")

    page.set_viewport_size({"width": 390, "height": 800})
    assert page.get_by_role("cell", name="P1 “Substation”").bounding_box()["width"] > 80
    assert page.evaluate("document.documentElement.scrollWidth") == 390
