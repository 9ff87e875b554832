"""Which designs are taken, the exit codes, the thresholds and certificates at hand."""

import json
from pathlib import Path

import pytest

from certify import api
from certify.design import fingerprint, load_design
from certify.errors import ToolFault

SLOW = ("a = 2", "a = 1.25")  # The margin is 0.2.
UNSAFE = ("a = 2", "a = 0.5")


def verdicts(report):
    return {design["path"]: design["verdict"] for design in report["designs"]}


def kinds(design):
    return [finding["kind"] for finding in design["findings"]]


def test_all_proved_is_exit_0_with_the_json_of_prove(repo):
    code, report = repo.gate(repo.write("a.toml"))
    assert (code, report["verdict"], report["passed"]) == (0, "proved", True)
    (obligation,) = report["obligations"]
    assert (obligation["id"], obligation["status"]) == ("safety.x", "proved")
    assert 0.49 < obligation["margin"] <= 0.5
    assert report["bounds"] == report["designs"][0]["bounds"] != {}


def test_designs_are_proved_in_worker_processes(repo, cli):
    repo.write("a.toml"), repo.write("b.toml", UNSAFE)
    code, out, _ = cli("gate", ".", "--jobs", 2, "--json")
    assert code == 1
    assert verdicts(json.loads(out)) == {"a.toml": "proved", "b.toml": "violated"}


def test_a_bad_design_is_exit_2_and_hides_no_other(repo):
    repo.write("a.toml"), repo.write("b.toml", UNSAFE), repo.write("c.toml", ("a = 2", "a = "))
    code, report = repo.gate(".", "absent.toml")
    assert (code, report["passed"]) == (2, False)
    assert list(verdicts(report).values()) == ["proved", "violated", "invalid", "invalid"]
    places = [(error["file"], error["line"]) for error in report["errors"]]
    assert ("c.toml", 3) in places
    assert ("absent.toml", None) in places


@pytest.mark.parametrize("error", [ToolFault("broken"), ZeroDivisionError("broken")])
def test_a_fault_is_exit_3_and_hides_no_other(repo, monkeypatch, error):
    def prove(design, prove=api.prove, **options):
        if design.source.path.name == "a.toml":
            raise error
        return prove(design, **options)

    monkeypatch.setattr(api, "prove", prove)
    code, out, err = repo.run(repo.write("a.toml"), repo.write("b.toml", SLOW))
    assert code == 3
    assert "FAULT  a.toml" in out
    assert "PROVED  b.toml" in out
    assert "error: a.toml: FAULT OF THE TOOL" in err


def test_a_folder_stands_for_the_designs_under_it(repo):
    for name in ("d/a.toml", "d/sub folder/é.toml", "d/.hidden/b.toml", "d/env/c.toml"):
        repo.write(name)
    repo.write("d/env/pyvenv.cfg", text="")
    repo.write("d/m.model.toml", text="broken = ")
    repo.write("d/pyproject.toml", text="[project]\nname = 'x'\n")
    code, report = repo.gate("d", "d/../d/a.toml")
    assert (code, list(verdicts(report))) == (0, ["d/a.toml", "d/sub folder/é.toml"])
    assert [(f["kind"], f["file"]) for f in report["findings"]] == [("skipped", "d/pyproject.toml")]


@pytest.mark.parametrize("text", ["", "[dynamics", 'modle = "hess"\n[parameters]\nk1 = 1'])
def test_a_damaged_design_in_a_folder_is_not_skipped(repo, text):
    repo.write("a.toml"), repo.write("b.toml", text=text)
    code, report = repo.gate(".")
    assert (code, verdicts(report)["b.toml"]) == (2, "invalid")


@pytest.mark.parametrize("arguments", [(), (".",), ("m.model.toml",), (".", "--against", "HEAD")])
def test_no_designs_is_an_error(repo, arguments):
    repo.write("m.model.toml", text="")
    code, out, err = repo.run(*arguments)
    assert code == 2
    assert "no designs" in err
    assert "FAILED" in out


def test_a_model_stands_for_the_designs_that_use_it_even_when_broken(repo, hess):
    hess(model=[("[states]", "[states")]), repo.write("other.toml")
    for arguments in (["bus.model.toml"], ["bus.model.toml", "bus.toml"]):
        code, report = repo.gate(*arguments)
        assert (code, verdicts(report)) == (2, {"bus.toml": "invalid"})
        assert report["errors"][0]["file"] == "bus.model.toml"


