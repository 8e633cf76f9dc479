"""Networks from pandapower's and MATPOWER's files. The files are read as data: nothing in them is run."""

from pathlib import Path

from ybus.networks.assembly import ImportedNetwork, assemble
from ybus.networks.draft import NetworkFileError
from ybus.networks.matpower import read_matpower
from ybus.networks.pandapower import read_pandapower
from ybus.refusal import Refusal
from ybus.textfiles.decoding import printable

__all__ = ["ImportedNetwork", "read_network"]

_READERS = {".json": read_pandapower, ".m": read_matpower, ".mat": read_matpower}


def read_network(path: Path, slack: str | None = None) -> ImportedNetwork:
    """The part of the file's network that `slack` feeds; by default, that which its first source feeds."""
    name = Path(path.name.lower().removesuffix(".gz").removesuffix(".txt"))
    if name.suffix in (".p", ".pkl", ".pickle"):
        raise Refusal(f"{path}: loading a pickle could run code in it; save the network with pandapower.to_json")
    if name.suffix not in _READERS:
        raise Refusal(f"{path}: expected pandapower's .json (from pandapower.to_json), or MATPOWER's .m or .mat")
    try:
        return assemble(_READERS[name.suffix](path), name.stem, slack)
    except NetworkFileError as error:
        raise Refusal(printable(f"{path}: {error}")) from None
    except ArithmeticError:
        raise Refusal(f"{path}: some of its values are too large or too small to compute with") from None
