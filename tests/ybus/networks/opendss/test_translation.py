import numpy as np
import pytest

from estimator.network import Capacitor, Transformer
from estimator.network.primitives import primitive
from service.feeder.definition import validate_definition
from simulator import FIELD_PMU, Circuit, CircuitSimulation, Controls, Gaussian, spread_meters
from simulator.circuits.controls import raising
from tests.opendss import FEEDERS, Oracle, imported, master
from ybus.networks.opendss.translation import import_feeder

LISTS = ("lines", "transformers", "capacitors", "reactors")
FLOATING = ("assorted", "37", "123")


def entries(name):
    definition = imported(name).definition
    return {entry["id"]: entry for kind in ("buses", *LISTS) for entry in definition.get(kind, ())}


def recorded_position(element):
    if isinstance(element, Transformer):
        return element.tap.position if element.tap else 0
    return element.on if isinstance(element, Capacitor) else 0


@pytest.mark.parametrize("name", FEEDERS)
@pytest.mark.long
def test_every_primitive_matrix_equals_that_of_opendss(name):
    definition, oracle = imported(name).definition, Oracle(master(name))
    listed = {entry["id"]: entry for kind in LISTS for entry in definition.get(kind, ())}
    opened = [element for element, entry in listed.items() if entry.get("normal") == "open"]
    closing = [f"{verb} {element} {end}" for element in opened for verb, end in (("enable", ""), ("close", "2"))]
    oracle.rebuild(*closing, "batchedit transformer..* ppm=0", "batchedit autotrans..* ppm=0")
    declared = validate_definition(definition | {"meters": [{"id": "any", "bus": definition["buses"][0]["id"]}]})
    network, bases = declared.network(), declared.bases
    assert network.elements.keys() == {element.lower() for element in oracle.engine.PDElements.AllNames()}
    for element_id, element in network.elements.items():
        ours = primitive(network, element, recorded_position(element))
        if listed[element_id].get("on") == 0:
            assert not ours.admittance().any()
            continue
        nodes = [network.nodes[node] for node in ours.nodes]
        volts, amps = np.array([(bases.volts(bus), bases.amps(bus)) for bus, _ in nodes]).T
        theirs = oracle.siemens(element_id, nodes) * volts / amps[:, None]
        if listed[element_id].get("switch") and np.abs(ours.impedance).max() < 1e-6:
            # Ours has a floor under its impedance.
            width = len(ours.impedance)
            assert np.linalg.inv(theirs[:width, :width]) == pytest.approx(ours.impedance, abs=2e-8)
        else:
            assert np.abs(ours.admittance() - theirs).max() < 1e-9 * np.abs(theirs).max(), element_id


@pytest.mark.parametrize("name", [name for name in FEEDERS if name != "8500"])
def test_the_simulated_definition_has_the_voltages_of_opendss(name):
    feeder, oracle = imported(name), Oracle(master(name))
    # Six loads of the 34-node feeder are impedances at 58 % of their voltage, and are imported with what they draw.
    oracle.do("batchedit load..* model=1 vminpu=0.85 vmaxpu=2", "batchedit load.d832_858 model=2")
    impedance = complex(feeder.source_r, feeder.source_x)
    circuit = Circuit(feeder.definition, source_voltage=feeder.source_voltage, source_impedance=impedance)
    simulation = CircuitSimulation(circuit, meters=FIELD_PMU.with_meters(spread_meters(circuit, 1)))
    nodes = [node for node, live in zip(circuit.nodes, simulation.energised, strict=True) if live]
    theirs = oracle.volts(nodes) / [circuit.buses.volts(bus) for bus, _ in nodes]
    ours = simulation.voltages[simulation.energised]
    ours *= np.exp(1j * np.angle(theirs[:3] @ ours[:3].conj()))
    # Between phases where there are three, since nothing but stray admittance fixes a delta's common voltage.
    error = ours - theirs
    for bus in {bus for bus, phase in nodes if circuit.buses.phases[bus] == "abc"} if name in FLOATING else ():
        at_bus = [node[0] == bus for node in nodes]
        error[at_bus] -= error[at_bus].mean()
    assert np.abs(error).max() < 2e-5


def test_the_ieee_13_feeder_has_its_published_equipment():
    found = entries("13")
    assert found["sourcebus"] == {
        "id": "sourcebus",
        "kind": "slack",
        "phases": "abc",
        "base_kv": 115,
        "x": 200,
        "y": 400,
    }
    assert (found["684"]["kind"], found["684"]["phases"], found["634"]["base_kv"]) == ("junction", "ac", 0.48)
    assert found["692"]["load"] == {"p": 0.17, "q": 0.151, "coils": ["ca"]}
    assert [name for name, entry in found.items() if entry.get("switch")] == ["line.671692"]
    taps = [found[f"transformer.reg{phase}"]["windings"][1]["tap"] for phase in "123"]
    assert [tap["position"] for tap in taps] == [9, 6, 9]
    assert taps[0]["regulation"]["target"] == pytest.approx(122 * 20 * 3**0.5 / 4160)


