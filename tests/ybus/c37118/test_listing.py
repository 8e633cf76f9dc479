import gzip
import io
import subprocess
import sys

import numpy as np
import pytest

from simulator.c37118 import Pmu, Stream
from tests.shared import shared_path
from ybus.c37118.listing import list_capture
from ybus.refusal import Refusal


def listed(path):
    out = io.StringIO()
    warnings = list_capture(path, out, 3)
    return out.getvalue().splitlines(), warnings


@pytest.mark.parametrize(
    ("name", "frames"),
    [("one-pmu-rectangular", 252), ("one-pmu-polar", 356), ("four-pmus", 1342), ("integer-phasors", 1)],
)
def test_real_captures_decode_as_wireshark_decodes_them(name, frames):
    expected = gzip.decompress(shared_path(f"data/c37118/{name}.csv.gz").read_bytes()).decode().splitlines()
    lines, warnings = listed(shared_path(f"data/c37118/{name}.bin"))
    assert lines[: len(expected)] == expected
    assert lines[-1].startswith(f"{frames - 1},")
    assert not warnings


def test_the_command_lists_names_as_text_and_reports_what_is_wrong(tmp_path):
    stream = Stream(7, [Pmu("=1+1\x1b", 1, ["V,A"], ["IA"])])
    frame = stream.data_frame(10.5, [[2j, np.nan]], [0x2000])
    capture = tmp_path / "capture.bin"
    capture.write_bytes(frame + stream.configuration_frame(0) + frame + frame[:9])
    run = subprocess.run([sys.executable, "-m", "ybus", "decode", capture], capture_output=True, text=True, check=True)
    assert run.stdout.splitlines()[1:] == ['0,10,500000,\'=1+1\\x1b,"V,A",2.000,90.000', "0,10,500000,'=1+1\\x1b,IA,,"]
    for warning in ("1 data frames with no CFG-2", "9 bytes outside any frame", "clock not synchronised"):
        assert warning in run.stderr


@pytest.mark.parametrize(("content", "message"), [(b"time,v\n", "no C37.118 data"), (b"\xd4\xc3\xb2\xa1", "cut short")])
def test_other_files_are_refused(tmp_path, content, message):
    (tmp_path / "other").write_bytes(content)
    with pytest.raises(Refusal, match=message):
        listed(tmp_path / "other")
