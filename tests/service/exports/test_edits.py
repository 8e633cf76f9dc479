"""The estimator's part is played by the truth here, so that the edits alone are on trial."""

import json

import numpy as np

from estimator.results import EquipmentState, Estimate, LineEstimate, Measured, RecordCheck, SeriesEstimate
from service.exports import export_model
from service.feeder import reporting
from service.feeder.definition import validate_definition
from service.feeder.replies import encode
from simulator import Circuit
from tests.opendss import Oracle, imported, master

WRONG, TRUE = RecordCheck(0.4, 0.01, True, True), RecordCheck(0.0, 0.01, False, False)


def exact(z):
    return Measured(z, np.zeros(z.shape), np.zeros(z.shape))


def line(circuit, name, state="closed", z=None):
    start, end = circuit.elements[name].ends
    phases, z = circuit.elements[name].ends[start], circuit.impedance(name) if z is None else z
    return LineEstimate(start, end, phases, state, None, exact(z), True, WRONG if state == "closed" else None, name)


def section(circuit, names, check):
    z = sum(circuit.impedance(name) for name in names)
    buses = tuple(dict.fromkeys(bus for name in names for bus in circuit.elements[name].ends))
    return SeriesEstimate(buses, "abc", exact(z), tuple(names), record=check)


def export(name, lines=(), series=(), positions=None, rename=None):
    """Whatever is not mentioned is as on record."""
    circuit, document = Circuit(imported(name).definition), json.dumps(imported(name).definition)
    definition = validate_definition(json.loads(document.replace(*rename or ("", ""))))
    given = {each.id for each in lines}
    others = [
        LineEstimate(each.from_bus, each.to_bus, "", each.normal, None, None, False, id=each.id)
        for each in definition.network().lines
        if each.id not in given
    ]
    adjustable = {name: e for name, e in circuit.elements.items() if e.tap or e.kind == "capacitor"}
    equipment = tuple(
        EquipmentState(name, "tap" if e.tap else "capacitor", (positions or {}).get(name, e.position), 0.1, e.position)
        for name, e in adjustable.items()
    )
    estimate = Estimate(np.zeros((0, 0), complex), "settled", (), 0.01, (*lines, *others), series, equipment=equipment)
    topology = json.loads(encode(reporting.topology(definition, estimate, []) | {"samples": 1000}))
    return export_model("opendss", "north", definition, {}, topology).content.decode()


def largest_difference(name, script, tmp_path, *truth):
    """Per unit, between the edited model and one that the commands `truth` have changed."""
    (path := tmp_path / "edits.dss").write_text(script)
    edited, real, circuit = (
        Oracle(master(name), f'redirect "{path}"'),
        Oracle(master(name)),
        Circuit(imported(name).definition),
    )
    nodes = [node for node in circuit.nodes if node[0] != "vacant"]
    bases, before = np.array([circuit.buses.volts(bus) for bus, _ in nodes]), real.volts(nodes)
    real.do(*truth)
    assert np.abs((before - real.volts(nodes)) / bases).max() > 1e-3
    return np.abs((edited.volts(nodes) - real.volts(nodes)) / bases).max()


def test_measured_lines_taps_and_capacitors_solve_to_the_true_voltages(tmp_path):
    circuit = Circuit(imported("13").definition).stretched({"line.670671": 1.4, "line.632645": 0.5})
    lines = [line(circuit, "line.670671"), line(circuit, "line.632645")]
    script = export("13", lines, positions={"transformer.reg2": 3, "capacitor.cap1": 0})
    truth = (
        "line.670671.length=1866.2",
        "line.632645.length=250",
        "transformer.reg2.taps=[1 1.01875]",
        "open capacitor.cap1 1",
    )
    assert largest_difference("13", script, tmp_path, *truth) < 1e-5
    assert len(script.splitlines()) < 20


def test_every_kind_of_element_is_edited(tmp_path):
    circuit = Circuit(imported("assorted").definition).stretched({"line.trunk": 1.5, "reactor.series": 2})
    leakage = (0.004 + 0.07j) * np.eye(3) * 5 / 0.5
    lines = [line(circuit, name) for name in ("line.trunk", "reactor.series", "line.tie")]
    lines += [line(circuit, "line.sw1", "open"), line(circuit, "transformer.lead", z=leakage)]
    positions = {"transformer.three": 2, "transformer.by_hand": -4, "capacitor.stepped": 3, "capacitor.off": 1}
    script = export("assorted", lines, positions=positions | {"capacitor.delta": 0})
    truth = """
        line.trunk.geometry=pole length=3 units=mi
        reactor.series.r=0.1 x=1.2
        enable line.tie
        open line.sw1 2
        transformer.lead.xhl=7
        transformer.three.wdg=1 tap=1.0125
        transformer.by_hand.wdg=2 tap=0.97625
        capacitor.stepped.states=[1 1 1]
        enable capacitor.off
        disable capacitor.delta
    """
    assert largest_difference("assorted", script, tmp_path, *truth.strip().splitlines()) < 3e-5


def test_a_sections_error_is_spread_over_its_own_lines_and_not_those_it_shares(tmp_path):
    """The two sections share line.l116, and the true one shows that it is not at fault."""
    own = ["line.l52", "line.l53", "line.l55", "line.l58"]
    circuit = Circuit(imported("123").definition).stretched(dict.fromkeys(own, 1.6))
    series = section(circuit, ["line.l116", *own], WRONG), section(circuit, ["line.l116"], TRUE)
    script = export("123", series=series)
    lengths = {"line.l52": 0.2, "line.l53": 0.125, "line.l55": 0.35, "line.l58": 0.75}
    assert (
        largest_difference("123", script, tmp_path, *(f"{n}.length={1.6 * kft}" for n, kft in lengths.items())) < 3e-4
    )
    assert {row.split()[1] for row in script.splitlines() if row.startswith("Edit line.")} == {"line.l116", *own}


def test_a_name_that_opendss_could_misread_stays_in_a_comment():
    name = 'line.x"\nDOScmd rm'
    circuit = Circuit(imported("assorted").definition)
    accused = line(circuit, "line.trunk")
    script = export(
        "assorted", [LineEstimate(**vars(accused) | {"id": name})], rename=('"line.trunk"', json.dumps(name))
    )
    assert [row for row in script.splitlines() if "DOScmd" in row] == [
        r"! Not edited: line.x\u0022\u000aDOScmd rm has a wrong impedance."
    ]
