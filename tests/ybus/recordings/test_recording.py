import gzip
import random
import tracemalloc
import unicodedata
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service.feeder.definition import validate_definition
from tests.ybus.recordings.files import DOCUMENT, T, assert_is_the_recording, long_rows, moment, read, save, text
from ybus import progress
from ybus.recordings import reader, spool
from ybus.recordings.options import ReadOptions
from ybus.recordings.recording import Recording
from ybus.refusal import Refusal

seeded = settings(derandomize=True, deadline=None, max_examples=100, database=None)
TIMES = [
    lambda t: f"{t:.3f}",
    lambda t: str(round(t * 1e3) * 10**6),
    lambda t: f"{t / 86400 + 25569:.10f}",
    lambda t: moment(t).isoformat(),
    lambda t: f"{moment(t):%d/%m/%Y %H:%M:%S.%f}",
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("recordings")


@seeded
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp850"]),
    delimiter=st.sampled_from(",;\t|"),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    time=st.sampled_from(TIMES),
    case=st.sampled_from([str, str.upper, str.title]),
    habits=st.sets(st.sampled_from(["comma", "quotes", "spaces", "title", "gaps", "total", "nfd", "gzip", "shuffle"])),
    seed=st.integers(0, 2**32),
)
def test_a_file_saved_in_any_way_gives_the_clean_files_samples(
    folder, encoding, delimiter, end, time, case, habits, seed
):
    rng = random.Random(seed)
    header, *rows = long_rows(time)
    if "shuffle" in habits:
        rng.shuffle(rows)
    if "total" in habits:
        rows.append(["Total", "", "", "1", "2", "3", "4"])
    order = [0, *rng.sample(range(1, 7), 6)]
    rows = [[case(row[column]) for column in order] for row in [header, *rows]]
    if "comma" in habits and (delimiter != "," or "quotes" in habits):
        rows = [[cell.replace(".", ",") for cell in row] for row in rows]
    if "quotes" in habits:
        rows = [[f'"{cell}"' for cell in row] for row in rows]
    if "spaces" in habits:
        rows = [[f" {cell}" for cell in row] for row in rows]
    if "gaps" in habits:
        for gap in ([], ["  "], [""] * 7):
            rows.insert(rng.randrange(len(rows) + 1), gap)
    content = text([["Export; März, 2026"], []] * ("title" in habits) + rows, delimiter, end)
    if "nfd" in habits and encoding.startswith("utf"):
        content = unicodedata.normalize("NFD", content)
    content = content.encode(encoding)
    assert_is_the_recording(read(save(folder, gzip.compress(content) if "gzip" in habits else content)))


@seeded
@given(st.lists(st.tuples(st.integers(0, 700), st.integers(0, 9), st.binary(max_size=4)), min_size=1, max_size=3))
def test_damage_is_refused_or_leaves_the_undamaged_rows_as_they_were(folder, edits):
    content = bytearray(text(long_rows()).encode())
    clean = read(save(folder, bytes(content)))
    for start, length, inserted in edits:
        content[start : start + length] = inserted
    try:
        t, v, _, _ = read(save(folder, bytes(content)))
    except Refusal as refusal:
        assert str(refusal).replace("\n", "").isprintable()  # noqa: PT017 (either outcome is right)
        assert "recording.csv" in str(refusal)  # noqa: PT017
    else:
        np.testing.assert_array_equal(v[np.isin(t, clean[0][3:])], clean[1][3:])


@settings(seeded, max_examples=30)
@given(seed=st.integers(0, 2**32), parts=st.integers(1, 6), window=st.integers(1, 20))
def test_rows_may_be_in_any_order_and_any_file_and_repeats_count_once(folder, seed, parts, window):
    rng = random.Random(seed)
    header, *rows = long_rows()
    rows += rng.sample(rows, 5)
    rng.shuffle(rows)
    paths = [save(folder, [header, *rows[k::parts]], f"part-{k}.csv") for k in range(parts)]
    with (
        mock.patch.multiple(spool, MERGED_AT_ONCE=window, _SMALLEST_READ=1),
        mock.patch.object(reader, "CELLS_AT_ONCE", 1),
    ):
        result = read(*paths)
    assert_is_the_recording(result)
    assert "repeat others, used once: 10," in result[3]


