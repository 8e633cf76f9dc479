"""Where readings come from, as messages name it, and text files as one such source."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path

from ybus.refusal import Refusal
from ybus.textfiles.decoding import TextFile
from ybus.textfiles.tables import Row, Table

_SUFFIXES = re.compile(r"(\.(csv|tsv|txt|dat|xls[xm]|parquet|pq|cfg|cff))?(\.gz)?$", re.IGNORECASE)


class Source:
    """A file, or a sheet of one. Its lines are counted in `unit`s.

    Columns that name no meter are those of the first of its `names` that is one. `position` is the number of bytes
    on disk that have been read, and `remarks` are what was assumed about it.
    """

    unit = "line"

    def __init__(self, path: Path, label: str | None = None) -> None:
        self.label = label or str(path)
        self.names = [_SUFFIXES.sub("", path.name, count=1)]
        self.position = 0
        self.remarks: list[str] = []

    def at(self, line: int) -> str:
        return f"{self.label}, {self.unit} {line}"

    def refusal(self, line: int, cause: str) -> Refusal:
        return Refusal(f"{self.at(line)}: {cause}")

    def is_garbled(self, text: str) -> bool:
        return False


class TableSource(Source):
    """Rows of text."""

    rows: Iterator[Row]
    delimiter = ","


class TextSource(TableSource):
    def __init__(self, path: Path, encoding: str | None, expected: Collection[str]) -> None:
        super().__init__(path)
        self._file = TextFile(path, encoding, expected)
        table = Table(self._file)
        self.delimiter, self.rows = table.delimiter, self._followed(table.rows)

    def is_garbled(self, text: str) -> bool:
        return self._file.is_garbled(text)

    def _followed(self, rows: Iterator[Row]) -> Iterator[Row]:
        for count, row in enumerate(rows):
            if count % 64 == 0:
                self.position = self._file.position
            yield row
        self.position = self._file.position
        if self._file.guessed_line:
            self.remarks.append("the text is not Unicode, so it is read as Windows-1252; --encoding says otherwise")
