"""One recording as a workbook, Parquet, a COMTRADE record and a C37.118 capture."""

import gzip
import struct
import sys
import zipfile
from datetime import timedelta, timezone

import comtrade
import numpy as np
import openpyxl
import pandas as pd
import pytest

from simulator.c37118 import Pmu, Stream
from tests.ybus.c37118.wire import capture, ip, tcp
from tests.ybus.recordings.files import BUSES, I, T, V, assert_is_the_recording, long_rows, moment, read, save
from ybus.refusal import Refusal


def columns(bus):
    nodes = slice(3 * BUSES.index(bus), 3 * BUSES.index(bus) + 3)
    phasors = dict(zip(("VA", "VB", "VC", "IA", "IB", "IC"), np.hstack([V[:, nodes], I[:, nodes]]).T, strict=True))
    return {f"{n} {part}": f(x) for n, x in phasors.items() for part, f in (("Mag", abs), ("Ang", degrees))}


def degrees(phasors):
    return np.angle(phasors, deg=True)


def test_a_workbook_may_have_a_title_a_sheet_for_each_meter_and_sheets_of_other_things(tmp_path):
    workbook = openpyxl.Workbook()
    workbook.active.append(["About this export"])
    for bus in BUSES:
        sheet, table = workbook.create_sheet(f"{bus} March"), columns(bus)
        sheet.append(["Export"])
        sheet.append([])
        sheet.append(["Date", "Time", *table, "Remark"])
        for k, t in enumerate(T):
            sheet.append([moment(t).date(), moment(t).time(), *(float(values[k]) for values in table.values())])
    workbook.save(tmp_path / "export.xlsx")
    result = read(tmp_path)
    assert_is_the_recording(result)
    assert "export.xlsx [Sheet]: not read" in result[3]
    workbook["sub March"]["C6"] = "high"
    workbook.save(tmp_path / "export.xlsx")
    with pytest.raises(Refusal, match=r'export.xlsx \[sub March\], row 6: column 3, "VA Mag": "high" is not a number'):
        read(tmp_path)


@pytest.mark.parametrize(
    "index",
    [
        pd.to_datetime((T * 1e3).round(), unit="ms", utc=True).tz_convert("Asia/Kolkata"),
        pd.to_datetime((T * 1e3).round(), unit="ms").rename("Timestamp"),
        pd.Index((T * 1e3).round().astype(int) * 10**6, name="time"),
    ],
)
def test_parquet_is_read_with_its_times_in_any_type(tmp_path, index):
    for bus in BUSES:
        frame = pd.DataFrame(columns(bus), index).assign(tags=[["a"]] * len(T), STAT=0)
        frame.to_parquet(tmp_path / f"{bus}.parquet", row_group_size=3)
    assert_is_the_recording(read(tmp_path))


@pytest.mark.parametrize(("magic", "library"), [(b"PAR1", "pyarrow"), (b"PK\x03\x04", "openpyxl")])
def test_a_missing_library_points_to_the_extra_and_damage_is_refused(tmp_path, monkeypatch, magic, library):
    path = save(tmp_path, magic + bytes(100))
    with pytest.raises(Refusal, match="cannot be read as"):
        read(path)
    if library == "openpyxl":
        openpyxl.Workbook().save(path)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(Refusal, match=r"pip install 'ybus\[all\]'"):
        read(path)


def test_files_that_expand_past_the_limit_are_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(2**25 + 1))
    save(tmp_path, gzip.compress(b"\n" * 2**20) * 1000, "a.csv.gz")
    pd.DataFrame({"time": np.zeros(5_000_000, np.int8)}).to_parquet(tmp_path / "a.parquet")
    for path in tmp_path.iterdir():
        with pytest.raises(Refusal, match="expands to more than 32 MiB and more than 200 times"):
            read(path)


def record(folder, bus, kind="FLOAT32", combined=False, rate=25, sync_lost=(), name=None):
    """Secondary values in kV and A with an offset, in local time, with a STAT word as status channels."""
    table = columns(bus)
    values = np.column_stack(list(table.values()))
    gains = abs(values).max(axis=0) / (3e4 if kind == "BINARY" else 2e9 if kind == "BINARY32" else 9e4)
    stored = (values - 1) / gains
    lines = [f"{bus},relay,2013", "28,12A,16D"]
    for k, (heading, gain) in enumerate(zip(table, gains, strict=True)):
        unit, scale = ("deg", 1) if "Ang" in heading else ("kV", 1e-3 / 35) if heading[0] == "V" else ("A", 1 / 35)
        field = heading[1] + heading[3].lower()
        lines.append(f"{k + 1},{name or heading[:2]},{field},,{unit},{gain * scale},{scale},0,-99999,99999,4200,120,S")
    lines += [f"{bit + 1},{bus}_{'TRG1' if bit == 0 else 'BIT'},S{bit:X},,0" for bit in range(16)]
    start = f"{moment(T[0]).astimezone(timezone(timedelta(hours=-5.5))):%d/%m/%Y,%H:%M:%S.%f}"
    lines += ["60", str(int(rate > 0)), f"{rate},{len(T)}", start, start, kind, "10", "-5h30,-5h30", "0,0"]
    data = b""
    for k, row in enumerate(stored):
        stat = 0x2000 * (k in sync_lost)
        if kind == "ASCII":
            data += (
                ",".join(map(str, [k + 1, 4000 * k, *row, *(stat >> bit & 1 for bit in range(16))])).encode() + b"\r\n"
            )
        else:
            numbers = (
                row.astype("<f4") if kind == "FLOAT32" else row.round().astype("<i2" if kind == "BINARY" else "<i4")
            )
            data += struct.pack("<II", k + 1, 4000 * k) + numbers.tobytes() + struct.pack("<H", stat)
    configuration = "".join(f"{line}\r\n" for line in lines).encode()
    stem = f"260325,140000,{BUSES.index(bus)}"
    if combined:
        sections = b"--- file type: CFG ---\r\n%s--- file type: DAT %s: %d ---\r\n%s"
        return save(folder, sections % (configuration, kind.encode(), len(data), data), f"{stem}.cff")
    save(folder, data, f"{stem}.DAT")
    return save(folder, configuration, f"{stem}.CFG")


