"""The manual's links lead somewhere, and its examples run as they are printed."""

import hashlib
import hmac
import json
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
import typer.main
from typer.testing import CliRunner

from service.feeder.definition import validate_definition
from tests.servers import PATIENCE
from ybus.cli import build_app
from ybus.remote import LOCAL_URL

ROOT = Path(__file__).parents[1]
PAGES = {path.stem: path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
SETTING_UP = ("python3", "source", "pip", "make", "cp", "cd", "export", "docker")
# These run until they are interrupted, so only their flags are checked here. Each has tests of its own.
ENDLESS = re.compile(r"ybus (serve|demo|gateway(?!.*--check)|simulate.*--c37118)")


def blocks(page, *languages):
    return [text for language, text in BLOCK.findall(PAGES[page].read_text(encoding="utf-8")) if language in languages]


def pages_with(*languages):
    return [page for page in PAGES if blocks(page, *languages)]


def executed(page):
    """The names that a page's Python leaves behind."""
    names = {}
    for example in blocks(page, "python"):
        exec(example, names)
    return names


def prose(path):
    return BLOCK.sub("", path.read_text(encoding="utf-8"))


def anchors(path):
    headings = re.findall(r"^#+ (.+)", prose(path), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(path):
    """Each target within the project, with its anchor."""
    targets = (target.partition("#") for target in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(path)))
    return [((path.parent / name).resolve() if name else path, anchor) for name, _, anchor in targets]


def commands(block):
    """Each command as its words. A quoted word may span lines."""
    lines = re.findall(r"(?:'[^']*'|[^'\n])+", re.sub(r"\s+# .*", "", block))
    return [shlex.split(line) for line in lines]


def without_figures(text):
    return " ".join(re.sub(r"\d[\d.]*", "0", text).split())


class Terminal:
    """Runs `ybus` in this process, since starting an interpreter for each command would take minutes."""

    def __init__(self, url):
        self.url, self.app = url, build_app()

    def run(self, words):
        if words[0] in SETTING_UP:
            return ""
        if words[0] == "curl":
            words = [word.replace(LOCAL_URL, self.url) for word in words]
            curl = [*words, "--silent", "--fail", "--noproxy", "*"]
            return subprocess.check_output(curl, text=True, timeout=PATIENCE)
        assert words[0] == "ybus"
        if ENDLESS.match(" ".join(words)):
            typer.main.get_command(self.app).commands[words[1]].make_context(words[1], words[2:])
            return ""
        if words[-2] == ">":
            Path(words[-1]).write_text(self.run(words[:-2]), encoding="utf-8")
            return ""
        result = CliRunner().invoke(self.app, words[1:], env={"YBUS_URL": self.url}, catch_exceptions=False)
        assert result.exit_code == 0, f"{shlex.join(words)}: {result.output}"
        return result.stdout

    def follow(self, page):
        return "".join(self.run(words) for block in blocks(page, "sh") for words in commands(block))


@pytest.fixture(scope="module")
def tutorial(service_url, tmp_path_factory):
    """A terminal where the tutorial ends, which is where the other pages begin; and what it has printed."""
    directory = shutil.copytree(ROOT / "docs/examples", tmp_path_factory.mktemp("manual") / "examples")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(directory)
        terminal = Terminal(service_url)
        yield terminal, terminal.follow("tutorial")


@pytest.mark.parametrize("page", PAGES)
def test_every_link_and_anchor_resolves(page):
    found = links(PAGES[page])
    assert [path for path, _ in found if not path.exists()] == []
    assert [(path.name, anchor) for path, anchor in found if anchor and anchor not in anchors(path)] == []


def test_the_readme_leads_to_every_page():
    assert set(PAGES.values()) - {path for path, _ in links(PAGES["README"])} <= {PAGES["README"]}


def test_the_source_names_only_pages_that_exist():
    sources = (
        path for package in ("estimator", "service", "simulator", "ybus") for path in (ROOT / package).rglob("*.py")
    )
    named = {name for path in sources for name in re.findall(r"docs/(\w+)\.md", path.read_text(encoding="utf-8"))}
    assert named - PAGES.keys() == set()


def test_the_tutorial_finds_the_wrong_record_and_the_trip(tutorial):
    _, printed = tutorial
    shown = [line for block in blocks("tutorial", "text") for line in block.splitlines()]
    assert shown
    assert [line for line in shown if without_figures(line) not in without_figures(printed)] == []
    report = Path("report.html").read_text(encoding="utf-8")
    assert float(re.search(r"line\.cable \(green – mill\) is ([\d.]+)", report)[1]) == pytest.approx(60, abs=10)


@pytest.mark.parametrize("page", [page for page in pages_with("sh") if page != "tutorial"])
def test_the_commands_succeed(page, tutorial):
    terminal, _ = tutorial
    terminal.follow(page)


def test_every_page_with_python_has_a_test():
    # tests/ybus/test_python_page.py runs the examples of "python", which have to be interrupted.
    assert pages_with("python") == ["alarms", "python", "setpoints", "simulator"]


def test_the_receiver_accepts_only_a_signed_body():
    is_from_ybus = executed("alarms")["is_from_ybus"]
    signature = "sha256=" + hmac.new(b"secret", b"{}", hashlib.sha256).hexdigest()
    assert is_from_ybus(b"{}", signature, "secret")
    assert not is_from_ybus(b"[]", signature, "secret")


def test_the_planner_reaches_optimal_setpoints():
    pytest.importorskip("ipyopt")
    plan = executed("setpoints")["plan"]
    assert (plan.status, len(plan.setpoints)) == ("optimal", 2)


def test_the_simulation_declares_what_it_measures():
    names = executed("simulator")
    channels = validate_definition(names["definition"]).network().channels
    assert (names["faulty"].v.shape[1], names["faulty"].i.shape[1]) == (channels.voltage_count, channels.current_count)


@pytest.mark.parametrize("page", pages_with("json"))
def test_the_json_is_valid(page):
    for document in map(json.loads, blocks(page, "json")):
        if "buses" in document:
            validate_definition(document).network()
