"""Which files to read, and what kind each is."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from ybus.c37118.capture import is_capture
from ybus.recordings.captures import CaptureSource
from ybus.recordings.comtrade import ComtradeSource, sibling
from ybus.recordings.notes import Notes
from ybus.recordings.options import ReadOptions
from ybus.recordings.parquet import ParquetSource
from ybus.recordings.sources import TableSource, TextSource
from ybus.recordings.workbooks import open_sheets
from ybus.refusal import Refusal
from ybus.textfiles.compression import read_head

MAX_FILES = 2**16
_TEXT = (".csv", ".tsv")
_CAPTURES = (".pcap", ".pcapng", ".bin")
_COMTRADE = (".cfg", ".cff")
_OTHERS = (".xlsx", ".xlsm", ".parquet", *_COMTRADE, *_CAPTURES)


def list_files(paths: Sequence[Path], notes: Notes) -> list[Path]:
    """The paths, with each folder replaced by the recordings in it, and a COMTRADE record's data by its .cfg."""
    files = [file for path in paths for file in (_inside(path, notes) if path.is_dir() else [path])]
    if len(files) > MAX_FILES:
        raise Refusal(f"there are {len(files):,} files, but at most {MAX_FILES:,} can be read at once")
    return list(dict.fromkeys((_is_named(file, (".dat",)) and sibling(file, ".cfg")) or file for file in files))


def size_to_read(path: Path) -> int:
    """In bytes on disk, or 0 for a pipe."""
    data = (_is_named(path, (".cfg",)) and sibling(path, ".dat")) or path
    return data.stat().st_size if data.is_file() else 0


def open_sources(path: Path, options: ReadOptions, expected: Sequence[str]) -> Iterator[TableSource | CaptureSource]:
    """The file's tables, or its frames. `expected` are names that it may hold."""
    head = read_head(path)
    if head.startswith(b"PK\x03\x04"):
        yield from open_sheets(path)
    elif head.startswith(b"PAR1"):
        yield ParquetSource(path)
    elif _is_named(path, _COMTRADE):
        yield ComtradeSource(path, options, expected)
    elif is_capture(head) or _is_named(path, _CAPTURES):
        yield CaptureSource(path)
    else:
        yield TextSource(path, options.encoding, expected)


def _inside(folder: Path, notes: Notes) -> list[Path]:
    """Beside text files, a workbook is more often a copy or a summary of them than another meter's."""
    try:
        files = sorted(file for file in folder.iterdir() if not file.name.startswith((".", "~$")))
    except OSError as error:
        raise Refusal(f"cannot read {folder}: {error.strerror}") from None
    texts, others = ([file for file in files if _is_named(file, suffixes)] for suffixes in (_TEXT, _OTHERS))
    if not texts and not others:
        raise Refusal(f"{folder} is a folder with no file in it that ends in {', '.join(_TEXT + _OTHERS)}")
    for other in others if texts else ():
        notes.add("not read, since its folder has CSV files; name it too, to read it", str(other))
    return texts or others


def _is_named(path: Path, suffixes: tuple[str, ...]) -> bool:
    return path.name.lower().removesuffix(".gz").endswith(suffixes)
