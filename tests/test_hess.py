"""The HESS against figures found another way: the paper's, closed forms and worst trajectories."""

import math
from fractions import Fraction

import pytest
from rules import causes, obligation

import certify
from certify.rounding import show

# What admissible trajectories reach on hess and on hess-microgrid, by floating-point computation.
REACHED = {
    "ultimate_error.V_gr": (0.005357, 0.0729),
    "settling_time": (0.2376, 0.0165),
    "peak.I_S": (9.164, 45.10),
    "peak.u_S": (230.4, 2856),
    "mismatch.E_B": (0.06005, 0.1613),
    "mismatch.E_S": (3.445, 43.92),
}


def bound(result, name):
    return result.bounds[name].value


@pytest.mark.parametrize(
    ("name", "column"), [("hess", 0), ("hess-fixed-p", 0), ("hess-microgrid", 1)]
)
def test_the_bounds_are_within_five_percent_of_the_truth(proof, name, column):
    result = proof(name)
    assert result.verdict == "proved"
    for quantity, reached in REACHED.items():
        assert reached[column] <= bound(result, quantity) <= 1.05 * reached[column], quantity
        assert (result.bounds[quantity].lmi or math.inf) >= reached[column], quantity


def test_the_goal(proof):
    assert bound(proof(), "goal_error") <= 0.08
    assert (5 - 0.25) / 1.5 <= bound(proof(), "goal_time") <= 6
    cruise = 4 * 3600 / 20
    assert cruise <= bound(proof("hess-microgrid"), "goal_time") <= 1.05 * cruise


def test_a_tolerance_below_the_first_mismatch_is_still_met(proof):
    # The battery's mismatch is proportional to its command's steps, which die away.
    assert proof(eps_H="0.001").verdict == "proved"


def test_a_slow_battery_loop_converges(proof):
    # It closes only 1 − e⁻² of its gap in a period, and the mismatch is above eps_H at first.
    result = proof(lambda_B="4")
    assert bound(result, "mismatch.E_B") > 0.25
    assert result.verdict == "proved"


def test_the_papers_figures_are_reproduced(proof):
    result = proof("hess-fixed-p")

    def number(name, label):
        return obligation(result.outcome, name).numbers[label].value

    assert result.witness["P"] == [["3565/56", "5/56"], ["5/56", "95/896"]]
    assert number("lyapunov.iss", "κ(P)") == pytest.approx(601.13, rel=1e-5)
    assert number("lyapunov.level", "invariant level") == pytest.approx(0.0110885, rel=1e-5)
    assert result.bounds["ultimate_error.V_gr"].lmi == pytest.approx(0.0132056, rel=1e-5)
    assert number("gamma.u_S", "Γ there with no reserve") == pytest.approx(19.957, rel=1e-4)
    assert number("governor.initial", "V at the start") == pytest.approx(5.7295, rel=1e-4)
    assert show(number("governor.initial", "Γ at the start"), "nearest", 3) == "2.65"


def test_the_page_on_the_paper_quotes_the_certified_figures(proof, models):
    result = proof("hess-fixed-p")
    numbers = [number for o in result.obligations for number in o.numbers.values()]
    certified = {show(number.value, number.round, 5) for number in numbers}
    page = (models.parent / "docs" / "paper.md").read_text(encoding="utf-8")
    table = page.split("## Side by side")[1].split("##")[0].strip().splitlines()[3:]
    quoted = {row.split("|")[3].split()[0] for row in table}
    assert len(quoted) > 10
    assert quoted <= certified


def test_a_chosen_lyapunov_function_has_unit_threshold_and_holds_the_start(proof):
    numbers = obligation(proof().outcome, "governor.initial").numbers
    assert numbers["V at the start"].value <= numbers["Γ at the start"].value == 1


@pytest.mark.parametrize(
    ("name", "limit", "side", "refused"),
    [
        ("I_S_max", 9.164, -1, "safety.I_S"),
        ("U_S_max", 230.5, -1, "safety.u_S"),
        ("eps_L", 0.0053673, -1, "timing.settling"),
        ("T_s", 0.2376, -1, "timing.settling"),
        ("W_max", 0.01329 * 560, 1, "timing.settling"),
        ("I_B", 1.5, 1, "safety.I_B"),
        ("E_B", 10, 1, "planner.feasibility"),
    ],
)
def test_one_percent_decides(proof, name, limit, side, refused):
    wrong, right = (proof(**{name: f"{limit * (1 + sign * 0.01):.6g}"}) for sign in (side, -side))
    assert wrong.verdict != "proved"
    assert not obligation(wrong.outcome, refused).proved
    if name != "I_B":  # A full battery current at the start raises the other peaks.
        assert right.verdict == "proved"


