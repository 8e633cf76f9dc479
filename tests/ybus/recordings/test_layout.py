import numpy as np
import pytest

from service.feeder.definition import validate_definition
from tests.ybus.recordings.files import DOCUMENT, I, V, assert_is_the_recording, long_rows, polar, read, save, wide_rows
from ybus.recordings.names import PhasorName, recognise
from ybus.refusal import Refusal


def relay(_, phase):
    return [f"{q}{phase.upper()} {part}" for q in "VI" for part in ("Magnitude", "Angle")]


def with_status(stat=lambda row, bus: "0"):
    rows = wide_rows(relay)
    for k, row in enumerate(rows):
        row.insert(13, stat(k - 1, "Mühle") if k else "Mühle Status")
        row.insert(1, stat(k - 1, "sub") if k else "sub Status")
    return rows


@pytest.mark.parametrize(
    ("heading", "meaning"),
    [
        ("v_mag", (None, "", "v", "mag", None)),
        ("Mill Road.B I Deg", ("Mill Road", "b", "i", "angle", "Deg")),
        ("bus_7_v", ("bus_7", "", "v", "complex", None)),
        ("sub.c_i_im", ("sub", "c", "i", "im", None)),
        ("VALPM:Magnitude", (None, "a", "v", "mag", None)),
        ("ICPM:Angle", (None, "c", "i", "angle", None)),
        ("C2Ang", (None, "b", "i", "angle", None)),
        ("L3MAG", (None, "c", "v", "mag", None)),
        ("U_L1 RMS [kV]", (None, "a", "v", "mag", "kV")),
        ("Phase B Voltage Phase Angle (rad)", (None, "b", "v", "angle", "rad")),
        ("v_mag_V", (None, "", "v", "mag", "V")),
        ("i_mag_A", (None, "", "i", "mag", "A")),
        ("I_A", (None, "a", "i", "complex", None)),
        ("V1 Magnitude", (None, "1", "v", "mag", None)),
        ("VBC Magnitude", (None, "bc", "v", "mag", None)),
        ("mill U_L3-L1 angle", ("mill", "ca", "v", "angle", None)),
        ("IP_M", (None, "+", "i", "mag", None)),
        ("mill Positive Sequence Voltage Angle", ("mill", "+", "v", "angle", None)),
    ],
)
def test_columns_are_recognised_by_name(heading, meaning):
    assert recognise(heading) == PhasorName(*meaning)


@pytest.mark.parametrize("heading", ["IN Angle", "IP", "Frequency", "dF/dt", "lockstate", "EOF", "kV"])
def test_other_channels_are_not_taken_for_phasors(heading):
    assert recognise(heading) is None


def test_a_declared_bus_keeps_a_last_letter_that_looks_like_a_phase():
    assert recognise("feeder_a_v_mag", {"feeder_a"}) == PhasorName("feeder_a", "", "v", "mag", None)


