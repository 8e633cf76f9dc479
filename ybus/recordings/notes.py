"""Notes on how a set of files was read."""

from collections import Counter

from ybus.textfiles.decoding import printable


class Notes:
    """What was assumed or left out. A remark that holds for several files is made once."""

    def __init__(self) -> None:
        self._files: dict[str, dict[str, None]] = {}
        self._counts: Counter[str] = Counter()
        self._first: dict[str, str] = {}

    def add(self, remark: str, file: str | None = None) -> None:
        self._files.setdefault(remark, {}).update({file: None} if file else {})

    def count(self, what: str, count: int, place: str) -> None:
        self._counts[what] += count
        self._first.setdefault(what, place)

    def lines(self) -> list[str]:
        lines = [f"{what}: {count:,}, first at {self._first[what]}" for what, count in self._counts.items()]
        for remark, files in self._files.items():
            others = f" and {len(files) - 1} more" if len(files) > 1 else ""
            lines.append(f"{next(iter(files))}{others}: {remark}" if files else remark)
        return [printable(line) for line in lines]
