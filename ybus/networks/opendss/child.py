"""Reading a master file in a child process, since it is a script, which may never end or may crash the engine."""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ybus.refusal import Refusal

TIME_LIMIT = 120.0
_REPLY = "reply.json"


@dataclass(frozen=True)
class ImportedFeeder:
    """A `definition` in SI that lacks only its meters, and `notes` on what it leaves out.

    The source's voltage and its positive-sequence resistance and reactance are per unit, for a simulation.
    """

    definition: dict[str, Any]
    notes: list[str]
    source_voltage: float
    source_r: float
    source_x: float


def is_master(path: Path) -> bool:
    return path.name.lower().removesuffix(".txt").endswith(".dss")


def read_master(path: Path, time_limit: float = TIME_LIMIT) -> ImportedFeeder:
    """The circuit as it stands at the end of the script, once its regulators and capacitors have settled."""
    if importlib.util.find_spec("opendssdirect") is None:
        raise Refusal(f"{path} is an OpenDSS script, which needs opendssdirect.py; run pip install 'ybus[all]'")
    # The child works in a folder of its own, where whatever the engine writes is thrown away.
    with tempfile.TemporaryDirectory(prefix="ybus-opendss-") as folder:
        command = [sys.executable, "-m", __package__, str(path.absolute())]
        modules = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
        environment = os.environ | {"PYTHONPATH": modules, "TMPDIR": folder}
        try:
            child = subprocess.run(
                command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, capture_output=True, timeout=time_limit
            )
        except subprocess.TimeoutExpired:
            raise Refusal(f"{path}: OpenDSS was stopped after {time_limit:g} s; --time-limit allows more") from None
        if child.returncode:
            last_words = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise Refusal(f"{path}: OpenDSS crashed with status {child.returncode}. {last_words}".strip())
        reply = json.loads((Path(folder) / _REPLY).read_bytes())
    if "refusal" in reply:
        raise Refusal(reply["refusal"])
    return ImportedFeeder(**reply)


def reply(document: dict[str, Any]) -> None:
    """In the child. Its output is no channel for this, since the engine prints there."""
    Path(_REPLY).write_text(json.dumps(document))
