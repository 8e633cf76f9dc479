"""Files that commands write."""

import sys
import tempfile
from pathlib import Path

from ybus.refusal import Refusal
from ybus.textfiles.decoding import printable


def write_whole(path: Path, content: bytes) -> None:
    """An earlier file is replaced only by a whole new one."""
    try:
        if path.exists() and not path.is_file():
            path.write_bytes(content)
            return
        with tempfile.TemporaryDirectory(dir=path.resolve().parent, prefix=".ybus-") as scratch:
            (draft := Path(scratch) / "draft").write_bytes(content)
            draft.replace(path.resolve())
    except OSError as error:
        raise Refusal(f"cannot write {path}: {error.strerror}") from None
    print(f"wrote {printable(str(path))}", file=sys.stderr)