@pytest.mark.parametrize("name", ["assorted", "13", "37"])
def test_regulators_step_to_where_opendss_steps_them(name):
    """From five steps away, each stops in its band, and OpenDSS then finds nothing to do."""
    feeder, oracle = imported(name), Oracle(master(name))
    impedance = complex(feeder.source_r, feeder.source_x)
    circuit = Circuit(feeder.definition, source_voltage=feeder.source_voltage, source_impedance=impedance)
    regulators = {name: e for name, e in circuit.elements.items() if e.tap and "regulation" in e.tap}
    for regulator, element in regulators.items():
        circuit = circuit.with_state(regulator, element.position - 5 * raising(element))
    simulation = CircuitSimulation(circuit, loads=Gaussian(0), supply=None, controls=Controls(2, None), rate=0.5)
    simulation.run(150)
    assert simulation.operations
    assert simulation.operations[-1].step < 100
    turns = {name: 1 + 0.00625 * simulation.circuit.state(name) for name in regulators}
    moves = [f"{name}.wdg={element.tap['winding'] + 1} tap={turns[name]}" for name, element in regulators.items()]
    oracle.do("batchedit load..* model=1 vminpu=0.85 vmaxpu=2", *moves, "set controlmode=static")
    for regulator, element in regulators.items():
        oracle.engine.Transformers.Name(regulator.partition(".")[2])
        oracle.engine.Transformers.Wdg(element.tap["winding"] + 1)
        assert oracle.engine.Transformers.Tap() == pytest.approx(turns[regulator])


def test_lines_that_are_disabled_or_opened_are_normally_open():
    def opened(name):
        return [line["id"] for line in imported(name).definition["lines"] if line["normal"] == "open"]

    assert opened("assorted") == ["line.tie", "line.spare"]
    assert opened("123") == ["line.sw7", "line.sw8"]


def test_what_the_ieee_feeders_lack_is_read():
    found = entries("assorted")
    assert [name for name, entry in found.items() if entry.get("switch")] == ["line.sw1", "line.fused"]
    assert (found["far"]["kind"], found["far"]["load"]["p"]) == ("der", pytest.approx(-0.3))
    assert found["line.trunk"]["i_max"] == 530
    assert found["capacitor.own_star"]["coils"] == ["as", "bs", "cs"]
    assert "star" not in found
    assert (found["capacitor.stepped"]["on"], found["capacitor.off"]["on"]) == (2, 0)
    assert found["transformer.by_hand"]["windings"][1]["tap"]["position"] == 3


UNMODELLED = """
new circuit.small basekv=12.47 bus1=a
new line.main bus1=a bus2=b
new load.town bus1=b kv=12.47 kw=100
new line.four phases=4 bus1=b.1.2.3.4 bus2=c.1.2.3.4
new reactor.earthing phases=1 bus1=b.4 bus2=b.0 r=5 x=0
new line.island bus1=x bus2=y
new line.broken bus1=b bus2=d
open line.broken 2 3
new load.idle bus1=d kv=12.47 enabled=no
new load.miswired bus1=b.1 phases=1 conn=delta kv=12.47 kw=100
new isource.harmonic bus1=c amps=1
new capacitor.filter bus1=b kv=12.47 kvar=300 r=2 xl=20
new capcontrol.filter capacitor=filter element=line.main type=time on=1 off=2
new reactor.unlike bus1=b rmatrix=[1|0 1|0 0 1] xmatrix=[900|0 1000|0 0 1200]
new transformer.four windings=4 buses=[b w2 w3 w4] kvs=[12.47 4.16 4.16 4.16]
new transformer.remote buses=[b r] kvs=[12.47 12.47]
new regcontrol.remote transformer=remote winding=2 bus=r vreg=120 ptratio=60
new transformer.zigzag phases=1 buses=[b.1.0 b.0.2] kvs=[7.2 7.2] xhl=900
new energymeter.head element=line.main
"""


def test_whatever_is_not_modelled_is_named_with_its_effect(tmp_path):
    (path := tmp_path / "master.dss").write_text(UNMODELLED)
    feeder = import_feeder(path)
    validate_definition(feeder.definition)
    said = [(subject, note) for note in feeder.notes for subject in note.partition(": ")[0].split(", ")]
    for element, effect in {
        "line.four": "solidly grounded",
        "reactor.earthing": "left out",
        "line.island": "no path to the source",
        "line.broken": "some phases only",
        "load.idle": "out of service",
        "load.miswired": "far from its rated power",
        "isource.harmonic": "typical load",
        "capacitor.filter": "losses",
        "capcontrol.filter": "not foreseen",
        "reactor.unlike": "unbalance is lost",
        "transformer.four": "three windings",
        "transformer.zigzag": "cannot hold",
        "regcontrol.remote": "remote bus",
        "energymeter.head": "only observes",
    }.items():
        assert any(subject == element and effect in note for subject, note in said), element
