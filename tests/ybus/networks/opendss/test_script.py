import json
import sys

import pytest
from typer.testing import CliRunner

from service.feeder.definition import validate_definition
from tests.opendss import ASSORTED
from ybus.cli import build_app
from ybus.networks.opendss import read_master
from ybus.networks.opendss.translation import import_feeder
from ybus.refusal import Refusal

SMALL = "new circuit.small basekv=12.47 bus1=a\nnew line.main bus1=a bus2=b\nnew load.town bus1=b kv=12.47 kw=100\n"


@pytest.fixture
def write(tmp_path):
    def write(text, name="master.dss", encoding="utf-8"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


def test_init_prints_a_definition_that_needs_only_meters():
    result = CliRunner().invoke(build_app(), ["init", str(ASSORTED)], catch_exceptions=False)
    meters = [{"id": "head", "bus": "main", "through": "transformer.three"}]
    network = validate_definition(json.loads(result.stdout) | {"meters": meters}).network()
    assert len(network.capacitors) == 6
    assert "note: line.rolled: joins unlike phases" in result.stderr


def test_files_from_windows_are_read(write):
    write("New Line.Süd Bus1=b Bus2=Mühle ! ½ km\r\nRedirect ..\\LOADS\r\n\x1a", "Sub (old)/lines.DSS", "cp1252")
    write(
        "New Loadshape.day npts=2 mult=(File=shapes\\DAY.csv)\r\nNew Load.m Bus1=Mühle daily=day\r\n",
        "Loads.dss",
        "utf-16",
    )
    write("0.5\r\n1\r\n", "Shapes/day.csv")
    write("a,1,2\r\nMühle,3,4\r\n", "xy.csv", "utf-8-sig")
    script = 'Redirect "sub (OLD)\\Lines.dss"\nMakeBusList\nBusCoords C:\\Users\\ann\\Feeder\\XY.csv\n'
    feeder = import_feeder(write((SMALL + script).replace("\n", "\r\n"), encoding="utf-8-sig"))
    assert [line["id"] for line in feeder.definition["lines"]] == ["line.main", "line.süd"]
    mill = feeder.definition["buses"][-1]
    assert (mill["id"], mill["x"], mill["load"]["p"]) == ("mühle", 3, 0.01)
    assert any("XY.csv: is not on this machine" in note for note in feeder.notes)


def test_the_syntax_is_that_of_opendss(write):
    write("new line.deep bus1=c bus2=e\n", "parts/deep.dss")
    write("var @ohms=0.25 @far=c @two=(1 2 *)\n", "parts/first.dss")
    script = """
/* new line.never bus1=a bus2=z
   still a comment */
comp parts/first
red deep.dss // compile has moved to its folder
New object=Line.short b @far.1 ph=1, len=@two
~ rmatrix = [@ohms] xm=(0.5)!no space
Line.short.normamps=90
emergamps=120
"""
    short = import_feeder(write(SMALL + script.replace(" b @far.1", " b.1 @far.1"))).definition["lines"][-1]
    assert [short[field] for field in ("id", "to", "r", "x", "i_max")] == pytest.approx(["line.short", "c", 0.5, 1, 90])


def test_a_script_runs_no_program_and_leaves_no_file(write, tmp_path):
    script = f"""
doscmd touch {tmp_path}/ran
new generator.g bus1=b kv=12.47 kw=10 userm=model.dll
new generator.h bus1=b kv=12.47 kw=10 d=1 model.dll
new energymeter.head element=line.main
new loadshape.day npts=2 mult=[1 2] action=dblsave
set datapath={tmp_path} demandinterval=yes log=yes recorder=yes tracecontrol=yes editor=touch
solve mode=daily
show voltages
export voltages {tmp_path}/voltages.csv
save circuit dir={tmp_path}/saved
plot circuit
dump line.main
"""
    feeder = import_feeder(write(SMALL + script))
    assert [path.name for path in tmp_path.iterdir()] == ["master.dss"]
    notes = "\n".join(feeder.notes)
    assert "doscmd: is skipped, since it runs a program" in notes
    assert "generator.g, generator.h: its own model is a program" in notes
    assert "mode=daily: is skipped" in notes


def test_a_second_definition_edits_the_first(write):
    feeder = import_feeder(write(SMALL + "new load.town kw=50\n"))
    assert feeder.definition["buses"][1]["load"]["p"] == 0.05
    assert any(note.startswith("load.town: is defined twice") for note in feeder.notes)


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("redirect lines.dss", r'part.dss, line 1: there is no file "lines.dss" in '),
        ("\nnew lion.l1 bus1=b", r'part.dss, line 2: OpenDSS has no class of element "lion"'),
        ("new line.l1 bus1=b bus2=c colour=red", r'part.dss, line 1: line.l1 has no property "colour"'),
        ("new line.l1 bus1=b bus2=c linecode=absent", r"part.dss, line 1: .*absent"),
        ("edit line.absent length=2", r"part.dss, line 1: .*absent"),
        ("open line.absent", r"part.dss, line 1: .*absent"),
        ("disable line.absent", r"part.dss, line 1: .*absent"),
        ("frobnicate", r'part.dss, line 1: OpenDSS has no command "frobnicate"'),
        ("redirect MASTER.dss", "part.dss, line 1: master.dss includes itself"),
        ("load.town.kw=1e7 vminpu=0 vlowpu=0", "master.dss: the circuit does not solve: .* does not converge"),
        ("new line.double phases=4 bus1=b.1.2.3.1 bus2=c.1.2.3.4", "master.dss: node c.4 is a live conductor"),
        ("clear", "master.dss makes no circuit"),
        ("set cktmodel=positive", "master.dss: it is a positive-sequence equivalent"),
    ],
)
def test_bad_input_is_refused_with_the_file_and_the_cause(write, script, cause):
    write(script, "part.dss")
    with pytest.raises(Refusal, match=cause):
        import_feeder(write(SMALL + "redirect part.dss\n"))


def test_a_script_is_stopped_at_the_time_limit():
    with pytest.raises(Refusal, match=r"was stopped after 0.01 s; --time-limit"):
        read_master(ASSORTED, 0.01)


def test_without_the_extra_the_error_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "opendssdirect", None)
    with pytest.raises(Refusal, match=r"pip install 'ybus\[all\]'"):
        read_master(ASSORTED)