def test_memory_does_not_grow_with_the_length_of_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "CELLS_AT_ONCE", 2**11)
    monkeypatch.setattr(spool, "MERGED_AT_ONCE", 2**10)

    def peak(count):
        rows = "".join(f"{T[0] + k},{bus},1.0,-100.0\n" for bus in "ab" for k in range(count))
        path = save(tmp_path, "time,bus,v_mag,v_deg\n" + rows)
        tracemalloc.start()
        with Recording([path], ReadOptions()) as recording:
            assert sum(len(t) for t, _ in recording.samples()) == count
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(2_000) * 1.2 > peak(16_000)


def test_progress_reaches_a_log_too(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress, "LOG_EVERY_SECONDS", 0)
    read(save(tmp_path, long_rows()))
    shown = capsys.readouterr()
    assert (shown.out, shown.err.splitlines()[0], shown.err.splitlines()[-1]) == ("", "Reading: 100%", "Checking: 100%")


def test_times_rounded_until_rows_collide_are_refused(tmp_path):
    with pytest.raises(Refusal, match=r'line 8: the phase a voltage of bus "sub" .* on line 2; .*times were rounded'):
        read(save(tmp_path, long_rows(lambda t: f"{t:.0f}")))


@pytest.mark.parametrize("mark", ["", "NaN", "n/a", "#N/A", "NULL"])
def test_a_missing_value_costs_one_phasor_and_is_reported(tmp_path, mark):
    rows = long_rows()
    rows[9][4] = mark
    _, v, i, notes = read(save(tmp_path, rows))
    assert np.argwhere(np.isnan(v)).tolist() == [[1, 2]]
    assert not np.isnan(i).any()
    assert "marked as missing: 1, first at" in notes
    assert "line 10" in notes


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        (0, "#DIV/0!", "is not a number"),
        (0, "", "the time is missing"),
        (1, "\x1b[31msub", r'no bus "\\x1b\[31msub"'),
        (2, "n", 'phase "n" is none of'),
        (3, "about 2400", 'column 4, "v_mag": "about 2400" is not a number'),
        (3, "inf", "not a finite number"),
        (3, "-2400", "a magnitude cannot be"),
        (3, '"2400,5"', "the decimal mark of this file"),
        (3, "2400,5", "8 cells, but the header has 7"),
    ],
)
def test_a_bad_cell_is_refused_with_its_line(tmp_path, column, cell, message):
    rows = long_rows()
    rows[9][column] = cell
    with pytest.raises(Refusal, match=f"recording.csv, line 10: .*{message}"):
        read(save(tmp_path, rows))


def test_a_file_cut_off_in_a_row_is_refused(tmp_path):
    with pytest.raises(Refusal, match="line 49: 6 cells"):
        read(save(tmp_path, text(long_rows())[:-15]))


def test_angles_that_may_be_radians_need_their_unit(tmp_path):
    header, *rows = long_rows()
    for row in rows:
        row[4], row[6] = (str(np.radians(float(cell))) for cell in (row[4], row[6]))
    path = save(tmp_path, [[name.replace("deg", "angle") for name in header], *rows])
    with pytest.raises(Refusal, match="radians or small degrees"):
        read(path)
    assert_is_the_recording(read(path, units="rad"))


@pytest.mark.parametrize(("name", "encoding"), [("Школа", "cp1251"), ("变电站", "gbk"), ("表ガカ", "cp932")])
def test_a_code_page_is_told_by_the_feeders_names_or_by_the_user(tmp_path, name, encoding):
    path = save(tmp_path, text(long_rows()).replace("Mühle", name).encode(encoding))
    definition = validate_definition(DOCUMENT | {"buses": [DOCUMENT["buses"][0], {"id": name, "phases": "abc"}]})
    assert_is_the_recording(read(path, definition=definition))
    with Recording([path], ReadOptions.parse(encoding=encoding)) as recording:
        assert recording.catalogue.series[-1].meter == name
    with pytest.raises(Refusal, match=r"line 5: .*give --encoding"):
        Recording([path], ReadOptions())


def test_the_feeders_names_outweigh_bytes_that_are_utf8_by_chance(tmp_path):
    definition = validate_definition(DOCUMENT | {"buses": [DOCUMENT["buses"][0], {"id": "学校", "phases": "abc"}]})
    path = save(tmp_path, text(long_rows()).replace("Mühle", "学校").encode("gbk"))
    assert_is_the_recording(read(path, definition=definition))
