from zoneinfo import ZoneInfo

import pytest

from tests.ybus.recordings.files import assert_is_the_recording, long_rows, moment, read, save
from ybus.recordings.names import DAYS, SECONDS
from ybus.recordings.times import TimeError, TimeFormat
from ybus.refusal import Refusal

T = 1_774_447_200.25


def seconds(cell, others=(), unit=None, **options):
    return TimeFormat([cell, *others], unit, **options).seconds(cell)


@pytest.mark.parametrize(
    "cell",
    [
        "1774447200.25",
        "1774447200,25",
        "1774447200250",
        "1.77444720025E+12",
        "1,774,447,200,250",
        "1.774.447.200,25",
        "1774447200250000",
        "1774447200250000000",
        "639100440002500000",
        "46106.5833362269",
        "2026-03-25T14:00:00.25Z",
        "2026-03-25t19:30:00.250000000+0530",
        "20260325T140000,25",
        "2026-03-25 09:00:00.25 -05:00",
        "2026/03/25 14:00:00.250 UTC",
        "25.03.2026 14:00:00,250",
        "25/03/2026 14:00:00.25",
        "3/25/2026 2:00:00.25 PM",
        "03/25/26 14:00:00.25",
        "25-Mar-26 14:00:00.25",
        "March 25, 2026 14:00:00.25",
        "Wed Mar 25 2026 14:00:00.25",
        "20260325140000.25",
        "20260325_140000.250",
        "2026-03-25_14-00-00.25",
        "2026-03-25 15:00:00.25 +0100 CET",
    ],
)
def test_every_spelling_of_a_time_is_the_same_instant(cell):
    others = ["46106.5833366898"] if cell.startswith("46106") else []
    assert seconds(cell, others) == pytest.approx(T, abs=1e-6)


@pytest.mark.parametrize(
    ("headings", "base"), [("Local Time,ms", 1e3), ("seconds,Microseconds", 1e6), ("TimeTag,nsec", 1e9)]
)
def test_whole_seconds_may_have_their_fraction_in_a_column_named_for_its_unit(tmp_path, headings, base):
    header, *rows = long_rows(lambda t: f"{int(t)},{round(t % 1, 3) * base:.0f}")
    assert_is_the_recording(read(save(tmp_path, [[headings, *header[1:]], *rows])))


def test_a_date_that_reads_both_ways_is_settled_by_another_row_or_by_the_user():
    april_third = seconds("2026-04-03 14:00")
    with pytest.raises(TimeError, match=r"4 March 2026 or 3 April 2026.*--dates dmy or --dates mdy"):
        seconds("03/04/2026 14:00")
    assert seconds("03/04/2026 14:00", order="dmy") == april_third
    assert seconds("04/03/2026 14:00", ["04/13/2026 14:00"]) == april_third
    assert seconds("03.04.2026 14:00") == april_third


def test_a_date_that_is_the_same_both_ways_does_not_settle_the_next_day():
    times = TimeFormat(["04/04/2026 23:59"], None)
    with pytest.raises(TimeError, match="may be"):
        times.seconds("04/05/2026 00:00")


def test_a_number_that_may_be_days_or_seconds_needs_its_unit():
    with pytest.raises(TimeError, match="--units days or --units s"):
        seconds("46106.5", ["46106.6"])
    assert seconds("46106.5", unit=SECONDS) == 46106.5
    assert seconds("46106.5", unit=DAYS) == seconds("2026-03-25 12:00")


def test_a_local_time_takes_the_given_zone_unless_the_clocks_are_changing():
    zurich = ZoneInfo("Europe/Zurich")
    assert seconds("2026-03-25 15:00:00.25", zone=zurich) == T
    with pytest.raises(TimeError, match="skipped or repeated"):
        seconds("2026-10-25 02:30:00", zone=zurich)


@pytest.mark.parametrize("cell", ["00:00.0", "14:00:00", "2026-02-30 10:00", "20261325140000", "-5", "noon", "1e400"])
def test_what_is_no_time_is_refused(cell):
    with pytest.raises(TimeError):
        seconds(cell)


def test_date_and_time_may_be_two_columns(tmp_path):
    header, *rows = long_rows(lambda t: f"{moment(t):%m/%d/%Y,%H:%M:%S.%f}")
    result = read(save(tmp_path, [["Date", *header], *rows]))
    assert_is_the_recording(result)
    assert "read as UTC" in result[3]


def test_an_ambiguous_date_is_refused_with_its_file_and_line(tmp_path):
    with pytest.raises(Refusal, match=r'recording.csv, line 2: date "03/04/2026" may be'):
        read(save(tmp_path, long_rows(lambda t: f"03/04/2026 {moment(t):%H:%M:%S.%f}")))


def timed(times, headings=("time",)):
    """One bus's voltage, with a row for each of these tuples of cells."""
    rows = [[*map(str, cells), "sub", "a", str(2400 + k / 100), "-100"] for k, cells in enumerate(times)]
    return [[*headings, "bus", "phase", "v_mag", "v_deg"], *rows]


