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
    ],
)
def test_every_spelling_of_a_time_is_the_same_instant(cell):
    others = ["46106.5833366898"] if cell.startswith("46106") else []
    assert seconds(cell, others) == pytest.approx(T, abs=1e-6)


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


@pytest.mark.parametrize("cell", ["00:00.0", "14:00:00", "2026-02-30 10:00", "20260325140000", "-5", "noon", "1e400"])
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
