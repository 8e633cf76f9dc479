"""Headings in the manner of particular tools, and the user's corrections."""

import numpy as np
import pytest

from tests.ybus.recordings.files import I, T, V, assert_is_the_recording, long_rows, polar, read, save, wide_rows
from ybus.refusal import Refusal

QUANTITIES = (("V", "Voltage", 0), ("I", "Current", 3))
PARTS = (("M", "Magnitude"), ("A", "Angle"))


def headed(template, cells=polar):
    """`n` counts a station's phasors from 0, and `k` its phases from 1."""

    def headings(bus, phase):
        k, p = "abc".index(phase), phase.upper()
        names = {"bus": bus, "BUS": bus.upper(), "p": p, "k": k + 1}
        return [
            template.format(q=q, quantity=quantity, n=first + k, x=x, part=part, h="H" * (x == "A"), **names)
            .replace("/V", "/L")
            .replace("/I", "/C")
            for q, quantity, first in QUANTITIES
            for x, part in PARTS
        ]

    return wide_rows(headings, cells)


@pytest.mark.parametrize(
    "template",
    [
        "{bus} {quantity}{n} {part} {q}{p}",
        "{bus} {quantity}{n} {part} Bay 2 {q}{p}LPM",
        "{bus} {quantity} {n} {part} Phase {p}",
        "{bus} {quantity}{n} {part} CH{n}",
        "ACME_{BUS}-P{x}{n}:Phase{p}_{quantity}{part}",
        "Acme {bus} P{x}{n}:Phase {p} {quantity} {part}",
        "[{n}] ACME_{BUS}-P{x}{n}:SEL_{p}PH{q}{h}",
        "ACME_{BUS}-P{x}{n}:{q}PH{x}",
        "ACME_{BUS}-P{x}{n}:ABB{q}{h}",
        "ACME_{BUS}-{q}{p}_{q}{p}_138:{part:.3}",
        "ACME_{BUS}-LINE1_{q}{p}:{part:.3}",
        "{BUS}-P{x}{n}:{q}{p}",
        "{BUS}:{q}{p}:{q}PH{x}",
        "{BUS}!{q}{p}-P{x}{n}",
        "{bus}\\{q}{p}\\{part}",
        "{bus} Phasor {n} {part} {q}{p}",
        "{bus} {q}{p} Phasor {part}",
        "{bus} {part:.3}({q}{p})",
        "{bus} {quantity} {part} Phase {p}",
        "{bus}_{q}{x}_{p}",
        "{q}{p} {part} ({bus})",
        "{q}{p}_{part:.3}_{bus}",
        "{bus}_{q}{p}_{x}",
        "{bus}.{q}{p}{x}",
        "upmu/{bus}/{q}{k}{part:.3}",
        "upmu/{bus}/{q}{k}{part:.3}-mean",
        "upmu/{bus}/{q}{k}{part:.3} (Mean)",
    ],
)
@pytest.mark.parametrize("case", [str, str.lower])
def test_each_tools_headings_give_the_same_samples(tmp_path, template, case):
    header, *rows = headed(template)
    result = read(save(tmp_path, [list(map(case, header)), *rows]))
    assert_is_the_recording(result)
    assert ("name no phases" in result[3]) == ("{p}" not in template and "{k}" not in template)


@pytest.mark.parametrize(
    "status",
    ["{}:ST", "ACME_{}:Status", "{} PMU Status", "STAT {}", "Status ({})", "{} Data Quality", "{} QF", "{} STAT_RAW"],
)
def test_a_status_belongs_to_the_station_in_its_name_however_that_is_spelt(tmp_path, status):
    header, *rows = headed("{bus} {q}{p} {part}")
    words = [["0000", "2000" if k == 3 else "0000"] for k in range(len(T))]
    table = [[*header, status.format("SUB"), status.format("MÜHLE")], *map(list.__add__, rows, words)]
    _, v, _, notes = read(save(tmp_path, table))
    assert np.argwhere(np.isnan(v)).tolist() == [[3, 3], [3, 4], [3, 5]]
    assert "not used" not in notes


