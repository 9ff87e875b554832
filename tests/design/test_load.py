from fractions import Fraction

import pytest

from certify.design import load_design, read_value, shipped_designs, with_values
from certify.errors import InputError
from certify.interval import Interval

LAST = '"100 A*s"           # *'


def between(low, high):
    return Interval(Fraction(low), Fraction(high))


def test_values_are_exact_and_in_the_models_units():
    design = load_design(shipped_designs()["hess-microgrid"])
    expected = {"C_bus": "0.0047", "c_B": "1/380", "U_S_max": "8000", "eta_rep": "1/20"}
    for key, value in (expected | {"C_ctrl": "0.0047", "E_B_goal": "194400"}).items():
        assert design.values[key] == between(value, value)
    assert design.values["initial.E_B"] == between(180000, 183600)
    assert "initial.I_S" not in design.values
    assert design.units["initial.dV_gr"] == "V/s"
    assert design.defaulted == {"C_ctrl", "eta_bias", "c_B_plan", "c_S_plan"}
    rows = design.source.path.read_text("utf-8").split("\n")
    for key, line in design.source.lines.items():
        assert rows[line - 1].startswith(f"{key.removeprefix('initial.')} =")


def test_every_problem_is_reported_in_one_run_with_its_place(refusal, tmp_path):
    edits = {
        '"1 F"': '"-1 F"',
        "I_S_max": "IS_max",
        '"560 1/s^2"': '"560 V"',
        '"48 1/s"': "",
        '"25 1/s"': "25 1/s",
        '"1 mV"': '"1 mV',
        "Q = 1": "Q = nan",
        'T_s = "0.5 s"': "",
        '"399.7 V"': '"400.7 V"',
        'dV_gr = "0 V/s"': "I_S = 0",
    }
    expected = {
        "parameters.T_s": ("[parameters]", "missing"),
        "parameters.C_bus": ("C_bus", "above 0"),
        "parameters.IS_max": ("IS_max", 'did you mean "I_S_max"'),
        "parameters.k1": ("k1", "another dimension"),
        "parameters.k2": ("k2", "the value is missing"),
        "parameters.lambda_B": ("lambda_B", 'lambda_B = "25 1/s"'),
        "parameters.eta": ("eta", "closing quote"),
        "parameters.Q": ("Q", "NaN"),
        "initial.V_gr": ("V_gr", "reversed"),
        "initial.I_S": ("I_S", "dV_gr in place of I_S"),
    }
    problems = refusal(edits)
    rows = (tmp_path / "design.toml").read_text("utf-8").split("\n")
    assert [problem.field for problem in problems] == list(expected)
    for problem in problems:
        start, cause = expected[problem.field]
        assert problem.file == str(tmp_path / "design.toml")
        assert rows[problem.line - 1].startswith(start)
        assert cause in problem.message


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("N = 20", "N = 20\nN = 30", "N is given twice"),
        ("N = 20", "N = 2.5", "whole number"),
        ("N = 20", "N = [0, 3]", "whole number"),
        ("N = 20", "N = 1001", "limit of 1000"),
        ("N = 20", "N = 1e99999999999999999999", "past the limit"),
        ("N = 20", "N = 2024-01-01", "expected a number"),
        ("N = 20", "N = 20\nC_crtl = 1", 'did you mean "C_ctrl"'),
        ("eta_rep = 0.05", "eta_rep = 0,05", "decimal point"),
        ('"3 A/s"', '"-3 A/s"', "0 or more"),
        ('"1 F"', '"1 F ± 100%"', "above 0"),
        ('"380 V"', '"430 V"', "V_min = 430 is above V_max = 420"),
        ('"390 V"', '["390 V", "411 V"]', "the band of V_ref is reversed"),
        ('"10 A*s"', '"-1 A*s"', "the range of E_B is reversed"),
        ('"400.3 V"]', '"400.3 V"', "closing ]"),
        ("[initial]", "[intial]", 'did you mean "initial"'),
        (LAST, "100\nC_ctrl = 1", "C_ctrl belongs in [parameters]"),
        (LAST, '100\n[planner]\nterminal = "LMI"', "expected one of none, lmi, best"),
        (LAST, "100\n[lyapunov]\nP = [[1, 0], [0, 1]]\nR = 1", "not both"),
        (LAST, "100\n[lyapunov]\nP = [[1]]", "2 rows of 2 numbers, for the errors z1, z2"),
        (LAST, "100\n[lyapunov]\nP = [[2, 1], [0, 2]]", "symmetric"),
        (LAST, "100\n[lyapunov]\nP = [[0.1, 0.3], [0.3, 0.9]]", "positive definite"),
        (LAST, "100\n[lyapunov]\nR = [[-1, 0], [0, -1]]", "positive definite"),
        (LAST, "100\n[lyapunov]\nR = [[[1, 2], 0], [0, 1]]", "not a range"),
        (LAST, "100\n[lyapunov]\nQ = [[1, 0], [0, 1]]", "expected one of P, R"),
    ],
)
def test_one_mistake_is_one_problem(refusal, old, new, cause):
    (problem,) = refusal({old: new})
    assert cause in problem.message


