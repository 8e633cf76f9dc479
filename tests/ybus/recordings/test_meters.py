"""Recordings of a feeder that lists its meters."""

import numpy as np
import pytest

from service.feeder.definition import validate_definition
from tests.shared import shared_path
from tests.ybus.recordings.files import DOCUMENT, I, T, V, polar, read, save
from ybus.recordings.matching import begun_by, contained_in
from ybus.refusal import Refusal
from ybus.textfiles import read_definition

LISTED = validate_definition(
    DOCUMENT
    | {
        "lines": [{"id": "cable", "from": "sub", "to": "Mühle"}],
        "meters": [
            {"id": "M1", "bus": "sub", "measures": "voltage", "voltage": "line_to_line"},
            {"id": "M10", "bus": "sub", "measures": "current", "through": "cable", "reversed": True},
            {"id": "M1 bay", "bus": "Mühle", "phases": "ca"},
        ],
    }
)
BETWEEN_PHASES = np.sqrt(3) * V[:, :3]


def table(channels, rows=slice(None), unit=""):
    """An export of a data frame, whose index of nanoseconds has no name."""
    header = ["", *(f"{name} {part}" for name in channels for part in ("Mag" + unit, "Ang")), "Power [W]"]
    cells = [[str(round(t * 1e3) * 10**6), *polar(*(c[k] for c in channels.values())), "1"] for k, t in enumerate(T)]
    return [header, *cells[rows]]


def named(prefix, phases, values):
    return {prefix + phase: column for phase, column in zip(phases, values.T, strict=True)}


@pytest.fixture
def folders(tmp_path):
    for folder, rows in (("early", slice(4)), ("late", slice(4, None))):
        (tmp_path / folder).mkdir()
        first = named("V", ["CA", "AB", "BC"], BETWEEN_PHASES[:, [2, 0, 1]]) | named("I", "ABC", 2 * I[:, :3])
        save(tmp_path / folder, table(first | named("V", "ABC", V[:, :3]), rows), "M1_raw.csv")
        save(tmp_path / folder, table(named("C", "123", I[:, :3]), rows), "m10-2026.csv")
    last = named("L", "123", V[:, 3:]) | named("C", "123", I[:, 3:])
    save(tmp_path / "late", table(last, slice(4, None)), "M1_bay_raw.csv")
    return tmp_path / "late", tmp_path / "early"


def test_each_kind_of_meter_takes_its_own_channels_from_folders_in_any_order(folders):
    t, v, i, notes = read(*folders, definition=LISTED)
    expected_v, expected_i = np.hstack([BETWEEN_PHASES, V[:, [5, 3]]]), I[:, [0, 1, 2, 5, 3]]
    expected_v[:4, 3:] = expected_i[:4, 3:] = np.nan
    np.testing.assert_allclose(t, T, rtol=0, atol=1e-5)
    np.testing.assert_allclose(v, expected_v, rtol=1e-6)
    np.testing.assert_allclose(i, expected_i, rtol=1e-6)
    assert 'meters no such channel: the phase b voltage of meter "M1 bay"' in notes


def test_a_file_of_an_unknown_meter_is_refused_until_it_is_left_out(folders):
    save(folders[0], table(named("V", "ABC", V[:, :3])), "M12_raw.csv")
    with pytest.raises(Refusal, match='no meter "M12_raw", only "M1", '):
        read(*folders, definition=LISTED)
    assert len(read(*folders, definition=LISTED, renames=["M12=ignore"])[0]) == len(T)


def test_a_line_to_line_voltage_is_per_unit_of_the_line_to_line_base(tmp_path):
    path = save(tmp_path, table(named("L", "123", BETWEEN_PHASES / 4160), unit=" (pu)"), "M1.csv")
    np.testing.assert_allclose(read(path, definition=LISTED)[1][:, :3], BETWEEN_PHASES, rtol=1e-5)


def test_a_line_to_line_meter_that_reads_line_to_neutral_is_refused(tmp_path):
    with pytest.raises(Refusal, match=r'meter "M1" .* so it is line to neutral'):
        read(save(tmp_path, table(named("V", "ABC", V[:, :3] / 0.99)), "M1.csv"), definition=LISTED)


@pytest.mark.parametrize(
    ("name", "meter"),
    [
        ("FL_raw_data", "FL"),
        ("FL2018", "FL"),
        ("flexport", "FL"),
        ("FL_2_raw", "FL_2"),
        ("FL_2018", "FL"),
        ("FL_north_1", "FL north"),
        ("FL_northern", "FL"),
        ("B90", "B90"),
        ("B900", None),
        ("old_FL", None),
    ],
)
def test_a_files_name_begins_with_the_longest_id_that_splits_no_number(name, meter):
    assert begun_by(name, ["FL", "FL_2", "FL north", "B9", "B90"]) == meter


@pytest.mark.parametrize(
    ("name", "meter"),
    [
        ("ACME_MILL", "mill"),
        ("ACME_MILL_ROAD", "Mill Road"),
        ("sub/mill", "mill"),
        ("site/7", "7"),
        ("PMU 7", None),
        ("sub to mill", None),
        ("windmill", None),
    ],
)
def test_a_station_is_the_one_meter_that_its_name_holds(name, meter):
    assert contained_in(name, ["mill", "Mill Road", "sub", "7"]) == meter


def test_the_campus_folders_are_read_as_they_were_published():
    campus = shared_path("data/lbnl")
    folders = sorted(campus.glob("2017-09*"))
    definition = read_definition(campus / "feeder.json")
    t, v, i, _ = read(*folders[::-1], definition=definition)
    raw = [np.loadtxt(f / "FL_raw_data.csv", delimiter=",", skiprows=1, usecols=range(13)) for f in folders]
    times, *columns = np.vstack(raw).T
    phasors = np.transpose(columns[1::2] * np.exp(1j * np.radians(columns[::2])))
    np.testing.assert_allclose(t, times / 1e9, rtol=0, atol=1e-5)
    np.testing.assert_allclose(np.hstack([i[:, :3], v[:, 3:6]]), phasors)
    assert np.isnan(v[:, 6]).sum() == len(raw[0])