def test_changed_files_stand_for_the_designs_that_they_affect(repo):
    matrices = '[matrices]\nA = "A.csv"\n[initial]\nx1 = 0.5\n[limits]\nx1 = [-1, 1]\n'
    repo.write("d/m.toml", text=matrices), repo.write("d/A.csv", text="-2\n"), repo.write("b.toml")
    project = repo.write("pyproject.toml", text="[project]\n")
    code, report = repo.gate("--changed", "d/A.csv", project)
    assert (code, verdicts(report)) == (0, {"d/m.toml": "proved"})
    code, report = repo.gate("--changed", project)
    assert (code, report["designs"]) == (0, [])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (("--min-margin", "19%"), []),
        (("--min-margin", "0.21"), ["floor"]),
        (("--max-loss", "0.31"), []),
        (("--max-loss", "29%"), ["loss"]),
    ],
)
def test_thresholds_on_a_margin_that_falls_from_a_half_to_a_fifth(repo, options, expected):
    repo.write("a.toml"), repo.commit(), repo.write("a.toml", SLOW)
    code, design = repo.design("a.toml", *options)
    assert (code, design["verdict"], kinds(design)) == (len(expected), "proved", expected)
    assert design["passed"] is (not expected)


def test_sized_margins_are_exempt_from_the_floor(repo, hess):
    code, report = repo.gate(hess(), "--min-margin", "10%")
    assert code == 0
    assert any(o["sized"] and o["margin"] < 0.1 for o in report["designs"][0]["obligations"])


@pytest.mark.parametrize(
    "options",
    [
        ("--min-margin", "5"),
        ("--min-margin", "nan"),
        ("--min-margin", "-0.1"),
        ("--max-loss", "5%"),
        ("--fail-on-loosening",),
        ("--certificates", "absent"),
        ("--cache", "a.toml"),
        ("--junit", "a.toml"),
        ("--markdown", "."),
    ],
)
def test_bad_usage_names_the_option(repo, options):
    text = repo.write("a.toml").read_text()
    code, _, err = repo.run("a.toml", *options)
    assert code == 2
    assert options[0] in err
    assert Path("a.toml").read_text() == text


def test_a_report_that_cannot_be_written_leaves_the_verdicts(repo):
    code, out, err = repo.run(repo.write("a.toml"), "--junit", "a.toml/junit.xml")
    assert code == 2
    assert "PROVED  a.toml" in out
    assert "cannot write" in err


def certificate_of(repo, design):
    repo.gate(design, "--cache", ".made")
    (made,) = Path(".made").iterdir()
    text = made.read_text()
    made.unlink()
    return text


@pytest.mark.parametrize(
    "place", ["a.certificate.json", "out/certificate.json", "p/x/certificate.json"]
)
def test_a_certificate_at_hand_replaces_the_search(repo, monkeypatch, place):
    repo.write(place, text=certificate_of(repo, repo.write("a.toml")))
    Path("p").mkdir(exist_ok=True)
    repo.write("a.toml", ("a = 2", "a = 2.0  # The same."))
    monkeypatch.delattr(api, "search")
    code, report = repo.gate("a.toml", "--certificates", "p")
    assert (code, report["designs"][0]["certificate"]) == (0, place)


def test_the_cache_serves_both_versions(repo, monkeypatch):
    repo.write("a.toml"), repo.commit(), repo.write("a.toml", SLOW)
    _, searched = repo.design("a.toml", "--cache", "c")
    monkeypatch.delattr(api, "search")
    code, checked = repo.design("a.toml", "--cache", "c")
    assert (code, searched["certificate"]) == (0, None)
    assert checked["margins"] == searched["margins"]


def test_a_cache_that_cannot_be_written_is_only_a_warning(repo):
    code, report = repo.gate(repo.write("a.toml"), "--cache", "a.toml/cache")
    assert (code, kinds(report)) == (0, ["certificate"])


def test_a_stale_or_corrupt_certificate_falls_back_to_a_search(repo):
    text = certificate_of(repo, repo.write("a.toml"))
    repo.write("a.certificate.json", text=text[: len(text) // 2])
    code, report = repo.gate("a.toml")
    assert (code, kinds(report["designs"][0])) == (0, ["certificate"])
    repo.write("a.certificate.json", text=text)
    code, report = repo.gate(repo.write("a.toml", SLOW))
    assert (code, report["designs"][0]["certificate"]) == (0, None)
    assert report["obligations"][0]["margin"] <= 0.2


def test_a_certificate_that_claims_another_design_proves_nothing(repo):
    document = json.loads(certificate_of(repo, repo.write("a.toml")))
    document["claims"]["fingerprint"] = fingerprint(load_design(repo.write("a.toml", UNSAFE)))
    for value in ("2", "0.5"):
        document["design"]["values"]["a"] = value
        repo.write("a.certificate.json", text=json.dumps(document))
        code, report = repo.gate("a.toml")
        assert (code, report["verdict"]) == (1, "violated")
        assert "certificate" in kinds(report["designs"][0])
