"""What an import leaves out, gathered by its effect."""

from collections import defaultdict

_NAMED = 8


class Notes:
    def __init__(self) -> None:
        self._subjects: dict[str, dict[str, None]] = defaultdict(dict)

    def add(self, subject: str, effect: str) -> None:
        self._subjects[effect][subject] = None

    def sentences(self) -> list[str]:
        return [f"{_listed(list(subjects))}: {effect}" for effect, subjects in self._subjects.items()]


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more
