"""Running a master file, one command at a time.

The engine gets only the commands that build or solve a circuit, each spelt out anew from what was parsed here. It never
learns where the user's files are: it reads copies in a folder of its own, which is also where it would write.
"""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import opendssdirect
from opendssdirect import DSSException

from ybus.networks.opendss import paths
from ybus.networks.opendss.notes import Notes
from ybus.networks.opendss.syntax import Parameter, all_named, commands, in_full, parameters
from ybus.refusal import Refusal
from ybus.textfiles.decoding import TextFile

_BUILDING = (
    "select open close clear clearall reset init buildy makebuslist reprocessbuses calcvoltagebases "
    "setkvbase setloadandgenkv allocateloads reconductor remove reduce makeposseq setbusxy interpolate rotate sample "
    "updatestorage _initsnap _solvenocontrol _samplecontrols _docontrolactions _solvedirect _solvepflow"
)
_WRITING_OPTIONS = (
    "editor tracecontrol demandinterval diverbose casename log recorder overloadreport voltexceptionreport showexport "
    "querylog registryupdate dssvisualizationtool showreports activeactor cpu actorprogress parallel concatenatereports"
)
_LIBRARIES = ("usermodel", "shaftmodel", "dynadll", "userdata", "shaftdata", "dynadata")
_FILES = ("file", "csvfile", "sngfile", "dblfile", "pqcsvfile")
_SAVING_CLASSES = ("loadshape", "tshape", "priceshape", "monitor", "energymeter")
_VARIABLE = re.compile(r"(?<![^\s,=|(\[])@[^\s,.^|)\]]+")
_REDEFINED, _CONTROLS_UNSETTLED = 266, 485

_REPORTS = "is skipped, since it only reports or writes files, which leaves the circuit as it is"


class _Fault(Exception):
    """In the command at hand."""


@contextmanager
def run_script(master: Path, notes: Notes) -> Iterator[Any]:
    """An engine that holds the circuit as the script leaves it."""
    with TemporaryDirectory(prefix="ybus-opendss-") as scratch:
        script = _Script(master.parent, Path(scratch), notes)
        script.run(master)
        if not script.engine.Basic.NumCircuits():
            raise Refusal(f'{master} makes no circuit; the master file is the one with "New Circuit"')
        yield script.engine


def cause_of(error: DSSException) -> str:
    return " ".join(str(error.args[1]).split())


def _new_engine() -> Any:
    engine = opendssdirect.NewContext()
    for allow in (engine.Basic.AllowChangeDir, engine.Basic.AllowDOScmd, engine.Basic.AllowEditor):
        allow(False)
    return engine


@cache
def _properties_of(kind: str) -> list[str]:
    """In their order. Only an instance tells them, and the engine may complain of one with no settings."""
    spare = _new_engine()
    spare.Text.Command("new circuit.spare")
    with suppress(DSSException):
        spare.Text.Command(f"new {kind}.spare")
    return [name.lower() for name in spare.Element.AllPropertyNames()]


