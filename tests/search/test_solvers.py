"""Choosing a solver. MOSEK stands in as a mock, as no licence is at hand."""

import sys
from contextlib import nullcontext
from types import SimpleNamespace

import cvxpy
import pytest

import certify
from certify.search import sdp


class MosekError(Exception):
    pass


@pytest.fixture
def mosek(monkeypatch):
    def install(present=True, licensed=False):
        def check_out(feature):
            if not licensed:
                raise MosekError(1008)

        module = SimpleNamespace(
            Env=lambda: nullcontext(SimpleNamespace(checkoutlicense=check_out)),
            Error=MosekError,
            feature=SimpleNamespace(pts=0),
        )
        monkeypatch.setitem(sys.modules, "mosek", module)
        monkeypatch.setattr(sdp, "find_spec", lambda name: module if present else None)
        sdp._mosek_problem.cache_clear()

    yield install
    sdp._mosek_problem.cache_clear()


def test_an_unlicensed_mosek_never_breaks_a_run(mosek, models):
    mosek()
    result = certify.prove(models / "hess.toml")
    assert (result.verdict, result.solver) == ("proved", "clarabel")


@pytest.mark.parametrize(
    ("present", "missing"), [(True, "no valid licence"), (False, "not installed")]
)
def test_asking_for_mosek_says_what_is_missing(mosek, cli, models, tmp_path, present, missing):
    mosek(present)
    code, _, error = cli("prove", models / "hess.toml", "--solver", "mosek", "--out", tmp_path)
    assert code == 2
    assert missing in error


def test_a_licensed_mosek_is_the_default(mosek):
    mosek(licensed=True)
    assert sdp.choose_solver(None) == "mosek"
    assert sdp.choose_solver("SCS") == "scs"


def test_an_unknown_solver_is_bad_input():
    with pytest.raises(certify.InputError, match="clarabel, scs, mosek"):
        sdp.choose_solver("sedumi")


def test_a_solver_that_fails_leaves_the_design_unproved(monkeypatch, models):
    def fail(*_, **__):
        raise cvxpy.SolverError

    monkeypatch.setattr(cvxpy.Problem, "solve", fail)
    assert certify.prove(models / "hess.toml", refute=False).verdict == "unproved"
