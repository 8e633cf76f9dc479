import numpy as np
import pytest

from simulator import (
    EXACT,
    MICRO_PMU,
    Bus,
    Grid,
    Line,
    Meter,
    Metering,
    Noise,
    Simulation,
    SimulationError,
    grid_d,
    grid_t,
    ieee_13,
    paper_noise,
)
from tests.bridge import network_of


def test_each_bus_has_the_noise_that_it_is_given():
    meters = Metering(MICRO_PMU, bus_noise={"4": Noise(v_mag=2e-3, v_deg=0.5, i_abs=1e-3)})
    samples = Simulation(grid_d(), meters=meters).run(5000)
    ratio = samples.v / samples.true_v
    assert np.abs(ratio).std(axis=0) == pytest.approx([1e-4] * 3 + [2e-3] + [1e-4] * 9, rel=0.05)
    assert np.angle(ratio, deg=True).std(axis=0) == pytest.approx([0.01] * 3 + [0.5] + [0.01] * 9, rel=0.05)
    error = (samples.i - samples.true_i)[:, 3]
    assert [error.real.std(), error.imag.std()] == pytest.approx([1e-3, 1e-3], rel=0.05)


def test_the_papers_noise_spares_the_voltages():
    samples = Simulation(grid_t(), meters=paper_noise(grid_t())).run(2000)
    assert (samples.v == samples.true_v).all()
    assert (samples.i - samples.true_i).real.std() == pytest.approx(1e-4, rel=0.05)


def test_transformer_errors_are_constant_and_within_their_class():
    samples = Simulation(grid_d(), meters=Metering(EXACT, transformer_class=0.2)).run(2)
    first, second = np.hstack([samples.v / samples.true_v, samples.i / samples.true_i])
    assert first == pytest.approx(second)
    assert 0.001 < np.abs(np.abs(first) - 1).max() <= 0.002
    assert 5 < 60 * np.abs(np.angle(first, deg=True)).max() <= 10


def test_absent_and_failed_meters_read_nan():
    grid = ieee_13()
    simulation = Simulation(grid, meters=Metering(channels={"684": "none", "611": "voltage", "652": "current"}))

    def missing(readings):
        return {grid.nodes[node][0] for node in np.flatnonzero(np.isnan(readings[0]))}

    simulation.silent.add("645")
    samples = simulation.run()
    assert (missing(samples.v), missing(samples.i)) == ({"684", "652", "645"}, {"684", "611", "645"})
    simulation.silent.clear()
    assert missing(simulation.run().v) == {"684", "652"}


LISTED = [
    Meter("head", "650", through="650-632"),
    Meter("back", "632", "current", through="650-632", reversed=True, phases="ca", device="cabinet"),
    Meter("delta", "632", "voltage", voltage="line_to_line", device="cabinet"),
    Meter("lateral", "632", through="632-645"),
    Meter("load", "611", noise=Noise(v_mag=0.01), transformer_class=0.5),
]


def test_listed_meters_read_what_they_are_wired_to():
    grid = ieee_13()
    simulation = Simulation(grid, meters=Metering(EXACT, meters=LISTED))
    samples = simulation.run(500)

    def at(bus, phases=""):
        return samples.true_v[:, grid.bus_nodes(bus, phases)]

    main = (at("650") - at("632")) @ np.linalg.inv(grid.line("650", "632").z)
    lateral = (at("632", "bc") - at("645")) @ np.linalg.inv(grid.line("632", "645").z)
    between = (at("632", "abc") - at("632", "bca")) / 3**0.5
    assert samples.v[:, :-1] == pytest.approx(np.hstack([at("650"), between, at("632", "bc")]))
    assert samples.i[:, :-1] == pytest.approx(np.hstack([main, main[:, [2, 0]], lateral]))
    assert np.abs(samples.v[:, -1:] / at("611")).std() == pytest.approx(0.01, rel=0.15)
    assert samples.i[:, -1:] == pytest.approx(samples.true_i[:, grid.bus_nodes("611")] * simulation.gains[-1])
    assert 0 < abs(abs(simulation.gains[-1]) - 1) <= 0.005
    simulation.silent.add("delta")
    assert list(np.flatnonzero(np.isnan(simulation.run().v[0]))) == [3, 4, 5]


def test_the_estimator_is_told_of_the_columns_that_are_simulated():
    metering = Metering(meters=LISTED, bus_noise={"632": MICRO_PMU}, transformer_class=0.2)
    declared = network_of(ieee_13(), metering)
    assert [(c.meter.id, c.quantity, c.phase, c.device, c.line_to_line) for c in declared.channels] == [
        (c.meter.id, c.quantity, c.phase, c.device, c.line_to_line)
        for c in Simulation(ieee_13(), meters=metering).channels
    ]
    assert (declared.meters[-1].noise.v_mag, declared.meters[-1].transformer_class) == (0.01, 0.5)
    bare = network_of(ieee_13(), metering, accuracy=False)
    assert bare.meters[-1].noise is bare.meters[-1].transformer_class is None
    assert bare.bus("632").noise is bare.transformer_class is None


def test_parallel_lines_share_the_current_and_are_switched_by_id():
    lines = Line("1", "2", 0.01j, id="new"), Line("1", "2", 0.03j, id="old")
    grid = Grid("double", (Bus("1"), Bus("2", load=0.1)), lines)
    meters = [Meter("total", "1"), *(Meter(name, "1", through=name) for name in ("new", "old"))]
    simulation = Simulation(grid, meters=Metering(EXACT, meters=meters))
    i = simulation.run().i[0]
    assert i / i[0] == pytest.approx([1, 0.75, 0.25])
    simulation.open("new")
    i = simulation.run().i[0]
    assert i / i[0] == pytest.approx([1, 0, 1])
    assert network_of(grid).line_ids == ("new", "old")
    with pytest.raises(SimulationError, match='name one of "new", "old"'):
        simulation.open("1", "2")


@pytest.mark.parametrize(
    ("meter", "cause"),
    [
        (Meter("m", "650", through="632-645"), "does not end at"),
        (Meter("m", "650", through="cable"), 'no line "cable"'),
        (Meter("m", "632", through="632-645", phases="a"), "needs phase a"),
        (Meter("m", "645", voltage="line_to_line"), "needs phase a"),
    ],
)
def test_a_meter_that_cannot_be_wired_is_refused(meter, cause):
    with pytest.raises(SimulationError, match=cause):
        Simulation(ieee_13(), meters=Metering(meters=[meter]))
