"""Field noise, measured as one would measure real meters: by comparing two of them on one bus."""

import numpy as np
import pytest

from simulator import (
    CHEAP_METER,
    EXACT,
    FIELD_PMU,
    Bus,
    FieldLoads,
    FieldSupply,
    Gaussian,
    Grid,
    Line,
    Meter,
    Metering,
    Simulation,
    SimulationError,
    grid_d,
    ieee_13,
)

SPAN = Grid("span", (Bus("1", "abc"), Bus("2", "abc", load=0.1 + 0.03j)), (Line("1", "2", 0.01 + 0.02j, "abc"),))
PAIR = [Meter("x", "2"), Meter("y", "2")]


def ratios(metering, rate, count):
    """Of two meters' voltages, (count, 3)."""
    v = Simulation(SPAN, meters=metering.with_meters(PAIR), rate=rate, seed=1).run(count).v
    with np.errstate(invalid="ignore"):
        return v[:, :3] / v[:, 3:]


def correlation(x, y):
    return np.corrcoef(x.ravel(), y.ravel())[0, 1]


def within_clips(values, size):
    clips = values.reshape(-1, size, 3)
    return clips - clips.mean(axis=1, keepdims=True)


def test_two_field_pmus_differ_as_real_ones_do_within_a_second():
    ratio = ratios(FIELD_PMU, 120, 12_000)
    magnitude, degrees = within_clips(np.abs(ratio), 120), within_clips(np.angle(ratio, deg=True), 120)
    assert magnitude.std() == pytest.approx(12e-6, rel=0.07)
    assert degrees.std() == pytest.approx(6e-4, rel=0.07)
    assert correlation(magnitude[:, 1:], magnitude[:, :-1]) == pytest.approx(0.65, abs=0.04)
    assert 2e-4 < np.abs(np.abs(ratio[0]) - 1).max() < 2e-3


@pytest.mark.parametrize(("rate", "expected"), [(240, 0.65**0.5), (30, 0.65**4), (0.1, 0)])
def test_the_correlation_follows_the_time_between_samples(rate, expected):
    magnitude = np.abs(ratios(FIELD_PMU.with_errors(drift=0), rate, 6000))
    magnitude -= magnitude.mean(axis=0)
    assert magnitude.std() == pytest.approx(12e-6, rel=0.07)
    assert correlation(magnitude[1:], magnitude[:-1]) == pytest.approx(expected, abs=0.03)


def test_a_mismatch_wanders_over_months_by_about_its_size():
    assert 4e-4 < np.abs(ratios(FIELD_PMU, 1 / 86_400, 3000)).std(axis=0).mean() < 1e-3


def test_two_cheap_meters_differ_as_real_ones_do():
    ratio = ratios(CHEAP_METER.with_errors(gap_share=0), 0.1, 20_000)
    degrees = np.angle(ratio, deg=True) - np.median(np.angle(ratio, deg=True), axis=0)
    off = np.abs(degrees[:, 0]) > 0.7
    assert np.abs(ratio).std(axis=0) == pytest.approx([1e-4] * 3, rel=0.05)
    assert degrees[~off].std() == pytest.approx(0.1, rel=0.1)
    assert correlation(degrees[~off, 0], degrees[~off, 1]) > 0.99
    assert off.mean() == pytest.approx(0.02, rel=0.2), "1 % for each of the two"
    assert 15 < np.abs(degrees).max() < 44


@pytest.mark.parametrize("rate", [0.1, 2])
def test_gaps_take_their_share_in_whole_frames_and_last_seconds_not_samples(rate):
    meters = [
        Meter("x", "2"),
        Meter("y", "1", device="x"),
        *(Meter(str(k), "2", "voltage", phases="a") for k in range(20)),
    ]
    samples = Simulation(SPAN, meters=CHEAP_METER.with_meters(meters), rate=rate).run(10_000)
    lost = np.isnan(samples.v)
    assert (np.hstack([lost[:, :6], np.isnan(samples.i)]) == lost[:, :1]).all()
    others = lost[:, 6:]
    assert others.mean() == pytest.approx(0.26, rel=0.15)
    assert abs(correlation(others[:, 1:], others[:, :-1])) < 0.1
    lag = round(30 * rate)
    assert correlation(others[lag:], others[:-lag]) == pytest.approx(np.exp(-30 / (40 * 0.74)), abs=0.08)


def test_frames_are_lost_one_by_one():
    lost = np.isnan(Simulation(grid_d(), meters=FIELD_PMU.with_errors(lost_share=0.15), rate=60).run(2000).v)
    assert lost.mean() == pytest.approx(0.15, rel=0.05)
    assert abs(correlation(lost[1:], lost[:-1])) < 0.03


@pytest.mark.parametrize("rate", [0.1, 1])
def test_clocks_step_so_often_an_hour_and_stay(rate):
    samples = Simulation(grid_d(), meters=Metering(EXACT).with_errors(clock_steps_per_hour=5), rate=rate).run(
        round(7200 * rate)
    )
    error = samples.v / samples.true_v
    steps = np.abs(np.angle(error[1:] / error[:-1], deg=True))
    assert (steps > 1e-6).sum() == pytest.approx(130, rel=0.25)
    assert 1 <= steps[steps > 1e-6].min() < steps.max() <= 22


