"""The exported obligations, as cvc5 and Z3 decide them."""

import copy
import json
import re
from dataclasses import replace
from fractions import Fraction
from functools import partial

import cvc5
import pytest
import z3
from rules import scaled, with_model

import certify
from certify.certificate import dumps
from certify.check import check
from certify.design import read_value, with_values
from certify.report import smtlib
from certify.report.smtlib.script import Script
from certify.report.smtlib.terms import bilinear, term
from certify.result import Result


def decide(text):
    solver = cvc5.Solver(cvc5.TermManager())
    solver.setOption("strict-parsing", "true")
    parser, output = cvc5.InputParser(solver), ""
    parser.setStringInput(cvc5.InputLanguage.SMT_LIB_2_6, text, "obligation")
    while not (command := parser.nextCommand()).isNull():
        output += command.invoke(solver, parser.getSymbolManager())
    return output.strip()


def decide_by_z3(text):
    solver = z3.Solver()
    solver.from_string(text)
    return str(solver.check())


def exported(result):
    """The texts by obligation or lemma, and the index."""
    files = smtlib.render(result)
    index = json.loads(files.pop(smtlib.INDEX))
    entries = [*index["obligations"], *index["lemmas"]]
    assert sorted(name for entry in entries for name in entry["files"]) == sorted(files)
    return {entry["id"]: [files[name] for name in entry["files"]] for entry in entries}, index


def answers(texts, solver=decide):
    return {solver(text) for text in texts}


def everything(result):
    return [text for texts in exported(result)[0].values() for text in texts]


def forged(result, path=None, change=None, **values):
    witness = node = copy.deepcopy(result.witness)
    if path:
        *parents, last = (int(key) if key.isdigit() else key for key in path.split("/"))
        for key in parents:
            node = node[key]
        node[last] = change(node[last]) if callable(change) else change
    changes = dict(read_value(result.design, *item) for item in values.items())
    design = with_values(result.design, changes)
    return Result(design, witness, check(design, witness))


@pytest.fixture(scope="module")
def terminal(proof):
    return certify.prove(replace(proof().design, terminal="lmi"), refute=False)


@pytest.mark.parametrize("solver", [decide, decide_by_z3])
def test_the_hess_is_confirmed(proof, solver):
    assert answers(everything(proof()), solver) == {"unsat"}


def test_no_file_is_unsatisfiable_before_its_claim_is_denied(proof):
    for text in [*everything(proof()), *everything(proof("loop-nonlinear"))]:
        assert decide(text.partition("; The claim fails:")[0] + "(check-sat)") == "sat"


def test_the_index_says_what_is_not_exported(proof):
    texts, index = exported(proof())
    listed = {entry["id"]: entry for entry in index["obligations"]}
    assert listed.keys() == {o.id for o in (*proof().obligations, *proof().outcome.advisories)}
    assert {name for name in listed if texts[name]} == {
        *("handshake.downward", "lyapunov.iss", "lyapunov.level", "lyapunov.decay"),
        *("gamma.V_gr", "gamma.I_S", "gamma.u_S", "safety.I_B", "safety.u_B"),
        *("governor.admissible", "governor.repulsion", "governor.initial", "planner.constraints"),
    }
    assert all(entry["files"] or entry["note"] for entry in listed.values())
    assert "Not algebraic" in listed["timing.settling"]["note"]
    assert "UPPER BOUND ON THE EXPONENTIAL" in texts["slew"][0].replace("\n;", "")


@pytest.mark.parametrize(
    ("obligation", "path", "change", "values"),
    [
        ("lyapunov.iss", "P/1/1", "0.009", {}),
        ("lyapunov.iss", "P/0/1", "0.3", {}),
        ("lyapunov.iss", "cells/iss/weights/0", scaled("0.9"), {}),
        ("lyapunov.iss", None, None, {"W_max": "3.3"}),
        ("lyapunov.level", "cells/iss/level", scaled("0.99"), {}),
        ("lyapunov.decay", "cells/iss/decay", "21", {}),
        ("gamma.I_S", "threshold/rows/I_S/high/0", scaled("1.01"), {}),
        ("gamma.V_gr", "threshold/rows/V_gr/low/1", "0", {}),
        ("gamma.u_S", None, None, {"U_S_max": "60"}),
        ("governor.admissible", "threshold/rows/I_S/low/0", "0.001", {}),
        ("governor.initial", None, None, {"initial.V_gr": "401"}),
        ("governor.repulsion", None, None, {"eta_rep": "0.5"}),
        ("handshake.downward", None, None, {"V_nom": "411"}),
        ("safety.u_B", "slew/r_B", "1.5", {}),
        ("planner.constraints", None, None, {"d_max": "11"}),
        ("envelope", "cells/response/rate", "20.1", {}),
        ("planner.law", "planners/0/proof/samples/0/plan/0", "1.6", {}),
    ],
)
def test_a_forgery_has_a_counterexample(proof, obligation, path, change, values):
    result = forged(proof(), path, change, **values)
    assert result.verdict != "proved"
    assert any(decide(text) == "sat" for text in exported(result)[0][obligation])


def redefined(text, **values):
    for name, value in values.items():
        text, count = re.subn(rf"(\(define-fun {name} \(\) Real ).*", rf"\g<1>{value})", text)
        assert count == 1
    return text


