"""Running a master file."""

from pathlib import Path
from typing import Any

import opendssdirect

from ybus.networks.opendss.notes import Notes
from ybus.refusal import Refusal


def run_script(master: Path, notes: Notes) -> Any:
    engine: Any = opendssdirect.NewContext()
    engine.Basic.AllowChangeDir(False)
    engine.Basic.AllowDOScmd(False)
    engine.Basic.AllowEditor(False)
    try:
        engine.Text.Command(f'redirect "{master}"')
    except opendssdirect.DSSException as error:
        raise Refusal(f"{master}: {error.args[1]}") from None
    return engine
