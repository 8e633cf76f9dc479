"""Parquet files, through pyarrow, a batch of rows at a time."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ybus.recordings.extras import library
from ybus.recordings.sources import TableSource
from ybus.refusal import Refusal
from ybus.textfiles.compression import check_expansion
from ybus.textfiles.tables import Row

_CELLS_AT_ONCE = 2**16
_PAGE_BUFFER_BYTES = 2**16
_BYTES_OF_A_TIME = 8
_PANDAS_INDEX = "__index_level_0__"


class ParquetSource(TableSource):
    """Its names count as row 0."""

    unit = "row"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._arrow = library("pyarrow", path, "a Parquet file")
        self.rows = self._rows(path, library("pyarrow.parquet", path, "a Parquet file"))

    def _rows(self, path: Path, parquet: Any) -> Iterator[Row]:
        size, count = path.stat().st_size, 0
        try:
            with (
                path.open("rb") as raw,
                parquet.ParquetFile(raw, buffer_size=_PAGE_BUFFER_BYTES, pre_buffer=False) as file,
            ):
                groups = [file.metadata.row_group(k) for k in range(file.num_row_groups)]
                total = sum(group.num_rows for group in groups)
                # A run of equal values takes no room even before compression.
                check_expansion(path, size, max(sum(g.total_byte_size for g in groups), _BYTES_OF_A_TIME * total))
                names = file.schema_arrow.names
                order = sorted(range(len(names)), key=lambda column: names[column] != _PANDAS_INDEX)
                yield 0, [names[column] for column in order] or [""]
                for batch in file.iter_batches(max(1, _CELLS_AT_ONCE // max(len(names), 1)), use_threads=False):
                    for cells in zip(*(self._texts(batch.column(column)) for column in order), strict=True):
                        count += 1
                        if any(cells):
                            yield count, list(cells)
                    self.position = size * count // max(total, 1)
        except (self._arrow.ArrowException, OSError, ValueError) as error:
            raise Refusal(f"{path} cannot be read as Parquet: {error}") from None

    def _texts(self, column: Any) -> list[str]:
        arrow, suffix = self._arrow, ""
        if arrow.types.is_timestamp(column.type) and column.type.tz:
            # Whatever its zone, it is stored in UTC.
            column, suffix = column.cast(arrow.timestamp(column.type.unit)), "Z"
        elif arrow.types.is_duration(column.type):
            return [str(value.total_seconds()) if value is not None else "" for value in column.to_pylist()]
        try:
            values = column.cast(arrow.string()).to_pylist()
        except (arrow.ArrowNotImplementedError, arrow.ArrowInvalid):
            values = column.to_pylist()
        return ["" if value is None else f"{value}{suffix}" for value in values]
