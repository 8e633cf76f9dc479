import pytest

from ybus.refusal import Refusal
from ybus.textfiles import read_numbers


def numbers(tmp_path, text):
    path = tmp_path / "table.csv"
    path.write_text(text, encoding="utf-8")
    return read_numbers(path).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "1234.5,-0.25\n2,3\n",
        "Loads\n\nhome 1,home 2\n1234.5, -0.25,\n\n2,3,\n,,\n",
        "1234,5;-0,25\n2;3",
        "1.234,5;0,25-\n2;3",
        "1 234,5\t−0,25\n2\t3",
        '"1,234.5",(0.25)\n2,3',
        '"1234,5","-0,25"\n2,3',
        "sep=|\n1'234.5|-2.5E-1\n２|3",
    ],
)
def test_a_table_has_the_same_numbers_however_they_are_written(tmp_path, text):
    assert numbers(tmp_path, text) == [[1234.5, -0.25], [2, 3]]


def test_three_decimals_after_a_comma_are_a_fraction_when_nothing_suggests_thousands(tmp_path):
    assert numbers(tmp_path, "1,234;2,345\n3,456;4,567") == [[1.234, 2.345], [3.456, 4.567]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,234;1\n987;2", '"1,234" may separate decimals or thousands'),
        ("0,5;1,25\n1.234;2", 'line 2: column 1: "1.234" has a "."'),
        ("1,2\n3", "line 2: 1 values, but line 1 has 2"),
        ("1,2\n3,n/a", "line 2: column 2: the value is missing"),
        ("1,2\n3,inf", "line 2: column 2.*not a finite"),
        ("1,2\n3,1_0", "line 2: column 2.*not a number"),
        ('1,2\n"3,4\n' + "5,6\n" * 20, "line 2: a quotation mark"),
        ("a,b\n", "no row of numbers"),
    ],
)
def test_a_doubtful_table_is_refused_with_the_line_and_cause(tmp_path, text, message):
    with pytest.raises(Refusal, match=message):
        numbers(tmp_path, text)