@pytest.mark.parametrize(
    ("rate", "seconds", "step_share"), [(240, 0.25, 0), (10, 10, 0.8), (0.1, 10, 0.8), (0.1, 160, 1), (0.1, 2400, 0.8)]
)
def test_loads_move_by_their_spread_at_every_timescale_and_independently(rate, seconds, step_share):
    grid, size = grid_d(), round(seconds * rate)
    demand = FieldLoads((0.02, 0.02), step_share).start(grid, np.random.default_rng(0), 1 / rate)(60 * size)
    relative = (demand[:, 1:] / grid.nominal_load[1:]).real
    changes = np.diff(relative.reshape(60, size, -1).mean(axis=1), axis=0)
    assert changes.std() / 2**0.5 == pytest.approx(0.02, rel=0.3)
    assert abs(correlation(changes[:, 1:], changes[:, :-1])) < 0.15


@pytest.mark.parametrize(("step_share", "least", "most"), [(0, 2.5, 3.5), (0.8, 8, np.inf)])
def test_steps_stand_out_from_the_smooth_movement(step_share, least, most):
    demand = FieldLoads(step_share=step_share).start(SPAN, np.random.default_rng(0), 1 / 240)(10_000)
    changes = np.diff(demand[:, 3:].real, axis=0)
    assert least < np.mean((changes / changes.std(axis=0)) ** 4) < most


def test_the_supply_wanders_and_sags():
    supply = FieldSupply(sags_per_hour=360, sag_seconds=0.5)
    slack = Simulation(SPAN, supply=supply, rate=10).run(20_000).true_v[:, 0]
    sagging = np.abs(slack) < 0.95
    assert sagging.mean() == pytest.approx(0.05, rel=0.25)
    assert 0.69 < np.abs(slack[sagging]).min() < np.abs(slack[sagging]).max() < 0.91
    assert 3e-4 < np.abs(slack[~sagging]).std() < 2e-3
    assert np.angle(slack[1:] / slack[:-1]).std() * 10 / (2 * np.pi) == pytest.approx(0.015, rel=0.3)


def test_an_ordered_sag_keeps_the_currents_and_ends():
    simulation = Simulation(SPAN, loads=Gaussian(0), meters=EXACT, rate=10)
    simulation.sag(0.2, seconds=0.3)
    samples = simulation.run(5)
    assert np.abs(samples.v[:, 0]) == pytest.approx([0.8, 0.8, 0.8, 1, 1])
    assert samples.i[0] == pytest.approx(samples.i[-1], rel=0.002)
    assert samples.i == pytest.approx(samples.v @ SPAN.admittance)
    simulation.scale_load("2", 2)
    samples = simulation.run()
    assert (samples.v * samples.i.conj())[0, 3:] == pytest.approx([-0.2 - 0.06j] * 3)


def test_faults_strike_the_channels_named_until_they_are_repaired():
    meters = [Meter("x", "2"), Meter("y", "1", device="x"), Meter("z", "2")]
    simulation, twin = (Simulation(SPAN, meters=FIELD_PMU.with_meters(meters), rate=60) for _ in range(2))

    def readings():
        return (np.hstack([samples.v, samples.i]) for samples in (simulation.run(4), twin.run(4)))

    last = next(readings())[-1]
    simulation.step_clock("y", 5)
    simulation.change_ratio("z", 1.02, "voltage", "b")
    simulation.zero("z", "voltage", "c")
    simulation.stick("z", "current")
    faulty, sound = readings()
    turn = np.exp(1j * np.radians(5))
    assert faulty[:, :15] == pytest.approx(sound[:, :15] * ([turn] * 6 + [1, 1.02, 0] + [turn] * 6), abs=1e-6)
    assert (faulty[:, 15:] == last[15:]).all()
    simulation.repair("x")
    simulation.repair("z")
    repaired, sound = readings()
    assert (repaired == sound).all()


def test_field_samples_depend_on_the_seed_and_not_on_the_batches():
    def readings(seed, size):
        meters = FIELD_PMU.with_errors(glitch_share=0.01, clock_steps_per_hour=99, lost_share=0.1, gap_share=0.1)
        supply = FieldSupply(sags_per_hour=500)
        simulation = Simulation(ieee_13(), loads=FieldLoads(), meters=meters, supply=supply, seed=seed, rate=10)
        simulation.sag(0.1, seconds=1)
        return np.nan_to_num(np.vstack([np.column_stack([b.v, b.i]) for b in simulation.batches(700, size)]))

    assert np.abs(readings(1, 700) - readings(1, 7)).max() < 1e-6
    assert np.abs(readings(1, 700) - readings(2, 700)).max() > 1e-3


def test_mistakes_are_named():
    with pytest.raises(SimulationError, match="lost_share must be at least 0 and below 1"):
        FIELD_PMU.with_errors(lost_share=15)
    simulation = Simulation(SPAN, meters=Metering(meters=[Meter("x", "2", "voltage")]))
    with pytest.raises(SimulationError, match='no meter or device "2"'):
        simulation.stick("2")
    with pytest.raises(SimulationError, match='"x" measures no current'):
        simulation.zero("x", "current")