LAYOUTS = {
    "long": long_rows(),
    "wide": wide_rows(lambda bus, p: [f"{bus}.{p}_{c}" for c in ("v_mag", "v_deg", "i_mag", "i_deg")]),
    "complex": wide_rows(lambda bus, p: [f"{bus}.{p}_v", f"{bus}.{p}_i"], lambda v, i: [str(v), f"{i:.9f}"[:-1] + "i"]),
    "rectangular in kV and kA": wide_rows(
        lambda bus, p: [f"{bus} {q}{p} {part} (k{unit})" for q, unit in ("VV", "IA") for part in ("Real", "Imag")],
        lambda v, i: [str(x / 1e3) for x in (v.real, v.imag, i.real, i.imag)],
    ),
    "per unit and radians": wide_rows(
        lambda bus, p: [f"{bus}:{q}{p}{part}" for q in "VI" for part in (" [pu]", " Angle [rad]")],
        lambda v, i: map(str, (abs(v) / 2401.777120, np.angle(v), abs(i) / 138.786122, np.angle(i))),
    ),
    "numbered phases": wide_rows(lambda b, p: [f"{b} {q}{ord(p) - 96} {x}" for q in "UI" for x in ("mag", "ang")]),
    "concentrator": [["Data stream capture"], [], *with_status()],
    "concentrator, mirrored": [row[::-1] for row in with_status()],
    "stations in merged cells": [["", "sub", *[""] * 11, "Mühle"], *wide_rows(relay)],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_samples(tmp_path, layout):
    assert_is_the_recording(read(save(tmp_path, LAYOUTS[layout])))


def test_a_file_for_each_bus_is_named_after_it_and_a_folder_stands_for_its_files(tmp_path):
    rows = wide_rows(lambda _, p: [f"{q}{ord(p) - 96}{part}" for q in "LC" for part in ("Mag", "Ang")])
    save(tmp_path, [row[:13] for row in rows], "SUB.CSV")
    save(tmp_path, [row[:1] + row[13:] for row in rows], "Mu\u0308hle.csv")
    assert_is_the_recording(read(tmp_path))


def test_a_row_of_units_scales_its_columns(tmp_path):
    header, *rows = long_rows()
    rows = [[*row[:3], f"{row[3]}e-3", *row[4:]] for row in rows]
    assert_is_the_recording(read(save(tmp_path, [header, ["s", "", "", "kV", "°", "A", "deg"], *rows])))
    with pytest.raises(Refusal, match=r"line \d: .*reads 2\.\d+, which is 0\.00\d+ per unit.*--units kV"):
        read(save(tmp_path, [header, *rows]))
    assert_is_the_recording(read(save(tmp_path, [header, *rows]), units="kV"))


def test_map_renames_columns_buses_and_phases_and_keeps_a_columns_unit(tmp_path):
    _, *rows = long_rows()
    rows = [[t, bus.replace("sub", "UW 1"), p.replace("a", "R"), f"{v}e-3", *rest] for t, bus, p, v, *rest in rows]
    spare = [[*row[:1], "spare", *row[2:]] for row in rows[:3]]
    path = save(tmp_path, [["Zeit", "bus", "phase", "Betrag (kV)", "v_deg", "i_mag", "i_deg"], *rows, *spare])
    renames = ["Zeit=time", "betrag=v_mag", "UW 1=sub", "R=a", "spare=ignore"]
    assert_is_the_recording(read(path, renames=renames))
    with pytest.raises(Refusal, match='--map names "Zet"'):
        read(path, renames=[*renames, "Zet=time"])


@pytest.mark.parametrize(
    ("good", "trigger", "bad"), [("0", "2048", "8192"), ("0000", "0800", "2000"), ("", "OK", "0xA000")]
)
def test_a_bad_status_leaves_out_that_stations_readings_and_says_so(tmp_path, good, trigger, bad):
    rows = with_status(lambda row, bus: {(2, "Mühle"): bad, (4, "Mühle"): trigger}.get((row, bus), good))
    _, v, _, notes = read(save(tmp_path, rows))
    assert np.argwhere(np.isnan(v)).tolist() == [[2, 3], [2, 4], [2, 5]]
    assert "marks them unusable: 6, first at" in notes
    assert "line 4" in notes


def test_a_balanced_feeder_takes_the_positive_sequence_and_a_phased_one_the_phases(tmp_path):
    rows = [["time", "bus", *(f"{c} {part}" for c in ("V1", "I1", "VA", "IA") for part in ("Mag", "Ang"))]]
    rows += [["1774447200", bus, *polar(V[0, 0], I[0, 0], V[0, 1], I[0, 1])] for bus in ("sub", "Mühle")]
    balanced = DOCUMENT | {"buses": [{"id": "sub", "kind": "slack"}, {"id": "Mühle"}]}
    assert read(save(tmp_path, rows), definition=validate_definition(balanced))[1][0, 0] == pytest.approx(V[0, 0])
    assert read(save(tmp_path, rows))[1][0, 0] == pytest.approx(V[0, 1])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("time", "when", 'no column of times.*"when"'),
        ("v_deg", "theta", '"v_mag" has no column for its angle'),
        ("v_mag", "v_mag (kA)", '"kA", which is no known unit of voltage'),
        ("v_mag", "v_mag (dB)", '"dB", which is no known unit'),
        ("i_mag", "V Magnitude", "columns 4 and 6.*the same channel"),
        ("phase", "Timestamp", "both give the time"),
    ],
)
def test_a_doubtful_header_is_refused_with_its_line_and_column(tmp_path, old, new, message):
    header, *rows = long_rows()
    with pytest.raises(Refusal, match=f"recording.csv, line 2: .*{message}"):
        read(save(tmp_path, [["Title"], [new if name == old else name for name in header], *rows]))
