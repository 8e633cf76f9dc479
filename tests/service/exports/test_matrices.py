import csv
import io

import numpy as np
import pytest
from scipy.io import mmread

from service.exports import export_admittance
from tests.service.exports.networks import AWKWARD_NAMES, published


def content(format, **options):
    y, _, admittance, _ = published(**options)
    return y, export_admittance(format, "north", admittance).content


def test_csv_holds_every_digit_per_unit_and_in_siemens():
    y, text = content("csv", units="si", base_mva=4, base_kv=20)
    rows = list(csv.DictReader(io.StringIO(text.decode())))
    found = np.zeros_like(y)
    for row in rows:
        found["abcde".index(row["row"]), "abcde".index(row["column"])] = complex(float(row["g"]), float(row["b"]))
    assert np.array_equal(found, y)
    assert float(rows[0]["g_siemens"]) == pytest.approx(y[0, 0].real / 100)


@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_name_is_a_formula_whatever_the_spreadsheet_splits_at(delimiter):
    names = [*AWKWARD_NAMES, "+x", "-x", "@x", " =x", "\t=x", "a\n=x"]
    text = content("csv", names=names)[1]
    assert text.startswith(b"\xef\xbb\xbf")
    rows = list(csv.reader(io.StringIO(text.decode("utf-8-sig"), newline=""), delimiter=delimiter))
    cells = [cell for row in rows for cell in (row[:2] if delimiter == "," else row)]
    assert len(cells) > len(names)
    assert [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))] == []


def test_npz_loads_without_pickle():
    y, packed = content("npz", names=AWKWARD_NAMES)
    arrays = np.load(io.BytesIO(packed), allow_pickle=False)
    assert np.array_equal(arrays["y"], y)
    assert (arrays["nodes"].tolist(), arrays["samples"]) == (AWKWARD_NAMES, 100)


def test_scipy_reads_matrix_market():
    y, text = content("mtx", names=AWKWARD_NAMES)
    assert np.array_equal(mmread(io.BytesIO(text)).toarray(), y)