class _Script:
    def __init__(self, folder: Path, scratch: Path, notes: Notes) -> None:
        self.engine = _new_engine()
        self.engine.Basic.DataPath(str(scratch))
        self._folder, self._scratch, self._notes = folder, scratch, notes
        executive = self.engine.Executive
        self._commands = [executive.Command(k + 1).lower() for k in range(executive.NumCommands())]
        self._options = [executive.Option(k + 1).lower() for k in range(executive.NumOptions())]
        self._classes = {kind.lower() for kind in self.engine.Basic.Classes()}
        self._variables: dict[str, Parameter] = {}
        self._copies: dict[Path, str] = {}
        self._running: list[Path] = []
        self._object = ""

    def run(self, path: Path) -> None:
        self._running.append(path.resolve())
        self._folder = path.parent
        for number, given in commands(_lines(path)):
            try:
                self._obey(given)
            except DSSException as error:
                raise Refusal(f"{path}, line {number}: {cause_of(error)}") from None
            except (_Fault, LookupError, OSError) as error:
                raise Refusal(f"{path}, line {number}: {error}") from None
        self._running.pop()

    def _obey(self, given: list[Parameter]) -> None:
        first, *rest = (self._expanded(parameter) for parameter in given)
        if first.name:
            # Class.name.property=value, where the class and the name may be left out.
            owner, _, name = self._expanded(Parameter("", first.name)).value.rpartition(".")
            self._edit("edit" if owner else "more", owner, [replace(first, name=name), *rest])
            return
        match command := in_full(first.value, self._commands):
            case None:
                raise _Fault(f'OpenDSS has no command "{first.value}"')
            case "more" | "m" | "~":
                self._edit("more", "", rest)
            case "new" | "edit" | "batchedit":
                self._edit(command, _sole_argument(command, rest), rest[1:])
            case "redirect" | "compile":
                self._include(_sole_argument(command, rest), stay=command == "compile")
            case "buscoords" | "latlongcoords":
                self._send(command, self._copy(_sole_argument(command, rest), as_text=True))
            case "set" | "solve":
                self._set(command, rest)
            case "cd":
                self._change_folder(_sole_argument(command, rest))
            case "var":
                self._variables |= {parameter.name.lower(): parameter for parameter in rest}
            case "doscmd" | "fileedit":
                self._notes.add(command, "is skipped, since it runs a program; what that would change is missing")
            case "enable" | "disable":
                self._require(_sole_argument(command, rest))
                self._send(command, *rest)
            case _ if command in _BUILDING.split():
                self._send(command, *rest)
            case _:
                self._notes.add(command, _REPORTS)

    def _send(self, *words: object) -> None:
        self.engine.Text.Command(" ".join(map(str, words)))

    def _expanded(self, parameter: Parameter) -> Parameter:
        if "@" not in parameter.value:
            return parameter
        if whole := self._variables.get(parameter.value.lower()):
            return replace(whole, name=parameter.name)
        value = _VARIABLE.sub(
            lambda name: self._variables.get(name[0].lower(), Parameter("", name[0])).value, parameter.value
        )
        if parameters(str(expanded := replace(parameter, value=value))) != [expanded]:
            raise _Fault(f'"{parameter.value}" becomes "{value}", which is not one value')
        return expanded

    def _edit(self, command: str, target: str, given: list[Parameter]) -> None:
        active = self.engine.ActiveClass.ActiveClassName().lower() if "." not in target else ""
        kind, name = target.split(".", 1) if "." in target else (active, target)
        kind = kind.lower()
        if kind == "circuit" and command != "new":
            return
        names = self._property_names("vsource" if kind == "circuit" else kind)
        self._object = f"{kind}.{name.lower()}" if name else self._object
        try:
            named = list(all_named(given, names))
        except LookupError as error:
            raise _Fault(f'{self._object} has no property "{error.args[0]}"') from None
        kept = [self._with_copies(parameter) for parameter in named if self._allowed(kind, parameter)]
        subject = [_quoted(f"{kind}.{name}")] if name else []
        if command == "edit":
            self._require(f"{kind}.{name}")
        try:
            self._send(command, *subject, *kept)
        except DSSException as error:
            if error.args[0] != _REDEFINED:
                raise
            self._notes.add(self._object, "is defined twice, and the second definition edits the first")
            self._send("edit", *subject, *kept)

    def _require(self, element: str) -> None:
        """OpenDSS passes over an edit of what does not exist, so a misspelt name would go unnoticed."""
        if not element.endswith(".*") and not element.lower().startswith("circuit."):
            self._send("select", _quoted(element))

    def _property_names(self, kind: str) -> list[str]:
        if kind not in self._classes:
            raise _Fault(f'OpenDSS has no class of element "{kind}"' if kind else "no element has been named yet")
        return _properties_of(kind)

    def _allowed(self, kind: str, parameter: Parameter) -> bool:
        if parameter.name in _LIBRARIES:
            self._notes.add(self._object, "its own model is a program, and is not loaded; the built-in one stands in")
            return False
        saves = kind in _SAVING_CLASSES and parameter.name == "action" and not parameter.value.lower().startswith("n")
        if saves or parameter.name == "debugtrace":
            self._notes.add(f"{kind}'s {parameter.name}", _REPORTS)
            return False
        return True

    def _with_copies(self, parameter: Parameter) -> Parameter:
        """A file is named by a property of its own, or in place of an array, as in mult=(file=day.csv)."""
        if parameter.name in _FILES:
            return Parameter(parameter.name, self._copy(parameter.value))
        if (
            "=" in parameter.value
            and (inner := parameters(parameter.value))
            and (how := in_full(inner[0].name, _FILES))
        ):
            words = Parameter(how, self._copy(inner[0].value)), *inner[1:]
            return replace(parameter, value=" ".join(map(str, words)))
        return parameter

    def _set(self, command: str, given: list[Parameter]) -> None:
        try:
            options = list(all_named(given, self._options))
        except LookupError as error:
            raise _Fault(f'OpenDSS has no option "{error.args[0]}"') from None
        kept = []
        for option in options:
            if option.name == "datapath":
                self._change_folder(option.value)
            elif option.name in _WRITING_OPTIONS.split():
                self._notes.add(f"set {option.name}", _REPORTS)
            elif option.name == "mode" and not option.value.lower().startswith("s"):
                self._notes.add(f"mode={option.value.lower()}", "is skipped, so the states are those of a snapshot")
            else:
                kept.append(self._with_copies(option))
        try:
            self._send(command, *kept)
        except DSSException as error:
            # They get more iterations when the script has ended.
            if error.args[0] != _CONTROLS_UNSETTLED:
                raise

    def _include(self, name: str, *, stay: bool) -> None:
        path, folder = self._find(name, ".dss"), self._folder
        if path.resolve() in self._running:
            raise _Fault(f"{path.name} includes itself")
        self.run(path)
        self._folder = path.parent if stay else folder

    def _change_folder(self, name: str) -> None:
        folder = paths.find(name, self._folder) or paths.find_moved(name, self._folder)
        if folder and folder.is_dir():
            self._folder = folder
        else:
            self._notes.add(name, "is no folder here, so files are sought beside the script that names it")

    def _find(self, name: str, suffix: str = "") -> Path:
        for spelling in dict.fromkeys((name, name + suffix)):
            if (path := paths.find(spelling, self._folder)) and path.is_file():
                return path
        if (path := paths.find_moved(name, self._folder)) and path.is_file():
            self._notes.add(name, f"is not on this machine, so its namesake in {path.parent} is read")
            return path
        raise _Fault(f'there is no file "{name}" in {self._folder}')

    def _copy(self, name: str, *, as_text: bool = False) -> str:
        path = self._find(name)
        if path not in self._copies:
            copy = self._scratch / f"input-{len(self._copies)}"
            if as_text:
                copy.write_text("\n".join(_lines(path)), encoding="utf-8")
            else:
                shutil.copyfile(path, copy)
            self._copies[path] = copy.name
        return self._copies[path]


def _quoted(name: str) -> Parameter:
    if '"' in name and "'" in name:
        raise _Fault(f"the name {name} has both kinds of quotation mark")
    return Parameter("", name, "'" if '"' in name else '"')


def _sole_argument(command: str, given: list[Parameter]) -> str:
    if not given or not given[0].value:
        raise _Fault(f'"{command}" names nothing')
    return given[0].value


def _lines(path: Path) -> list[str]:
    return [line.rstrip("\r\n") for line in TextFile(path).lines()]
