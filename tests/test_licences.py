import re
import tomllib
from importlib.metadata import PackageNotFoundError, requires
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]


def installed_with(requirements):
    seen, waiting = set(), [(text, "") for text in requirements]
    while waiting:
        text, extra = waiting.pop()
        requirement = Requirement(text)
        if requirement.marker and not requirement.marker.evaluate({"extra": extra}):
            continue
        for wanted in {(canonicalize_name(requirement.name), each) for each in ("", *requirement.extras)} - seen:
            seen.add(wanted)
            try:
                waiting += [(each, wanted[1]) for each in requires(requirement.name) or ()]
            except PackageNotFoundError:
                continue
    return {name for name, _ in seen}


def test_the_licences_page_names_all_that_an_installation_contains():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    packages = installed_with(project["dependencies"] + project["optional-dependencies"]["all"])
    vendored = {folder.name for folder in (ROOT / "service/dashboard/static/vendor").iterdir() if folder.is_dir()}
    named = set(re.findall(r"[\w-]+", (ROOT / "docs/licences.md").read_text(encoding="utf-8")))
    assert (packages | vendored) - named == set()
