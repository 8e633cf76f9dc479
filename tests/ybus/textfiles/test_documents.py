import gzip
import json

import pytest

from ybus.refusal import Refusal
from ybus.textfiles import read_definition, read_json, read_toml

DEFINITION = {"units": "pu", "buses": [{"id": "Zürich", "kind": "slack"}, {"id": "mill"}]}
TEXT = json.dumps(DEFINITION, indent=1, ensure_ascii=False)


def saved(tmp_path, content, name="file"):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_json_and_toml_read_alike_in_every_encoding_and_line_end(tmp_path, encoding, end):
    assert read_json(saved(tmp_path, TEXT.replace("\n", end).encode(encoding))) == DEFINITION
    toml = gzip.compress(f'[meter]{end}bus = "Zürich"{end}'.encode(encoding))
    assert read_toml(saved(tmp_path, toml)) == {"meter": {"bus": "Zürich"}}


def test_a_definitions_fields_and_keywords_may_be_in_any_case_and_its_names_keep_theirs(tmp_path):
    shouted = TEXT.replace("units", "Units").replace('"pu"', '"PU"').replace("slack", "Slack").replace("id", "ID")
    definition = read_definition(saved(tmp_path, shouted))
    assert [(bus.id, bus.kind) for bus in definition.buses] == [("Zürich", "slack"), ("mill", "load")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ('{"units": "pu",\n}', "line 2, column 1.*remove the comma"),
        ("// note\n{}", "line 1.*remove the comment"),
        ("```json\n{}\n```", "remove the code fence"),
        ('{"z_max": NaN}', "NaN is not a number"),
        ('{"units": "pu", "UNITS": "si"}', '"units" is given twice'),
        ("[" * 5000, "nested too deeply"),
        (TEXT.replace("kind", "kinds"), 'unknown field "kinds"'),
        (TEXT.replace("Zürich", "Школа").encode("cp1251"), "line 5.*save the file as UTF-8"),
        (TEXT.encode("utf-16")[:-1], "not valid utf-16"),
        (gzip.compress(TEXT.encode())[:-12], "cut short"),
        (b"PK\x03\x04", "Excel workbook"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_a_bad_definition_is_refused_with_its_file_and_cause(tmp_path, content, message):
    with pytest.raises(Refusal, match=f"feeder.json.*{message}"):
        read_definition(saved(tmp_path, content, "feeder.json"))


def test_an_absent_file_is_refused_by_name(tmp_path):
    with pytest.raises(Refusal, match=r"cannot read .*absent\.toml: No such file"):
        read_toml(tmp_path / "absent.toml")
