"""Finding the files that a script names, as Windows would."""

from pathlib import Path, PureWindowsPath


def find(name: str, folder: Path) -> Path | None:
    """Backslashes separate folders, and letter case counts only where it tells two files apart."""
    path = Path(name.strip().replace("\\", "/"))
    found = Path(path.anchor) if path.anchor else folder
    for part in path.parts[bool(path.anchor) :]:
        if not (found / part).exists():
            alike = [entry.name for entry in _entries(found) if entry.name.casefold() == part.casefold()]
            if len(alike) > 1:
                raise LookupError(f'"{name}" could be {" or ".join(sorted(alike))} in {found}')
            if not alike:
                return None
            part = alike[0]
        found /= part
    return found


def find_moved(name: str, folder: Path) -> Path | None:
    """A full path from another machine, by the longest tail of it that is in `folder`."""
    path = PureWindowsPath(name.strip())
    tails = ("/".join(path.parts[start:]) for start in range(1, len(path.parts))) if path.anchor else ()
    return next(filter(None, (find(tail, folder) for tail in tails)), None)


def _entries(folder: Path) -> list[Path]:
    return list(folder.iterdir()) if folder.is_dir() else []
