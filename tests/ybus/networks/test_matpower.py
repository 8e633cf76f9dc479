import numpy as np
import pandapower.networks
import pytest
from pandapower.converter.matpower import to_mpc
from scipy.io import savemat

from tests.ybus.networks.matrices import declared_admittance
from ybus.networks import read_network
from ybus.networks.arithmetic import NotArithmetic, evaluate_row
from ybus.refusal import Refusal

CASE = """function mpc = village
% Müller's village; it's 50% made up
mpc.version = '2';
mpc.baseMVA = 10;
%{
mpc.baseMVA = 999;
%}
mpc.bus = [
    7   3  0    0    0  0    1  1  0  20  1  1.1   0.9;   % the source
    8   1  2    0.5  0  0.3  1  1  0  20  1  1.1   0.9
    12, 2, 1e0, .2,  0, 0,   1, 1, 0, 20, 1, ... continued
        1.04, 0.96;
];
mpc.gen = [7 0 0 Inf -Inf 1.02 10 1 9 0; 12 0.5 0 1 -1 1.01 10 1 1 0];
mpc.branch = [
    7  8   0.01  0.02  0.001  5  0  0  0  0  1  -360  360;
    8  12  0.02  0.02  0      0  0  0  0  0  1  -360  360;
    7  12  0.04  0.03  0      0  0  0  0  0  0  -360  360;
];
mpc.bus_name = {'it''s 100% [a'; 'b;'; 'c'};
"""
TO_PER_UNIT = """
[F_BUS, T_BUS, BR_R, ...
    BR_X] = idx_brch;
Vbase = mpc.bus(1, BASE_KV) * 1e3;
Sbase = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "case.m").write_bytes(text.encode(encoding))
        return read_network(tmp_path / "case.m")

    return read


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("cp1252", "\r\n"), ("utf-16", "\r\n")])
def test_a_case_becomes_a_definition_in_ohms(read, encoding, newline):
    imported = read(CASE.replace("\n", newline), encoding)
    definition = imported.definition(records=0)
    assert imported.notes == []
    assert definition["buses"][2] == pytest.approx(
        {"id": "12", "kind": "der", "control": "voltage", "v_min": 0.96, "v_max": 1.04, "q_min": -1.2, "q_max": 0.8}
    )
    assert definition["lines"][0] == pytest.approx({"from": "7", "to": "8", "r": 0.4, "x": 0.8, "i_max": 144.33757})
    assert [line.closed for line in imported.grid.lines] == [True, True, False]
    assert (imported.grid.slack_voltage, imported.grid.bus("8").shunt) == (1.02, 0.03j)


def test_a_case_with_no_voltages_stays_in_per_unit(read):
    definition = read(CASE.replace(" 20 ", " 0 ").replace(" 20,", " 0,")).definition(records=0)
    assert (definition["units"], definition["lines"][0]["r"], "base_kv" in definition) == ("pu", 0.01, False)


def test_the_conversions_in_matpowers_distribution_cases_are_applied(read):
    imported = read(CASE + TO_PER_UNIT)
    assert imported.definition(records=0)["lines"][0]["r"] == pytest.approx(0.01)
    assert imported.grid.bus("8").load == pytest.approx(2e-4 + 5e-5j)
    from_kva = "pf = 0.8;\nmpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));\nmpc.bus(:, PD) = mpc.bus(:, PD) * pf;"
    assert read(CASE + from_kva).grid.bus("8").load == pytest.approx(0.16 + 0.12j)


@pytest.mark.filterwarnings("ignore:tap_dependency_table")
def test_a_binary_case_with_taps_has_pandapowers_matrix(tmp_path):
    net = pandapower.networks.case14()
    to_mpc(net, str(tmp_path / "case.mat"), init="flat")
    pandapower.runpp(net, numba=False)
    expected = net._ppc["internal"]["Ybus"].toarray()
    imported = read_network(tmp_path / "case.mat")
    assert np.abs(imported.grid.admittance - expected).max() < 1e-9
    assert np.abs(declared_admittance(imported.model)[0] - expected).max() < 1e-9
    assert (len(imported.model["transformers"]), len(imported.model["capacitors"])) == (3, 1)


def test_a_phase_shifter_keeps_its_angle_ratio_and_charging(read):
    model = read(CASE.replace("0.001  5  0  0  0  0", "0.001  5  0  0  0.98  -4")).model
    y, turns = 1 / (0.01 + 0.02j), 0.98 * np.exp(-1j * np.radians(4))
    found = declared_admittance(model)[0]
    assert (found[0, 0], found[0, 1], found[1, 0]) == pytest.approx(
        ((y + 0.0005j) / 0.98**2, -y / turns.conjugate(), -y / turns)
    )


def test_a_reference_bus_whose_generator_is_off_yields_to_the_first_pv_bus(read):
    off = CASE.replace("1.02 10 1 9", "1.02 10 0 9")
    imported = read(off)
    assert [bus["kind"] for bus in imported.model["buses"]] == ["load", "load", "slack"]
    assert imported.grid.slack_voltage == 1.01
    assert imported.notes == ["reference buses with no generator in service are loads, as in MATPOWER: 7"]
    with pytest.raises(Refusal, match="name the slack with --slack"):
        read(off.replace("1.01 10 1", "1.01 10 0"))


def test_voltage_limits_of_0_and_2_are_none(read):
    bus = read(CASE.replace("1.04, 0.96", "2, 0")).model["buses"][2]
    assert (bus["v_min"], bus["v_max"]) == (0.95, 1.05)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("20/sqrt(3) 50/3", [11.547005, 16.666667]),
        ("1 -2 +3", [1, -2, 3]),
        ("1 - 2, 1-2 (1 -2)", [-1, -1, -1]),
        ("20 / 4 * 2 1./4", [10, 0.25]),
        ("-2^2 2^-1 2^3^2", [-4, 0.5, 64]),
        ("1d3*kv 2*-3 cos(pi)", [20_000, -6, -1]),
    ],
)
def test_arithmetic_follows_matlabs_spaces_and_precedence(text, values):
    assert evaluate_row(text, {"kv": 20}) == pytest.approx(values)


@pytest.mark.parametrize(
    "text", ["1/0", "sqrt(-1)", "9^9^9^9^9", "2i", "1:3", "__import__('os')", "system(1)", "(" * 500, "1 +", "sqrt 3"]
)
def test_anything_else_is_not_arithmetic(text):
    with pytest.raises(NotArithmetic):
        evaluate_row(text, {})


def test_a_case_may_hold_arithmetic_and_named_numbers(read):
    text = CASE.replace("mpc.baseMVA = 10;", "kv = 60 / 3;\nmpc.baseMVA = 50 / 5;").replace(" 20 ", " kv ")
    assert read(text.replace("0.01  0.02", "0.4/(kv^2/10) 2/100")).definition(records=0) == read(CASE).definition(
        records=0
    )


def test_a_binary_case_that_expands_past_the_limit_is_refused(tmp_path):
    savemat(tmp_path / "case.mat", {"branch": np.zeros(5_000_000)}, do_compression=True)
    with pytest.raises(Refusal, match="expands to more than 32 MiB"):
        read_network(tmp_path / "case.mat")


def test_what_is_not_read_is_named(read):
    notes = read(CASE + "mpc.dcline = [8 12 1];\nmpc.reserves.cost = [1];").notes
    assert [note.split(": ")[1] for note in notes] == ["dcline row 1", "reserves"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CASE + "mpc.branch(2, 3) = 0.5;", "line 21: .* is code"),
        (CASE + "disp('hello')", "line 21: .* is code"),
        (CASE + "mpc.branch = mpc.branch * 2;", "not a plain number"),
        (CASE + TO_PER_UNIT.replace("1e6", "1e3"), "is code"),
        (CASE.replace("0.04  0.03", "0,04  0,03"), "row 3: it has 15 values, but the first row has 13"),
        (CASE.replace("0.04  0.03", "NaN  0.03"), "branch row 3, column 3"),
        (CASE.replace("8  12  0.02", "8  13  0.02"), "branch row 2 is at bus 13"),
        (CASE.replace("    8   1  2", "    7   1  2"), "bus row 2 needs a whole number of its own"),
        (CASE[: CASE.index("8  12")], "line 15: a bracket is opened and not closed"),
        ("% nothing", "not a MATPOWER case"),
    ],
)
def test_code_and_damage_are_refused_by_name(read, text, cause):
    with pytest.raises(Refusal, match=cause):
        read(text)


def test_a_damaged_binary_file_is_refused(tmp_path):
    (tmp_path / "case.mat").write_text(CASE)
    with pytest.raises(Refusal, match="not a MATLAB file"):
        read_network(tmp_path / "case.mat")
