import pytest

from simulator import grid_d
from ybus.refusal import Refusal
from ybus.simulate.profiles import read_profiles


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "kw.csv").write_text(text, encoding="utf-8")
        return read_profiles(tmp_path / "kw.csv", grid_d())

    return read


@pytest.mark.parametrize(
    ("text", "buses"),
    [
        ("1.5,20\n2.5,30\n", None),
        ("home A,home B\n1.5,20\n2.5,30\n", None),
        ("time,home A,home B\n0,1.5,20\n60,2.5,30\n", None),
        ("bus 3,Bus 2\n1.5,20\n2.5,30\n", ("3", "2")),
        ("3,2,time\n1.5,20,2026-01-01 00:00\n2.5,30,2026-01-01 00:01\n", ("3", "2")),
        ("\ufeffLoads\n\nTime;bus 3;bus 2;\ns;kW;kW;\n0;1,5;20;\n60;2,5;30;\n", ("3", "2")),
    ],
)
def test_columns_are_homes_or_buses_and_never_times(read, text, buses):
    profiles = read(text)
    assert (profiles.kw.tolist(), profiles.buses) == ([[1.5, 20], [2.5, 30]], buses)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("bus 2,bus 99\n1,2\n", 'column "bus 99" must name a bus'),
        ("t,2,bus 2\n0,1,2\n", "that no other column names"),
        ("bus 2,bus 3\n1,\n", 'line 2: column "bus 3": the value is missing'),
        ("bus 2,bus 3\n1,5,2\n", "line 2: 3 values, but there are 2 headings"),
        ("time,bus 2\n", "no column of numbers"),
    ],
)
def test_a_doubtful_table_is_refused_by_name(read, text, cause):
    with pytest.raises(Refusal, match=cause):
        read(text)
