import pytest

from ybus.refusal import Refusal
from ybus.textfiles.meters import read_meters

NETWORK = {
    "buses": [{"id": "sub"}],
    "lines": [{"id": "line.a"}, {"id": "line.b"}],
    "capacitors": [{"id": "capacitor.b"}],
}


def read(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    return read_meters(tmp_path / name, NETWORK)


def test_a_table_and_json_give_the_same_meters_and_an_ambiguous_element_is_not_guessed(tmp_path):
    expected = [
        {"id": "P1", "bus": "sub", "through": "line.a", "reversed": True, "transformer_class": 0.2, "phases": "ab"},
        {"id": "P2", "bus": "sub", "through": "b"},
    ]
    table = "Id;Bus;Through;Reversed;Transformer class;Phases\nP1;SUB;A;Yes;0,2;AB\nP2;sub;b;;;\n"
    assert read(tmp_path, "meters.csv", table) == expected
    assert read(tmp_path, "meters.json", '[{"ID": "P2", "bus": "Sub", "through": "b"}]') == expected[1:]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id,bus,trough\nP1,sub,a\n", 'column "trough"'),
        ("id,bus\nP1,sub,a\n", "line 2.*no heading"),
        ("id,bus,reversed\nP1,sub,maybe\n", "yes or no"),
        ("id,bus\n", "lists no meters"),
    ],
)
def test_a_list_that_cannot_be_read_whole_is_refused_with_the_cause(tmp_path, text, cause):
    with pytest.raises(Refusal, match=cause):
        read(tmp_path, "meters.csv", text)


@pytest.mark.parametrize(
    ("above", "below"),
    [("Our PMUs\n\n", ""), ("# Exported: today\nBus,all\n", ""), ("Meter,Place\n", ""), ("```csv\n", "```\n")],
)
def test_titles_above_the_header_are_passed_over(tmp_path, above, below):
    assert read(tmp_path, "meters.csv", f"{above}ID,Bus\nP1,sub\n{below}") == [{"id": "P1", "bus": "sub"}]
    with pytest.raises(Refusal, match='column "trough"'):
        read(tmp_path, "meters.csv", f"{above}id,bus,trough\nP1,sub,a\n{below}")
