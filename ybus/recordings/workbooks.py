"""Excel workbooks, through openpyxl. Each sheet is a table, and no formula or macro is run."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import datetime, time
from pathlib import Path
from typing import Any, BinaryIO

from ybus.recordings.extras import library
from ybus.recordings.sources import TableSource
from ybus.refusal import Refusal
from ybus.textfiles.compression import check_expansion
from ybus.textfiles.tables import Row

_MOST_ROWS = 2**20


def open_sheets(path: Path) -> Iterator[TableSource]:
    with _blaming(path), zipfile.ZipFile(path) as archive:
        if not any(name.startswith("xl/") for name in archive.namelist()):
            raise Refusal(f"{path} is a zip archive, and no xlsx workbook; unpack it, or save it as xlsx or CSV")
        # zipfile never unpacks more than these stated sizes.
        check_expansion(path, path.stat().st_size, sum(member.file_size for member in archive.infolist()))
    openpyxl = library("openpyxl", path, "an Excel workbook")
    with path.open("rb") as file:
        with _blaming(path):
            workbook = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        with closing(workbook):
            if not workbook.worksheets:
                raise Refusal(f"{path} has no sheet of cells")
            for sheet in workbook.worksheets:
                yield _Sheet(path, file, sheet, alone=len(workbook.worksheets) == 1)


class _Sheet(TableSource):
    unit = "row"

    def __init__(self, path: Path, file: BinaryIO, sheet: Any, *, alone: bool) -> None:
        super().__init__(path, None if alone else f"{path} [{sheet.title}]")
        self.names.insert(len(self.names) if alone else 0, sheet.title)
        self.rows = self._rows(path, file, sheet)

    def _rows(self, path: Path, file: BinaryIO, sheet: Any) -> Iterator[Row]:
        # Some programs state a sheet's extent wrongly, and rows beyond it would be lost.
        sheet.reset_dimensions()
        rows, width = sheet.iter_rows(values_only=True), 0
        for number in range(1, _MOST_ROWS + 2):
            with _blaming(path):
                values = next(rows, None)
            if values is None:
                return
            cells = list(map(_text, values))
            width, self.position = max(width, len(cells)), file.tell()
            if any(map(str.strip, cells)):
                yield number, cells + [""] * (width - len(cells))
        raise Refusal(f"{self.label} has more rows than a sheet can hold")


def _text(value: object) -> str:
    if isinstance(value, datetime):
        # A date beside a column of times is stored as its midnight.
        return value.date().isoformat() if value.time() == time() else value.isoformat()
    return "" if value is None else str(value)


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Refusal:
        raise
    except Exception as error:  # openpyxl reports damage with whatever error its parser happens to meet.
        raise Refusal(f"{path} cannot be read as an xlsx workbook: {error}") from None
