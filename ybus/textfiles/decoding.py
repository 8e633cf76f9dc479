"""From a file's bytes to its lines: gzip, byte-order marks, UTF-16 and UTF-32, Windows code pages, any line ends."""

import codecs
import io
import re
import unicodedata
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from pathlib import Path

from ybus.refusal import Refusal
from ybus.textfiles.compression import HEAD_BYTES, open_bytes

MAX_LINE_CHARACTERS = 2**22
MAX_DOCUMENT_CHARACTERS = 2**26

_MIXED_HEAD_BYTES = 64
# UTF-32 first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = (*(f"cp{number}" for number in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 949, 950, 850)), "gbk")
_NOT_TEXT = {
    b"PK\x03\x04": "an Excel workbook or a zip archive; save or unpack it as text",
    b"\xd0\xcf\x11\xe0": "an Excel 97 or encrypted workbook; save it as xlsx or CSV",
    b"PAR1": "a Parquet file; convert it to CSV",
    b"\x89HDF": "an HDF5 file; convert it to CSV",
    b"BZh9": "compressed with bzip2; unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz; unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip",
    b"\xaa\x31": "a C37.118 capture, and no text",
    b"\xaa\x32": "a C37.118 capture, and no text",
}
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
# Western words hold an accent or two. Other scripts come out of Windows-1252 as long runs, or as rare signs.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|[ƒ†‡ˆ‰˜\ufffd]")


class TextFile:
    """A file that is read line by line, in constant memory.

    Bytes that are not UTF-8 are read in the code page that makes one of the `expected` names appear. Failing that
    they are read as Windows-1252, and `guessed_line` tells where that first happened. In a `mixed` file, other
    bytes may follow the text.
    """

    def __init__(
        self, path: Path, encoding: str | None = None, expected: Collection[str] = (), *, mixed: bool = False
    ) -> None:
        self.path = path
        self.guessed_line: int | None = None
        self._encoding, self._mixed = encoding, mixed
        self._expected = [fold(name) for name in expected if not name.isascii()]
        self._is_unmarked = False
        self._code_page: str | None = None
        self._raw: io.BufferedReader | None = None
        self._finished_at = 0

    @property
    def position(self) -> int:
        """How many bytes of the file on disk have been read."""
        return self._raw.tell() if self._raw else self._finished_at

    def lines(self, longest: int = MAX_LINE_CHARACTERS) -> Iterator[str]:
        """The lines, each ending in a line feed except perhaps the last."""
        number = 0
        try:
            with ExitStack() as stack:
                text = self._open(stack)
                while line := text.readline(longest):
                    number += 1
                    if len(line) == longest:
                        raise self.refusal(number, f"the line is longer than {longest:,} characters")
                    yield line if line.isascii() else self._repair(line, number)
        except UnicodeError as error:
            raise Refusal(f"{self.path} is not valid {getattr(error, 'encoding', self._encoding)} text") from None

    def refusal(self, line: int, cause: str) -> Refusal:
        return Refusal(f"{self.path}, line {line}: {cause}")

    def is_garbled(self, text: str) -> bool:
        """Whether this text from the file was probably written in a code page other than the one it was read in."""
        return self.guessed_line is not None and _NOT_WESTERN.search(text) is not None

    def _open(self, stack: ExitStack) -> io.TextIOWrapper:
        raw, stream = stack.enter_context(open_bytes(self.path))
        if raw.seekable():
            self._raw = raw
            stack.callback(self._stop_tracking)
        encoding = self._detect(stream.peek(HEAD_BYTES)[: _MIXED_HEAD_BYTES if self._mixed else None])
        self._is_unmarked = encoding == "utf-8" and not self._encoding
        errors = "surrogateescape" if encoding.startswith("utf-8") and not self._encoding else "strict"
        errors = "surrogateescape" if self._mixed else errors
        try:
            text = io.TextIOWrapper(stream, encoding, errors)
        except LookupError:
            raise Refusal(f"{quoted(encoding)} is not an encoding; try one such as cp1251 or utf-16") from None
        stack.callback(text.detach)
        return text

    def _stop_tracking(self) -> None:
        self._finished_at, self._raw = self.position, None

    def _detect(self, head: bytes) -> str:
        for mark, encoding in _MARKS:
            if head.startswith(mark):
                return encoding
        for magic, kind in _NOT_TEXT.items():
            if head.startswith(magic):
                raise Refusal(f"{self.path} is {kind}")
        if self._encoding:
            return self._encoding
        # Digits and separators are ASCII, so unmarked UTF-16 has a zero in nearly every other byte.
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
            return "utf-16-be" if even > odd else "utf-16-le"
        if sum(head.count(control) for control in range(1, 8)) > len(head) / 100:
            raise Refusal(f"{self.path} is not a text file")
        return "utf-8"

    def _repair(self, line: str, number: int) -> str:
        # Files joined with `cat` keep a byte-order mark at the start of each part.
        line = line.removeprefix("\ufeff")
        if not self._is_unmarked:
            return self._guess_strays(line, number)
        original = line.encode("utf-8", "surrogateescape")
        if self._code_page is None and self._expected:
            # UTF-8 is only the first candidate, since a short Chinese name can be valid UTF-8 by chance.
            readings = ((page, fold(original.decode(page, "replace"))) for page in ("utf-8", *_CODE_PAGES))
            self._code_page = next((page for page, text in readings if any(n in text for n in self._expected)), None)
        if self._code_page is None or self._code_page == "utf-8":
            return self._guess_strays(line, number)
        return original.decode(self._code_page, "replace")

    def _guess_strays(self, line: str, number: int) -> str:
        if not _STRAY_BYTE.search(line):
            return line
        self.guessed_line = self.guessed_line or number
        return _STRAY_BYTE.sub(lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace"), line)


def read_text(path: Path, longest: int = MAX_DOCUMENT_CHARACTERS) -> str:
    """The whole of a small file. Text in a code page that cannot be told is refused, since names must be exact."""
    file = TextFile(path)
    lines: list[str] = []
    size = 0
    for line in file.lines(longest):
        lines.append(line)
        size += len(line)
        if size > longest:
            raise Refusal(f"{path} is longer than {longest:,} characters")
        if file.is_garbled(line):
            raise file.refusal(len(lines), "the encoding is neither Unicode nor Windows-1252; save the file as UTF-8")
    text = "".join(lines)
    if not text.strip():
        raise Refusal(f"{path} is empty")
    return text


def fold(name: str) -> str:
    """A name without what people do not count as a difference: case, width, spacing and how accents are stored."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def printable(text: str) -> str:
    """Users' text with its control and invisible characters escaped, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def quoted(text: str) -> str:
    """Users' text as a message shows it."""
    return f'"{printable(text if len(text) <= 80 else text[:79] + "…")}"'
