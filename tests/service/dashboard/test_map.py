import re

import pytest
from playwright.sync_api import expect

from simulator.circuits import Circuit, CircuitSimulation, spread_meters
from simulator.ieee13 import ieee_13_with_equipment
from simulator.meters import FIELD_PMU
from tests.service.driving import ROWS, START, circuit_rows

PATH = "/v1/feeders/dashboard-map"


@pytest.fixture
def http(shared_service):
    yield shared_service.http
    shared_service.http.delete(PATH)


def centre(shape):
    box = shape.bounding_box()
    return complex(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)


def test_equipment_stands_at_its_coordinates_with_its_state_and_its_history(page, shared_service, http):
    definition = ieee_13_with_equipment()
    # It has no supply on record either, and so is no part of the outage.
    definition["buses"].append({"id": "spare", "kind": "junction", "phases": "abc", "x": 3, "y": 0})
    definition["lines"].append({"id": "tie", "from": "680", "to": "spare", "switch": True, "normal": "open"})
    next(bank for bank in definition["capacitors"] if bank["bus"] == "611")["name"] = "Dairy"
    circuit = Circuit(definition)
    simulation = CircuitSimulation(circuit, meters=FIELD_PMU.with_meters(spread_meters(circuit, 5)), start=START)
    http.put(PATH, json=simulation.definition | {"design": {"stale_after": 3600}}).raise_for_status()
    for operate in (
        lambda: simulation.tap("regulator-b", 2),
        lambda: simulation.switch_capacitor("capacitor-611", on=False),
        lambda: simulation.open("671-692"),
        lambda: None,
    ):
        count = 128 if simulation.operations else 1024
        http.post(f"{PATH}/samples", content=circuit_rows(simulation, count), headers=ROWS).raise_for_status()
        operate()
    elements = {each["id"]: each for each in http.get(f"{PATH}/history/elements?fresh=true").json()["elements"]}
    for operation, position in zip(simulation.operations, (8, 0), strict=False):
        assert elements[operation.element]["positions"][-1] == {
            "t": pytest.approx(operation.t, abs=0.1),
            "position": position,
        }
    assert elements["source..632"]["points"][-1]["deviation"] < 0.05

    page.goto(f"{shared_service.url}/#/feeders/dashboard-map")
    diagram = page.get_by_role("region", name="Map")
    expect(diagram.locator('[data-id="671-692"]')).to_have_class(re.compile("kind-switch open alarmed"))
    expect(diagram.locator('[data-id="capacitor-611"] .capacitor.off')).to_be_attached()
    expect(diagram.locator('[data-id="capacitor-675"] .capacitor.on')).to_be_attached()
    assert sorted(diagram.locator(".label.state").all_text_contents()) == ["+8", "+9", "+9", "off", "on"]
    assert (diagram.locator(".place.meter").count(), diagram.locator(".dot.dead").count()) == (5, 2)
    # On the definition's grid, bus 634 is four steps east of 646, and 680 two east and three south.
    origin, east, south = (centre(diagram.locator(f'.dot[data-bus="{bus}"]')) for bus in (646, 634, 680))
    assert (south - origin) / (east - origin) == pytest.approx((2 + 3j) / 4, abs=0.01)
    expect(page.get_by_role("alert")).to_have_text([re.compile("Switch .671. – .692. opened")])
    expect(page.locator(".events")).to_contain_text(re.compile("capacitor-611. “.Dairy.” switched off"))
    expect(page.locator(".trend")).to_contain_text("of the measured impedances")
    expect(page.locator(".lines tr", has_text="no supply")).to_have_text([re.compile("692. – .675")])

    diagram.locator('[data-id="regulator-b"] .regulator').click()
    expect(page.locator(".reading")).to_have_text(re.compile(r"^\s*8\s*at"))
    expect(page.locator(".equipment tr.selected")).to_have_text(re.compile(r"regulator-b\s*\+8.*\+6"))
    page.get_by_role("button", name="Schematic").click()
    expect(page.locator(".canvas .line .regulator")).to_have_count(3)
    expect(page.locator(".canvas .capacitor.off")).to_have_count(1)


def comb(teeth, length):
    """A trunk with a lateral at each bus, a switch at every tenth, and a dozen meters. All has three phases."""
    buses = [{"id": "trunk-0", "kind": "slack", "phases": "abc", "x": 0, "y": 0}]
    lines = []
    for k in range(1, teeth + 1):
        names = [f"trunk-{k - 1}", f"trunk-{k}", *(f"lateral-{k}-{j}" for j in range(1, length + 1))]
        for j, bus in enumerate(names[1:]):
            buses.append({"id": bus, "phases": "abc", "x": k, "y": j * (-1) ** k, "load": 0.001})
            kind = {"switch": True} if j == 0 and k % 10 == 0 else {"r": 0.01, "x": 0.02}
            lines.append({"id": f"to-{bus}", "from": names[j], "to": bus, "normal": "closed"} | kind)
    meters = [{"id": f"pmu-{k}", "bus": f"trunk-{k}", "through": f"to-trunk-{k + 1}"} for k in range(0, 72, 6)]
    return {"units": "si", "base_mva": 10, "base_kv": 12.47, "buses": buses, "lines": lines, "meters": meters}


def test_8500_nodes_open_on_the_main_path_and_any_element_is_found_by_name(page, shared_service, http):
    definition = comb(teeth=71, length=39)
    definition["lines"][1500]["name"] = "Mill Lane"
    http.put(PATH, json=definition).raise_for_status()
    replies = []
    page.on("response", replies.append)
    page.goto(f"{shared_service.url}/#/feeders/dashboard-map")
    expect(page.locator(".identity")).to_contain_text("8,523 nodes")
    diagram = page.get_by_role("region", name="Map")
    expect(diagram.locator(".place.kind-switch")).to_have_count(7)
    expect(diagram.locator(".place.meter")).to_have_count(12)

    def segments():
        return diagram.locator(".map .line > path").evaluate_all(
            "paths => paths.flatMap(p => p.getAttribute('d').match(/M/g) ?? []).length"
        )

    # The trunk, and the lateral that reaches furthest.
    assert segments() == 71 + 39
    page.get_by_role("button", name="All lines").click()
    expect(diagram.locator(".line.lateral")).to_be_attached()
    assert segments() == len(definition["lines"])
    assert page.locator("*").count() < 2000
    sizes = [
        int(reply.headers["content-length"]) for reply in replies if re.search("/(topology|admittance)", reply.url)
    ]
    assert 0 < max(sizes) < 50_000

    page.get_by_label("Find by name").fill("mill")
    page.keyboard.press("Enter")
    expect(diagram.locator(".label.chosen")).to_have_text("Mill Lane")
    expect(diagram.locator(f'.dot[data-bus="{definition["lines"][1500]["to"]}"]')).to_be_attached()
    assert abs(centre(diagram.locator(".focus")) - centre(diagram.locator(".map"))) < 2