def test_an_unused_column_that_may_be_a_status_is_pointed_out_and_can_be_named(tmp_path):
    header, *rows = headed("{bus} {q}{p} {part}")
    path = save(tmp_path, [[*header, "sub/LSTATE"], *([*row, "8192" if k == 3 else "0"] for k, row in enumerate(rows))])
    assert '"sub/LSTATE" may tell of bad readings' in read(path)[3]
    assert np.isnan(read(path, renames=["sub/LSTATE=sub Status (dec)"])[1]).sum() == 3


@pytest.mark.parametrize("status", ["ACME_{}:StatusFlags", "ACME_{}:FLAG", "ACME_{}:ABBS", "ACME_{}-SF"])
def test_a_tags_status_belongs_to_its_station_wherever_it_stands(tmp_path, status):
    header, *rows = headed("ACME_{BUS}-P{x}{n}:Phase{p}_{quantity}{part}")
    rows = [[*row, str(0x42000 * (k == 3)), "0"] for k, row in enumerate(rows)]
    v = read(save(tmp_path, [[*header, status.format("SUB"), status.format("MÜHLE")], *rows]))[1]
    assert np.argwhere(np.isnan(v)).tolist() == [[3, 0], [3, 1], [3, 2]]


def test_a_windowed_export_gives_its_means_except_where_an_angle_wrapped_or_frames_lack(tmp_path):
    header, *rows = headed("upmu/{bus}/{q}{k}{part:.3}")
    statistics = ("Min", "Mean", "Max", "Count")
    table = [["Timestamp (ns)", "Human-Readable Time (UTC)"]]
    table[0] += [f'"{heading}, ver. 17 ({statistic})"' for heading in header[1:] for statistic in statistics]
    for t, (_, *row) in zip(T, rows, strict=True):
        windows = [cell for mean in row for cell in (str(float(mean) - 1), mean, str(float(mean) + 1), "4")]
        table.append([str(round(t * 1e3) * 10**6), "", *windows])
    table[2][6:9] = ["0.2", "181", "359.9"]
    table[5][17] = "3"
    _, v, i, notes = read(save(tmp_path, table))
    expected_v, expected_i = V.copy(), I.copy()
    expected_v[1, 0] = expected_i[4, 0] = np.nan
    np.testing.assert_allclose(np.hstack([v, i]), np.hstack([expected_v, expected_i]), rtol=1e-6)
    assert "wrapped round, left out: 2" in notes


def test_a_header_that_is_not_understood_is_shown_column_by_column_and_two_patterns_correct_it(tmp_path):
    header, *rows = headed("{bus} {q}{p} {x}")
    path = save(tmp_path, [[name.replace(" M", " Betrag").replace(" A", " Winkel") for name in header], *rows])
    with pytest.raises(Refusal, match=r'#1 +"time" +time\n +#2 +"sub VA Betrag" +not understood'):
        read(path)
    with pytest.raises(Refusal, match=r'"sub VA Betrag" +magnitude of the phase a voltage of "sub"'):
        read(path, renames=["* Betrag=* mag"])
    assert_is_the_recording(read(path, renames=["* Betrag=* mag", "* winkel=* angle"]))


def test_a_table_with_no_header_is_read_once_its_columns_are_named_by_number(tmp_path):
    header, *rows = long_rows()
    renames = [f"#{number}={name}" for number, name in enumerate(header, 1)]
    assert_is_the_recording(read(save(tmp_path, rows), renames=renames))


def test_two_stations_that_hold_one_meters_name_are_not_mixed(tmp_path):
    header, *rows = headed("{bus} bay1 {q}{p} {part}")
    with pytest.raises(Refusal, match=r'"sub bay1 VA Magnitude" and "sub bay2 VA Magnitude" are both'):
        read(save(tmp_path, [[name.replace("Mühle bay1", "sub bay2") for name in header], *rows]))


def test_a_column_of_times_needs_no_name_wherever_it_stands(tmp_path):
    header, *rows = long_rows(lambda t: f"{round(t * 1e3):,}".replace(",", "\u202f"))
    assert_is_the_recording(read(save(tmp_path, [row[::-1] for row in (["", *header[1:]], *rows)])))


def test_a_row_counter_with_no_name_is_not_a_time(tmp_path):
    header, *rows = long_rows()
    with pytest.raises(Refusal, match="no column of times"):
        read(save(tmp_path, [["", *header[1:]], *([str(k), *row[1:]] for k, row in enumerate(rows))]))