def test_the_checkers_own_figures_are_put_to_the_test(proof):
    texts = exported(proof())[0]
    induction, exponential = texts["slew"]
    assert decide(redefined(induction, G="1.49999")) == "sat"
    assert decide(redefined(exponential, beta="0.0000037266")) == "sat"  # e^−12.5 = 3.72665e-6.
    assert decide(redefined(exponential, beta="0.0000037267")) == "unsat"
    assert decide(redefined(texts["planner.law"][0], low="0", high="1.4999")) == "sat"
    assert decide(redefined(texts["derivation"][0], z1="0")) == "sat"


def test_ranges_give_a_file_for_each_corner(proof):
    texts = exported(proof(k1="[550, 570]"))[0]
    assert len(texts["lyapunov.decay"]) >= 2
    del texts["planner.law"], texts["slew"]
    assert answers(text for group in texts.values() for text in group) == {"unsat"}


def test_a_start_that_rests_on_the_envelope_is_not_exported(proof):
    assert proof("hess-fixed-p").verdict == "proved"
    assert not exported(proof("hess-fixed-p"))[0]["governor.initial"]


def test_the_terminal_inequalities(terminal):
    texts = exported(terminal)[0]
    for name in ("planner.terminal", "planner.sandwich", "planner.descent"):
        assert answers(texts[name]) == {"unsat"}
    weak = forged(terminal, "planners/0/proof/move_cost/0/0", scaled("0.01"))
    assert answers(exported(weak)[0]["planner.descent"]) == {"sat"}


@pytest.mark.parametrize("name", ["linear", "nonlinear", "van-der-pol", "governed"])
def test_single_loops_are_confirmed(proof, name):
    assert answers(everything(proof(f"loop-{name}"))) == {"unsat"}


@pytest.mark.parametrize(
    ("name", "obligation", "path", "change", "values"),
    [
        ("linear", "envelope", "march/metric", [["1", "0"], ["0", "1"]], {}),
        ("van-der-pol", "lyapunov", "sets/0/cap", "2.31", {}),
        ("nonlinear", "lyapunov", None, None, {"kp": "0.4"}),
        ("nonlinear", "initial", None, None, {"initial.e": "0.14"}),
        ("governed", "lyapunov", None, None, {"kd": "0"}),
    ],
)
def test_a_forged_loop_has_a_counterexample(proof, name, obligation, path, change, values):
    texts = exported(forged(proof(f"loop-{name}"), path, change, **values))[0]
    concerned = [text for key in texts if key.startswith(obligation) for text in texts[key]]
    assert "sat" in answers(concerned, decide_by_z3)


@pytest.mark.parametrize("size", [2, 5])
@pytest.mark.parametrize(
    ("corner", "negative", "singular"),
    [
        ([[2, 1], [1, 1]], "unsat", "unsat"),
        ([[1, 1], [1, 1]], "unsat", "sat"),
        ([[0, 0], [0, 1]], "unsat", "sat"),
        ([[0, 1], [1, 9]], "sat", "sat"),
        ([[1, 2], [2, 3]], "sat", "sat"),
    ],
)
def test_elimination_agrees_with_the_direct_statement(size, corner, negative, singular):
    rows = [
        [corner[i][j] if max(i, j) < 2 else int(i == j) for j in range(size)] for i in range(size)
    ]
    for or_zero, expected in ((False, negative), (True, singular)):
        script = Script("test", "", "")
        script.deny(script.negative(partial(bilinear, rows), size, or_zero=or_zero))
        assert decide(script.text("")) == expected


def test_numbers_are_exact():
    assert term(Fraction(-1, 3)).text == "(- (/ 1 3))"
    assert term(Fraction("0.125")).text == "0.125"
    assert term(10**5000).text == f"(/ 1{'0' * 5000} 1)"


def test_a_users_text_stays_in_comments(proof):
    hostile = 'x\n(assert false)\r(exit)\u2028|"é 电池\x00' + "y" * 300
    result = forged(proof(), "cells/iss/level", scaled("0.5"))
    named = replace(result, design=replace(result.design, name=hostile))
    (plain,), (text,) = (exported(r)[0]["lyapunov.level"] for r in (result, named))
    code = [[x for x in t.splitlines() if not x.startswith(";")] for t in (plain, text)]
    assert code[0] == code[1]
    assert "é 电池" in text
    assert decide(text) == decide_by_z3(text) == "sat"


def test_a_name_of_the_model_may_be_a_word_of_smtlib(proof):
    design = with_model(proof().design, "disturbances/ite", {"unit": "A/s", "range": [0, 0]})
    design = with_model(design, "states/I_S/rate", "u_S + w + ite")
    assert answers(exported(certify.prove(design, refute=False))[0]["derivation"]) == {"unsat"}


def test_the_command_replaces_an_earlier_export_and_nothing_else(proof, cli, tmp_path):
    folder, certificate = tmp_path / "second opinion", tmp_path / "certificate.json"
    certificate.write_text(dumps(proof()))
    code, out, _ = cli("check", certificate, "--smtlib", folder, "--json")
    assert (code, json.loads(out)["files"]) == (0, [str(folder / "index.json")])
    (folder / "099-mine.smt2").write_text("(check-sat)")
    certificate.write_text(dumps(proof("loop-linear")))
    assert cli("check", certificate, "--smtlib", folder)[0] == 0
    assert {path.name for path in folder.iterdir()} == {
        *("001-envelope.smt2", "099-mine.smt2", "index.json")
    }
    assert cli("check", certificate, "--smtlib", certificate)[0] == 2


def test_a_witness_with_nothing_in_it_exports_what_it_can(proof):
    design, witness = proof().design, {"slew": proof().witness["slew"]}
    texts, index = exported(Result(design, witness, check(design, witness)))
    assert index["verdict"] == "unproved"
    assert texts["safety.u_B"]
    assert not texts["lyapunov.iss"]
