"""Which files to read, and what kind each is."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from ybus.recordings.options import ReadOptions
from ybus.recordings.sources import Source, TextSource
from ybus.refusal import Refusal

MAX_FILES = 2**16
_SUFFIXES = (".csv", ".tsv")


def list_files(paths: Sequence[Path]) -> list[Path]:
    """The paths, with each folder replaced by the recordings in it."""
    files: list[Path] = []
    for path in paths:
        try:
            inside = sorted(path.iterdir()) if path.is_dir() else None
        except OSError as error:
            raise Refusal(f"cannot read {path}: {error.strerror}") from None
        if inside is None:
            files.append(path)
            continue
        names = {file: file.name.lower().removesuffix(".gz") for file in inside}
        found = [file for file, name in names.items() if name.endswith(_SUFFIXES) and not name.startswith((".", "~$"))]
        if not found:
            raise Refusal(f"{path} is a folder with no .csv or .tsv file in it")
        files += found
    if len(files) > MAX_FILES:
        raise Refusal(f"there are {len(files):,} files, but at most {MAX_FILES:,} can be read at once")
    return files


def open_sources(path: Path, options: ReadOptions, expected: Collection[str]) -> Iterator[Source]:
    """The file's tables. `expected` are names that it may hold."""
    yield TextSource(path, options.encoding, expected)
