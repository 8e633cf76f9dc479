"""Files that would fit well and be wrong: unusable readings, filled gaps, wrong scales, clocks and currents."""

import numpy as np
import pytest

from service.feeder.definition import validate_definition
from tests.ybus.recordings.files import DOCUMENT, I, T, V, assert_is_the_recording, long_rows, polar, read, save
from ybus.recordings import merging, reader
from ybus.recordings.branches import branch_current_problem
from ybus.recordings.inference import infer_definition
from ybus.recordings.options import ReadOptions
from ybus.recordings.recording import Recording
from ybus.recordings.wiring import wire
from ybus.refusal import Refusal


def with_status(words, heading="Status"):
    """The last samples have these status words, and the others 0."""
    header, *rows = long_rows()
    words = ["0"] * (len(T) - len(words)) + words
    return [[*header, heading], *([*row, words[k // 6]] for k, row in enumerate(rows))]


@pytest.mark.parametrize(
    ("usable", "unusable"),
    [
        ("800", "2000"),
        ("2048", "8192"),
        ("40", "200"),
        ("64", "512"),
        ("0800", "a000"),
        ("08 00", "20 00"),
        ("0x0800", "0X2000"),
        ("800h", "2000h"),
        ("2048.0", "8192.0"),
        ("800", '"2,000"'),
        ("800.000", "2 000"),
        ("2048", "-32768"),
        ("100000000000", "0010000000000000"),
        ("00000800", "00042000"),
        ("'0800", "'2000"),
        ('="0800"', '="2000"'),
        ("Good", "Bad"),
    ],
)
def test_status_words_are_read_in_any_base_even_if_only_the_end_of_the_file_shows_it(
    tmp_path, monkeypatch, usable, unusable
):
    monkeypatch.setattr(reader, "CELLS_AT_ONCE", 1)
    t = read(save(tmp_path, with_status([usable, unusable])))[0]
    np.testing.assert_allclose(t, T[:-1], rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    "heading", ["STAT", "Status Word", "StatusFlags", "PMU Status", "Flags", "Quality", "STAT_hex"]
)
def test_a_status_column_is_known_by_its_usual_names(tmp_path, heading):
    assert len(read(save(tmp_path, with_status(["2000"], heading)))[0]) == len(T) - 1


def test_a_base_that_is_assumed_is_stated_and_one_that_cannot_be_told_is_asked_for(tmp_path):
    assert "are read as hexadecimal" in read(save(tmp_path, with_status(["800"])))[3]
    path = save(tmp_path, with_status(["10"]))
    with pytest.raises(Refusal, match=r'line 44: .*"10" may be decimal or hexadecimal.*--units dec'):
        read(path)
    assert [len(read(path, units=base)[0]) for base in ("dec", "hex")] == [len(T), len(T) - 1]


@pytest.mark.parametrize(("word", "kind"), [("1", "a flag"), ("192", "OPC quality")])
def test_a_flag_or_a_quality_code_does_not_pass_for_status_words_in_silence(tmp_path, word, kind):
    assert kind in read(save(tmp_path, with_status([word] * 6, "Quality")))[3]
    assert kind not in read(save(tmp_path, with_status([word] * len(T), "Quality")))[3]


def test_with_no_definition_a_bus_with_no_usable_reading_is_not_dropped_in_silence(tmp_path):
    header, *rows = long_rows()
    path = save(tmp_path, [[*header, "STAT"], *([*row, "0" if row[1] == "sub" else "2000"] for row in rows)])
    with Recording([path], ReadOptions()) as recording, pytest.raises(Refusal, match=r'"Mühle".*not synchronised'):
        infer_definition(recording)


@pytest.mark.parametrize("gap", [range(3), range(3, 5), range(5, 8), range(8)])
@pytest.mark.parametrize("fill", ["0", "-9999", "65535", "held"])
def test_a_dead_meters_fill_is_a_gap_wherever_it_lies(tmp_path, monkeypatch, gap, fill):
    monkeypatch.setattr(merging, "_VALUES_AT_ONCE", 1)
    header, *rows = long_rows()
    for row in (6 * sample + node for sample in gap for node in (3, 4, 5)):
        rows[row][3:] = [fill] * 4 if fill != "held" else rows[6 * max(gap[0] - 1, 0) + row % 6][3:]
    _, v, i, notes = read(save(tmp_path, [header, *rows[::-1]]))
    expected = np.array([V, I])
    expected[:, gap, 3:] = np.nan
    np.testing.assert_allclose([v, i], expected, rtol=1e-6)
    assert f"{'left out as a gap' if fill in ('0', 'held') else 'missing'}: {6 * len(gap)}," in notes


def test_a_current_of_zero_and_an_ideal_sources_constant_voltage_are_readings(tmp_path):
    header, *rows = long_rows()
    for row in rows:
        row[3:] = ["2400", "-170", "", ""] if row[1] == "sub" else [*row[3:5], "0", "0"]
    _, v, i, notes = read(save(tmp_path, [header, *rows]))
    assert not np.isnan(v).any()
    assert not i[:, 3:].any()
    assert "gap" not in notes


def scaled(factor, buses=("sub", "Mühle")):
    header, *rows = long_rows()
    return [header, *([*r[:3], str(float(r[3]) * (factor if r[1] in buses else 1)), *r[4:]] for r in rows)]


@pytest.mark.parametrize(
    ("factor", "cause", "remedy"),
    [
        (2**0.5, "peak values", {"units": "Vpeak"}),
        (3**0.5, '√3 times its base.*"line_to_line"', {"scales": ["v=0.57735027"]}),
        (3**-0.5, "over √3", {"scales": ["V = 1.73205081"]}),
        (1e-3, "1,000 times too small", {"units": "kV"}),
        (1e3, "1,000 times too large", {"scales": ["v=1e-3"]}),
        (120 / 4200, "secondary values", {"scales": ["v=4200/120"]}),
        (1 / 2401.77712, "per unit already", {"scales": ["v=2401.77712"]}),
    ],
)
def test_a_wrong_level_is_refused_with_its_likely_cause_and_can_be_corrected(tmp_path, factor, cause, remedy):
    path = save(tmp_path, scaled(factor))
    with pytest.raises(Refusal, match=cause):
        read(path)
    assert_is_the_recording(read(path, **remedy))


@pytest.mark.parametrize(("factor", "cause"), [(1e-3, "in kA"), (5 / 400, "secondary"), (1e3, "too large"), (1, None)])
def test_currents_far_from_the_base_are_pointed_out(tmp_path, factor, cause):
    notes = read(save(tmp_path, long_rows()), scales=[f"i={factor}"])[3]
    assert cause in notes if cause else "current" not in notes


def test_one_meter_at_a_wrong_level_is_named_but_a_dead_bus_is_not(tmp_path):
    path = save(tmp_path, scaled(2**0.5, ["Mühle"]))
    with pytest.raises(Refusal, match=r'of bus "Mühle" .*peak'):
        read(path)
    assert_is_the_recording(read(path, scales=["mühle:v=0.70710678"]))
    header, *rows = long_rows()
    noise = np.random.default_rng(0).rayleigh(2, len(rows))
    rows = [[*r[:3], r[3] if r[1] == "sub" else str(n), *r[4:]] for r, n in zip(rows, noise, strict=True)]
    assert len(read(save(tmp_path, [header, *rows]))[0]) == len(T)


@pytest.mark.parametrize("factor", [2**0.5, 3**0.5, 3**-0.5, 1e-3, 1])
def test_one_phase_at_a_wrong_level_is_pointed_out(tmp_path, factor):
    header, *rows = long_rows()
    for row in rows[4::6]:
        row[3] = str(float(row[3]) * factor)
    notes = read(save(tmp_path, [header, *rows]))[3]
    assert ('the phase b voltage of bus "Mühle" stays near' in notes) == (factor != 1)
    assert notes.count("stays near") <= 1


CHAIN = ("sub", "mill", "farm", "shop")


def chain(currents, t=None, shift=1):
    """Three lines in a row. `currents` makes the meters' readings from the injections and the currents in the lines."""
    rng = np.random.default_rng(2)
    loads = (40 - 10j) * (1 + 0.2 * rng.standard_normal((60, 3)) + 0.1j * rng.standard_normal((60, 3)))
    flows = np.cumsum(loads[:, ::-1], axis=1)[:, ::-1]
    v = 2400 * (1 + 0.002 * rng.standard_normal((60, 1))) - np.cumsum(np.pad(flows * (0.2 + 0.3j), ((0, 0), (1, 0))), 1)
    phasors = np.array([v, currents(np.column_stack([flows[:, 0], -loads]), flows)]) * [1, shift, shift, shift]
    phasors *= np.exp(2j * np.arange(60))[:, None] * (1 + 1e-4 * rng.standard_normal(phasors.shape))
    times = t or (lambda k, bus: T[0] + k / 25)
    rows = [[f"{times(k, b):.4f}", b, *polar(*phasors[:, k, n])] for k in range(60) for n, b in enumerate(CHAIN)]
    return [["time", "bus", "v_mag", "v_deg", "i_mag", "i_deg"], *rows]


def declared(**fields):
    buses = [{"id": "sub", "kind": "slack"}, *({"id": bus} for bus in CHAIN[1:])]
    lines = [{"id": f"L{k}", "from": CHAIN[k], "to": CHAIN[k + 1]} for k in range(3)]
    return validate_definition(DOCUMENT | {"buses": buses, "lines": lines} | fields)


def diagnosis(tmp_path, rows, definition):
    with Recording([save(tmp_path, rows)], ReadOptions(), definition) as recording:
        problem = branch_current_problem(wire(recording, definition), definition.network())
    return problem and problem.detail


def arriving(injections, flows):
    return np.column_stack([flows[:, 0], flows])


def leaving(injections, flows):
    return np.column_stack([flows, injections[:, 3]])


@pytest.mark.parametrize(
    ("currents", "fields", "advice"),
    [
        (arriving, {}, '"through": "L0", "reversed": true}'),
        (leaving, {}, '"bus": "mill", "through": "L1"}'),
        (arriving, {"lines": None}, '"bus": "mill", "through": "LINE"'),
    ],
)
def test_branch_currents_declared_as_injections_point_to_through(tmp_path, currents, fields, advice):
    assert advice in diagnosis(tmp_path, chain(currents), declared(**fields))


@pytest.mark.parametrize("gains", [[1, 1, 1, 1], [1, -1, 1, 1], [1, 1, -1, 1], [1, 1, 1, 1e3], [1, -1, -1, -1]])
def test_other_faults_of_injections_are_not_taken_for_branch_currents(tmp_path, gains):
    assert diagnosis(tmp_path, chain(lambda injections, _: injections * gains), declared()) is None


def test_meters_that_are_declared_as_they_are_wired_are_not_accused_across_a_transformer(tmp_path):
    lines = [line | ({"connection": "Dyn5"} if line["id"] == "L0" else {}) for line in declared().document()["lines"]]
    rows = chain(arriving, shift=np.exp(-5j * np.pi / 6))
    assert '"through": "L0", "reversed": true' in diagnosis(tmp_path, rows, declared(lines=lines))
    meters = [{"id": bus, "bus": bus, "through": f"L{k}", "reversed": True} for k, bus in enumerate(CHAIN[1:3])]
    meters += [{"id": "sub", "bus": "sub"}, {"id": "shop", "bus": "shop", "reversed": True}]
    assert diagnosis(tmp_path, rows, declared(lines=lines, meters=meters)) is None


@pytest.mark.parametrize(
    ("time", "cause"),
    [
        (lambda k: k // 25 + k % 25 / 25 * 1e6 / 2**24, r'the clock of bus "farm" .* 2.38 ms apart .* 40 ms'),
        (lambda k: k // 25 + k % 25 / 50, r'the clock of bus "farm" .* first 50%'),
        (lambda k: k / 25 + 3600, 'bus "farm" has no time in common .* 1 h after them; check its clock'),
        (lambda k: k / 25 - 0.01, r"0\.01 s before"),
    ],
)
def test_one_meters_wrong_times_are_a_fault_of_its_clock(tmp_path, time, cause):
    rows = chain(arriving, lambda k, bus: T[0] + (time(k) if bus == "farm" else k / 25))
    with pytest.raises(Refusal, match=cause):
        read(save(tmp_path, rows), definition=declared())


def test_a_slower_meter_and_one_that_loses_frames_have_good_clocks(tmp_path):
    header, *rows = chain(arriving)
    kept = {"farm": lambda k: k % 5 == 0, "shop": lambda k: k % 25 < 12}
    rows = [row for k, row in enumerate(rows) if kept.get(row[1], bool)(k // 4) or row[1] == "sub"]
    assert len(read(save(tmp_path, [header, *rows]), definition=declared())[0]) == 60