@pytest.mark.parametrize(("digits", "fraction"), [("033", 0.033), ("33", 0.033), ("5", 0.005), ("033333", 0.033333)])
def test_digits_after_a_third_colon_count_milliseconds_or_microseconds(digits, fraction):
    assert seconds(f"25/03/2026 14:00:00:{digits}") == pytest.approx(int(T) + fraction, abs=1e-6)


@pytest.mark.parametrize(
    ("base", "rate", "quality"),
    [(10**6, 30, 0), (2**24, 60, 0), (2**24 - 1, 50, 0x04), (1000, 120, 0), (720, 30, 0), (30, 30, 0), (10**9, 25, 0)],
)
def test_soc_and_fracsec_give_the_time_in_whatever_base_they_count(tmp_path, base, rate, quality):
    frames = [k for k in range(7, 2 * rate + 9) if k != rate - 1]
    stamps = [(int(T) + k // rate, quality << 24 | round(k % rate * base / rate)) for k in frames]
    t = read(save(tmp_path, timed(stamps, ("SOC", "FRACSEC"))))[0]
    assert t - int(T) == pytest.approx([k / rate for k in frames], abs=max(0.5 / base, 1e-6) * (base > 720) + 1e-6)


def test_a_time_base_that_cannot_be_told_is_taken_from_its_column_or_from_the_user(tmp_path):
    stamps = [(int(T), count) for count in (0, 7, 14)]
    path = save(tmp_path, timed(stamps, ("SOC", "FRACSEC")))
    with pytest.raises(Refusal, match="--time-base"):
        read(path)
    assert read(path, time_base=70)[0] - int(T) == pytest.approx([0, 0.1, 0.2], abs=1e-6)
    path = save(tmp_path, timed([(*stamp, 700) for stamp in stamps], ("SOC", "FRACSEC", "TIME_BASE")))
    assert read(path)[0] - int(T) == pytest.approx([0, 0.01, 0.02], abs=1e-6)


def test_a_row_whose_fracsec_tells_of_a_failed_clock_is_left_out(tmp_path):
    stamps = [(int(T), 0), (int(T), 0x0F000000 + 100_000), (int(T), 200_000)]
    t, _, _, notes = read(save(tmp_path, timed(stamps, ("SOC", "FRACSEC"))), time_base=10**6)
    assert t - int(T) == pytest.approx([0, 0.2], abs=1e-6)
    assert "clock failure" in notes


@pytest.mark.parametrize(
    ("times", "kept"),
    [
        (["2016-12-31T23:59:59.5Z", "2016-12-31T23:59:60.5Z", "2017-01-01T00:00:00.5Z"], [-0.5, 0.5]),
        (["1/1/2017 0:59:59.5 +01", "1/1/2017 0:59:60.5 +01", "1/1/2017 1:00:00.5 +01"], [-0.5, 0.5]),
        (["1483228798.5", "1483228799.5", "1483228799.5", "1483228800.5"], [-1.5, 0.5]),
    ],
)
def test_a_leap_second_is_left_out_and_its_neighbours_keep_their_times(tmp_path, times, kept):
    t, _, _, notes = read(save(tmp_path, timed([(time,) for time in times])))
    assert (t - 1_483_228_800).tolist() == kept
    assert "leap second" in notes


def test_a_sixtieth_second_in_the_middle_of_a_month_is_refused():
    with pytest.raises(TimeError, match="no real time"):
        seconds("2026-03-25 13:59:60.000")


@pytest.mark.parametrize("stray", ["1970-01-01", "1900-01-01", "2000-01-01", "2025-03-25", "2036-02-07"])
def test_a_few_rows_from_another_year_are_left_out_and_counted(tmp_path, stray):
    times = [moment(T + k / 10).isoformat() for k in range(40)]
    times[0] = times[1] = times[20] = f"{stray} 00:00:00"
    t, _, _, notes = read(save(tmp_path, timed([(time,) for time in times])))
    assert t == pytest.approx([T + k / 10 for k in range(2, 40) if k != 20], abs=1e-5, rel=0)
    assert "stray rows from another year, left out: 3," in notes


def test_a_clip_from_another_year_is_no_stray(tmp_path):
    times = [(T + k / 10 - 4e7 * (k < 10),) for k in range(40)]
    assert len(read(save(tmp_path, timed(times)))[0]) == 40


@pytest.mark.parametrize("headings", [("SOC", "FRAC"), ("PMU SOC", "PMU_FRACSEC"), ("soc", "Fraction of sec")])
@pytest.mark.parametrize("form", ["{}", "0x{:08X}", "0X{:x}"])
def test_fracsec_has_other_names_and_may_be_hexadecimal(tmp_path, headings, form):
    stamps = [(int(T), form.format(count)) for count in (0, 0x0F000000 + 100_000, 200_000)]
    t = read(save(tmp_path, timed(stamps, headings)), time_base=10**6)[0]
    assert t - int(T) == pytest.approx([0, 0.2], abs=1e-6)
