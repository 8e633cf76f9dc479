"""A program written against the first release keeps working: all it could name is there, and takes the same calls."""

import json
import pkgutil
import re
from pathlib import Path

import pytest

from tests.compatibility import interface
from tests.service.driving import Feeder

RELEASE = json.loads((Path(__file__).with_name("release-1") / "interface.json").read_text())


def breaks(then, now, compare):
    return [
        f"{name}: {fault}"
        for name, old in then.items()
        for fault in (compare(name, old, now[name]) if name in now else ["is gone"])
    ]


def call_breaks(_, old, new):
    if old is None or new is None:
        return ["was a value or a function, and is now the other"] * (old != new)
    faults, by_name = [], {each["name"]: each for each in new}
    for position, was in enumerate(old):
        now = by_name.get(was["name"])
        if now is None:
            faults.append(f"no longer takes {was['name']}")
        elif was["kind"] == "POSITIONAL_OR_KEYWORD" and (now["kind"], new.index(now)) != (was["kind"], position):
            faults.append(f"{was['name']} has moved")
        elif "default" in was and now.get("default") != was["default"]:
            faults.append(f"the default of {was['name']} was {was['default']}")
    needed = {each["name"] for each in new if "default" not in each and not each["kind"].startswith("VAR")}
    return faults + [f"now needs {name}" for name in needed - {each["name"] for each in old}]


def input_breaks(old, new):
    """Of a field, parameter or flag that a program gives."""
    faults = ["is now required"] * (new.get("required", False) > old.get("required", False))
    for key in ("types", "values"):
        if key in new and (lost := set(old.get(key, ["anything"])) - set(new[key])):
            faults.append(f"no longer takes {lost}")
    for key in (key for key in interface.BOUNDS if key in new):
        if key not in old or (new[key] > old[key] if "min" in key.lower() else new[key] < old[key]):
            faults.append(f"has a tighter {key}")
    # With no default on show, it is worked out from the other inputs.
    if "default" in old and new.get("default", old["default"]) != old["default"]:
        faults.append(f"its default was {old['default']}")
    return faults


def field_breaks(name, old, new):
    if " takes " in name:
        return input_breaks(old, new)
    faults = ["may now be absent"] * (old.get("required", False) > new.get("required", False))
    if "types" in old and (strange := set(new.get("types", ["anything"])) - set(old["types"])):
        faults.append(f"may now be {strange}")
    if "values" in new and (lost := set(old.get("values", ())) - set(new["values"])):
        faults.append(f"is never {lost} now")
    return faults


def flag_breaks(_, old, new):
    faults = [f"has lost its {key}" for key in ("many", "variable") if key in old and old[key] != new.get(key)]
    return (
        faults
        + ["is no longer the same kind of flag"] * (old.get("switch") != new.get("switch"))
        + input_breaks(old, new)
    )


def newly_required(then, now, separator):
    """Inputs that must now be given within something that the release had."""
    added = (name for name in now.keys() - then.keys() if now[name].get("required") and " gives " not in name)
    return [name for name in added if name.rpartition(separator)[0].removesuffix(" takes ") in then]


def test_every_python_name_takes_the_same_calls():
    assert breaks(RELEASE["python"], interface.python(), call_breaks) == []


def test_every_route_takes_and_gives_the_same_fields():
    now = interface.http()
    assert breaks(RELEASE["http"], now, field_breaks) + newly_required(RELEASE["http"], now, ".") == []


def test_every_command_takes_the_same_flags():
    now = interface.commands()
    assert breaks(RELEASE["commands"], now, flag_breaks) + newly_required(RELEASE["commands"], now, " ") == []


def test_every_setting_keeps_its_default():
    assert RELEASE["settings"].items() - interface.settings().items() == set()


def test_every_documented_import_and_word_is_still_there():
    for name in RELEASE["documented"]["imports"]:
        pkgutil.resolve_name(name)
    assert set(RELEASE["documented"]["words"]) - interface.words() == set()


def test_every_documented_metric_is_still_served(shared_service):
    with Feeder(shared_service.http) as feeder:
        feeder.send(10)
        feeder.read("topology")
        served = re.findall(r"^# TYPE (\w+)", shared_service.http.get("/metrics").text, re.MULTILINE)
    assert set(RELEASE["documented"]["metrics"]) - set(served) == set()


@pytest.mark.parametrize(
    ("changed", "broken"),
    [
        (lambda a, b=1, d=2, *, c=None: 0, False),
        (lambda a=0, b=1, c=None: 0, False),
        (lambda a, d=2, b=1, *, c=None: 0, True),
        (lambda a, b=2, *, c=None: 0, True),
        (lambda a, b=1, *, c=None, d: 0, True),
        (lambda a, *, b=1, c=None: 0, True),
        (lambda a, b=1: 0, True),
    ],
)
def test_a_signature_may_only_grow(changed, broken):
    before = interface.parameters(lambda a, b=1, *, c=None: 0)
    assert bool(call_breaks("f", before, interface.parameters(changed))) == broken


@pytest.mark.parametrize(
    ("verb", "changes", "broken"),
    [
        ("takes", {"types": ["null", "number"], "maximum": 9}, False),
        ("takes", {"maximum": 4}, True),
        ("takes", {"required": True}, True),
        ("takes", {"types": ["integer"]}, True),
        ("gives", {"required": True}, False),
        ("gives", {"types": ["null", "number"]}, True),
    ],
)
def test_a_request_may_only_widen_and_a_reply_only_narrow(verb, changes, broken):
    before = {"types": ["number"], "maximum": 5}
    assert bool(field_breaks(f"GET / {verb} .x", before, before | changes)) == broken