@pytest.mark.parametrize(("name", "value"), [("V_max", "400.297"), ("V_min", "399.703")])
def test_a_start_just_outside_the_voltage_limits_is_not_proved(proof, name, value):
    outcome = proof(V_ref_min="399.9", V_ref_max="400.1", **{name: value}).outcome
    assert "safety.V_gr" in causes(outcome)


@pytest.mark.parametrize(
    ("values", "gain"),
    [
        ({"C_bus": "10", "I_S_max": "40", "U_S_max": "2000"}, 1 / 5600),
        ({"C_bus": "0.5"}, 1 / 280),
        ({"k1": "576"}, 1 / 576),
        ({"k2": "20"}, 1 / 560 / math.tanh(math.pi * 10 / math.sqrt(1840))),
    ],
    ids=["large capacitor", "small capacitor", "critical damping", "complex poles"],
)
def test_the_ultimate_error_matches_its_closed_form(proof, values, gain):
    result = proof(**values)
    assert result.verdict == "proved"
    assert 3 * gain <= bound(result, "ultimate_error.V_gr") <= 1.01 * 3 * gain


@pytest.mark.parametrize("values", [{"k2": "-1"}, {"k2": "0"}, {"k1": "0"}, {"k2": "[-1, 60]"}])
def test_a_loop_that_is_not_stable_is_not_proved(proof, values):
    result = proof(**values)
    assert causes(result.outcome) == {"lyapunov.iss"}
    assert "ultimate_error.V_gr" not in result.bounds


def test_a_capacitor_tolerance_is_a_real_mismatch(proof):
    result = proof(C_bus="1 F ± 20%")
    assert result.verdict == "proved"
    assert result.design.values["C_ctrl"].ends == (1,)
    for value in ("0.8", "0.93", "1.2"):
        point = proof(C_bus=value, C_ctrl="1")
        for name in REACHED:  # The point's own bounds are within 1% of the truth.
            assert bound(point, name) <= Fraction(101, 100) * bound(result, name), name
    assert bound(result, "peak.I_S") <= 1.05 * bound(point, "peak.I_S")


def test_a_range_fails_if_any_part_of_it_does(proof):
    assert proof(k1="[260, 400]", k2="[24, 26]").verdict == "proved"
    assert "ultimate.V_gr" in causes(proof(k1="[224, 400]", k2="[24, 26]").outcome)


def test_the_planners_own_values_may_be_ranges(proof):
    result = proof(N="[19, 20]", E_B_goal="[4, 6]", c_B="[0.0024, 0.0026]", I_B_max="[1.4, 1.5]")
    assert result.verdict == "proved"
    assert result.to_json()["deploy"]["range of r_B"]["value"] == "[-1.4, 1.4]"
    assert bound(result, "mismatch.E_B") >= 0.06 + 0.0001 * 400 * 1.4 * 0.5 - 0.005


def scaled_design(capacitance, voltage, frequency):
    """hess.toml in other units of time, voltage and current: the same design at heart."""
    time, volt = 24 / frequency, voltage / 400
    amp = capacitance * volt / time
    volts = {"V_nom": 400, "V_min": 380, "V_max": 420, "V_ref_min": 390, "V_ref_max": 410}
    volts |= {"V_ref": 400, "eta": 0.001, "eps_L": 0.0133, "V_gr": 400.3}
    values = {name: value * volt for name, value in volts.items()}
    values |= {"C_bus": capacitance, "c_B": 1 / voltage, "c_S": 1 / voltage, "T_s": 0.5 * time}
    values |= {"k1": 560 / time**2, "k2": 48 / time, "lambda_B": 25 / time}
    values |= {"kappa_erg": 5 * volt / time, "d_max": 5.5 * amp}
    values |= {"I_S_max": 12 * amp, "I_B_max": 1.5 * amp}
    for name, value in {"W_max": 3, "d_rate_max": 25, "U_S_max": 720, "U_B_max": 37.5}.items():
        values[name] = value * amp / time
    for name, value in {"E_B_goal": 5, "E_B_max": 10, "eps_H": 0.25, "E_B": 1}.items():
        values[name] = value * amp * time
    return {name: f"{value:.9g}" for name, value in values.items()}


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
@pytest.mark.parametrize(
    ("capacitance", "voltage", "frequency"),
    [(1e-4, 6, 1), (1e-4, 1500, 10_000), (10, 6, 10_000), (10, 1500, 1)],
)
def test_every_scale_works_with_both_solvers(models, solver, capacitance, voltage, frequency):
    values = scaled_design(capacitance, voltage, frequency)
    result = certify.prove(models / "hess.toml", set=values, solver=solver, refute=False)
    assert result.verdict == "proved"
    assert bound(result, "settling_time") * frequency / 24 == pytest.approx(0.2376, rel=0.03)
