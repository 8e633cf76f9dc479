"""The libraries of the extra `ybus[all]`."""

import importlib
from pathlib import Path
from typing import Any

from ybus.refusal import Refusal


def library(name: str, path: Path, kind: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise Refusal(f"{path} is {kind}, which needs {name.split('.')[0]}; run pip install 'ybus[all]'") from None