def test_a_model_that_declares_no_domain_still_needs_a_positive_period(refusal):
    edit = {'T_s = { unit = "s", domain = "positive"': 'T_s = { unit = "s"'}
    (problem,) = refusal({'"0.5 s"': '"-0.5 s"'}, edit)
    assert "the planner's period, T_s, must be above 0" in problem.message


def test_lyapunov_and_planner_sections(write):
    matrix = 'P = [["3565/56", 0.1], ["1/10", "95/896"]]'
    design = load_design(write({LAST: f'100\n[lyapunov]\n{matrix}\n[planner]\nterminal = "lmi"'}))
    tenth = Fraction(1, 10)
    assert design.lyapunov == ("P", ((Fraction(3565, 56), tenth), (tenth, Fraction(95, 896))))
    assert (design.terminal, design.tightening) == ("lmi", None)


def test_set(write):
    changes = {
        "k1": 600.1,
        "C_bus": "4.7 mF ± 10%",
        "V_ref": "0.395 kV",
        "initial.I_B": "-1:1",
        "N": (10, 30),
        "c_B_plan": "1/399",
        "planner.tightening": "tube",
    }
    design = load_design(write({'k1 = "560 1/s^2"': ""}), changes)
    assert design.values["k1"] == between("600.1", "600.1")
    assert design.values["C_bus"] == between("0.00423", "0.00517")
    assert design.values["C_ctrl"] == between("0.0047", "0.0047")
    assert design.values["initial.V_ref"] == between(395, 395)
    assert design.values["initial.I_B"] == between(-1, 1)
    assert design.values["N"] == between(10, 30)
    assert "c_B_plan" not in design.defaulted
    assert design.tightening == "tube"


def test_a_bad_set_is_not_blamed_on_the_file(refusal):
    changes = {"kappa": 1, "V_ref": 400, "initial.V_ref": 401, "k2": "5 V", "V_min": 500}
    problems = refusal(set=changes)
    assert {(p.file, p.field) for p in problems} == {
        (None, f"--set {name}") for name in ("kappa", "initial.V_ref", "k2", "V_min")
    }


def test_read_value(example):
    assert read_value(example, "V_gr", "399 V:0.401 kV") == ("initial.V_gr", between(399, 401))
    with pytest.raises(InputError, match='did you mean "C_bus"'):
        read_value(example, "cbus", "1:2")


def test_defaults_follow_a_change(example):
    tolerance = with_values(example, {"C_bus": between(1, 3)})
    assert tolerance.values["C_ctrl"] == between(2, 2)
    swept = with_values(example, {"C_bus": between(1, 3)}, swept=True)
    assert swept.values["C_ctrl"] == between(1, 3)
    for design in (tolerance, swept):
        later = with_values(design, {"k1": between(500, 600)}, swept=True)
        assert later.values["C_ctrl"] == design.values["C_ctrl"]
    fixed = with_values(with_values(example, {"C_ctrl": between(5, 5)}), {"C_bus": between(1, 3)})
    assert fixed.values["C_ctrl"] == between(5, 5)


def test_a_sweep_reaches_through_a_chain_of_defaults(write):
    edit = {"mid(c_B)": "mid(c_S_plan)/2"}
    swept = with_values(load_design(write(model=edit)), {"c_S": between(2, 4)}, swept=True)
    assert swept.values["c_B_plan"] == between(1, 2)


@pytest.mark.parametrize("changes", [{"C_bus": (0, 1)}, {"V_min": (400, 421)}, {"k3": (1, 2)}])
def test_a_change_is_validated(example, changes):
    with pytest.raises(InputError):
        with_values(example, {key: between(*ends) for key, ends in changes.items()})


def test_a_single_loop_changes_alike():
    design = load_design(shipped_designs()["loop-nonlinear"])
    changed = with_values(design, dict([read_value(design, "w", "-0.1:0.2")]))
    assert changed.values == {**design.values, "disturbances.w": between("-0.1", "0.2")}