@pytest.mark.parametrize("kind", ["ASCII", "BINARY", "BINARY32", "FLOAT32"])
@pytest.mark.parametrize("options", [{}, {"combined": True}, {"rate": 0}, {"name": "Bay 1"}])
def test_a_comtrade_record_of_phasors_gives_primary_values_as_the_comtrade_library_reads_it(tmp_path, kind, options):
    path, _ = (record(tmp_path, bus, kind, **options) for bus in BUSES)
    t, v, i, _ = read(tmp_path)
    np.testing.assert_allclose(t, T, rtol=0, atol=1e-5)
    np.testing.assert_allclose([v, i], [V, I], rtol=1e-4 if kind == "BINARY" else 1e-6)
    theirs = comtrade.load(str(path), use_double_precision=True)
    np.testing.assert_allclose(t - t[0], theirs.time, atol=1e-5)
    np.testing.assert_allclose(abs(v[:, 0]), 35e3 * np.array(theirs.analog[0]))
    np.testing.assert_allclose(degrees(i[:, 2]), theirs.analog[11])


@pytest.mark.parametrize("kind", ["ASCII", "BINARY"])
def test_a_records_status_bits_are_heeded(tmp_path, kind):
    t = read(record(tmp_path, "sub", kind, sync_lost=[2]).with_suffix(".DAT"))[0]
    np.testing.assert_allclose(t, np.delete(T, 2), rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("edits", "message"),
    [
        ({b"25,8": b"1920,8"}, "record of waveforms, at 1920 samples a second"),
        ({b"25,8": b"240,8", b"deg": b"V", b"a,,": b",,", b"m,,": b",,"}, "record of waveforms"),
        ({b"deg": b"V", b"a,,": b",,", b"m,,": b",,"}, "no channel of angles"),
        ({b"12A": b"13A"}, "line 15: not a COMTRADE configuration"),
        ({b"FLOAT32": b"BINARY"}, "samples do not have 34 bytes|magnitude cannot|not between"),
    ],
)
def test_a_record_of_waveforms_or_a_damaged_one_is_refused_as_such(tmp_path, edits, message):
    path = record(tmp_path, "sub")
    for old, new in edits.items():
        path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(Refusal, match=message):
        read(path)


def stream_bytes(voltages=("VA", "VB", "VC"), currents=("IA", "IB", "IC"), stats=lambda k: None):
    stream = Stream(7, [Pmu(name, k, voltages, currents) for k, name in enumerate(("SUB", "PMU 2"))])
    rows = np.stack([np.hstack([V[:, :3], I[:, :3]]), np.hstack([V[:, 3:], I[:, 3:]])], axis=1)
    return stream.configuration_frame(0) + b"".join(stream.data_frame(T[k], rows[k], stats(k)) for k in range(len(T)))


@pytest.mark.parametrize("wrap", [bytes, gzip.compress, lambda wire: capture(ip(*tcp(0, wire)), form="pcapng")])
def test_a_capture_is_a_recording_whatever_its_file_is_called(tmp_path, wrap):
    path = save(tmp_path, wrap(stream_bytes()), "monday")
    assert_is_the_recording(read(path, renames=["PMU 2=Mühle"]))
    with pytest.raises(Refusal, match='monday, frame 0: the feeder has no bus "PMU 2"'):
        read(path)


def test_a_captures_flags_are_heeded_unless_accepted(tmp_path):
    path = save(tmp_path, stream_bytes(stats=lambda k: [0, 0x0200 * (k == 3)]), "a.bin")
    _, v, _, notes = read(path, renames=["#1=Mühle"])
    assert np.argwhere(np.isnan(v)).tolist() == [[3, 3], [3, 4], [3, 5]]
    assert "frame 3 (data modified or interpolated)" in notes
    assert_is_the_recording(read(path, renames=["#1=Mühle"], accept="modified"))


def test_a_captures_channels_can_be_named_but_not_against_their_type(tmp_path):
    path = save(tmp_path, stream_bytes(("PHS 1", "PHS 2", "PHS 3"), ("Bay A", "Bay B", "Bay C")), "a.bin")
    assert '"SUB PHS 1", "SUB PHS 2"' in read(path, renames=["#1=Mühle"])[3]
    assert_is_the_recording(read(path, renames=["#1=Mühle", "* PHS *=* V*"]))
    with pytest.raises(Refusal, match='"PHS 1" is a voltage by the stream'):
        read(path, renames=["#1=Mühle", "* PHS *=* I*"])


def test_beside_csv_files_a_folders_other_files_are_named_and_not_read(tmp_path):
    save(tmp_path, long_rows())
    openpyxl.Workbook().save(tmp_path / "summary.xlsx")
    assert "summary.xlsx: not read" in read(tmp_path)[3]
