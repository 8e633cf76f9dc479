"""A file's bytes, unpacked if they are gzipped, and the limit on what any compressed file may expand to."""

import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ybus.refusal import Refusal

HEAD_BYTES = 2**16
# Measurements hardly ever pack to less than a twentieth.
MAX_EXPANSION = 200
ALWAYS_ALLOWED_BYTES = 2**25
_GZIP = b"\x1f\x8b"


def check_expansion(path: Path, packed: int, unpacked: int) -> None:
    if unpacked > max(ALWAYS_ALLOWED_BYTES, MAX_EXPANSION * packed):
        raise Refusal(
            f"{path} expands to more than {ALWAYS_ALLOWED_BYTES // 2**20} MiB and more than {MAX_EXPANSION} times its "
            "size, which is the limit for a compressed file; if it is genuine, unpack it first"
        )


@contextmanager
def open_bytes(path: Path) -> Iterator[tuple[io.BufferedReader, io.BufferedReader]]:
    """The file as it is on disk, and its content, which differs if it is compressed."""
    with _opened(path) as raw:
        if not raw.peek(2).startswith(_GZIP):
            yield raw, raw
            return
        if raw.seekable():
            # Unpacking is so much faster than parsing that a trial finds a bomb at once.
            trial = io.BufferedReader(_Unpacking(path, raw))
            for _ in range(2 * ALWAYS_ALLOWED_BYTES // HEAD_BYTES):
                trial.read(HEAD_BYTES)
            raw.seek(0)
        yield raw, io.BufferedReader(_Unpacking(path, raw), HEAD_BYTES)


def read_head(path: Path) -> bytes:
    """The beginning of a file's content, or nothing for a pipe, which can be read only once."""
    if not path.is_file():
        return b""
    with _opened(path) as raw:
        return (gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(_GZIP) else raw).read(2 * HEAD_BYTES)


@contextmanager
def _opened(path: Path) -> Iterator[io.BufferedReader]:
    try:
        with path.open("rb", buffering=HEAD_BYTES) as raw:
            assert isinstance(raw, io.BufferedReader)
            yield raw
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise Refusal(f"{path}: the gzip data is damaged or cut short") from None
    except OSError as error:
        raise Refusal(f"cannot read {path}: {error.strerror or error}") from None


class _Counting(io.RawIOBase):
    def __init__(self, raw: io.BufferedReader) -> None:
        self.count = 0
        self._raw = raw

    def readinto(self, buffer: Any) -> int:
        size = self._raw.readinto(buffer)
        self.count += size
        return size


class _Unpacking(io.RawIOBase):
    def __init__(self, path: Path, raw: io.BufferedReader) -> None:
        self._path, self._packed, self._count = path, _Counting(raw), 0
        self._gzip = gzip.GzipFile(fileobj=self._packed, mode="rb")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        size = self._gzip.readinto(buffer)
        self._count += size
        check_expansion(self._path, self._packed.count, self._count)
        return size
