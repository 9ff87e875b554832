from fractions import Fraction
from itertools import combinations

import pytest

import certify
from certify.design import with_values
from certify.interval import Interval
from certify.review.axes import holds, roundest
from certify.review.trials import Trial, attempt
from certify.simulate.trial import replay


def overlap(a, b):
    return all(x.low < y.high and y.low < x.high for x, y in zip(a, b, strict=True))


def test_the_boxes_tile_the_ranges(mapped):
    review, _ = mapped
    assert sum(tile.share for tile in review.tiles) == 1
    assert not any(overlap(a.box, b.box) for a, b in combinations(review.tiles, 2))
    assert review.finished


def test_verdicts_agree_with_the_closed_form(mapped):
    review, _ = mapped
    for tile in review.tiles:
        k, b = tile.box
        if tile.verdict == "proved":
            assert b.high <= k.low
            assert k.high <= 4
        if tile.verdict == "violated":
            assert holds(tile.box, tile.point)
            assert (tile.finding.obligation, tile.point[0].low > 4) == ("safety.effort", True)
    assert review.share("proved") > 0.5  # Of 4/7.
    assert review.share("violated") > 0.1


def test_each_proved_box_has_a_certificate_for_all_of_it(mapped):
    review, folder = mapped
    for box in review.to_json()["boxes"]:
        if box["verdict"] == "proved":
            ranges = {key: Interval(*map(Fraction, ends)) for key, ends in box["exact"].items()}
            design = with_values(review.design, ranges)
            assert (
                certify.check_certificate(folder / box["certificate"], design).verdict == "proved"
            )


def test_a_counterexample_replays(mapped):
    review, folder = mapped
    box = next(box for box in review.to_json()["boxes"] if box["verdict"] == "violated")
    replayed = replay(folder / box["counterexample"]["file"])
    assert replayed.verdict == "violated"
    assert {key: replayed.design.values[key].low for key in box["point"]} == pytest.approx(
        box["point"]
    )


def test_headroom_is_proved_end_to_end_and_near_the_truth(mapped):
    review, _ = mapped
    k, b = review.headroom
    assert (k.down.reach, b.down.reach, b.up.reach) == (2, 0.5, 1.5)
    assert 3.9 < k.up.reach <= 4 <= k.up.lost[0]
    reach = k.today.high
    for trial in k.up.proofs:
        assert trial.purpose == "prove"
        assert review.findings[trial].proved
        assert reach in dict(trial.changes)["k"]
        reach = dict(trial.changes)["k"].high
    assert reach == k.up.reach


def test_a_box_of_a_layered_design_and_the_default_that_follows_it(hess, tmp_path):
    span = Interval(Fraction("0.99"), Fraction("1.01"))
    finding = attempt(hess, Trial("prove", (("C_bus", span),)), "clarabel")
    (tmp_path / "box.json").write_bytes(finding.evidence)
    checked = certify.check_certificate(tmp_path / "box.json")
    assert finding.verdict == checked.verdict == "proved"
    # Each point is a design of its own, whose controller assumes its own capacitance.
    assert checked.design.values["C_ctrl"] == span
    assert Trial("widen", (("C_bus", span),)).apply(hess).values["C_ctrl"] == Interval.of(1)


def test_a_tolerance_widens_under_one_proof(pretend, hess):
    found = pretend(lambda W_max: 1, hess, {"W_max": "1:4"}, headroom=["initial.E_B"])
    room = found.headroom[1]
    assert [dict(trial.changes) for trial in room.up.proofs] == [{"initial.E_B": Interval(0, 4)}]


def test_the_headroom_of_every_parameter(pretend, hess):
    def margin(W_max, eta_bias, N):
        return min(5 - W_max, Fraction(1, 2) - abs(eta_bias), N - 6.5)

    found = pretend(margin, hess, {"k1": "200:1500"}, headroom=["all"], detail=1).to_json()
    rooms = {key: room["proved"] for key, room in found["headroom"].items()}
    assert rooms.keys() == {key for key in hess.values if not key.startswith("initial.")}
    assert (rooms["N"], rooms["Q"]) == ([7, 80], [0.25, 4])
    assert rooms["W_max"] == pytest.approx([0.75, 5], abs=0.06)
    assert rooms["eta_bias"] == pytest.approx([-0.5, 0.5], abs=0.02)


def test_one_value_gives_intervals_and_curves(pretend, hess):
    found = pretend(lambda k1: min(k1 - 333, 1111 - k1) / 1000, hess, {"k1": "200:1500"}).to_json()
    ((low, high),) = found["intervals"]
    assert 333 < low < 336
    assert 1108 < high < 1111
    assert len(found["curves"]["rule"]) > 30
    assert all(
        y == pytest.approx(min(x - 333, 1111 - x) / 1000) for x, y in found["curves"]["rule"]
    )
    assert found["headroom"]["k1"]["proved"][0] <= low


def test_float_ends_lie_within_the_exact_box(pretend, hess):
    found = pretend(lambda T_s: T_s - Fraction(1, 3), hess, {"T_s": "0.1:0.7"}, detail=16)
    for box in found.to_json()["boxes"]:
        (low, high), exact = box["ranges"]["T_s"], [*map(Fraction, box["exact"]["T_s"])]
        assert exact[0] <= Fraction(low) < Fraction(high) <= exact[1]
        assert [low, high] == pytest.approx(exact, rel=1e-15)


def test_an_island_is_found_and_no_violated_box_holds_a_proved_point(pretend, hess):
    def margin(k1, k2):
        return 1 - ((k1 - 1130) / 130) ** 2 - ((k2 - 27) / 8) ** 2

    found = pretend(margin, hess, {"k1": "200:1500", "k2": "10:90"})
    assert found.share("proved") > 0.018  # Of 0.0314.
    passed = [point for point, finding in found.samples.items() if finding.proved]
    violated = [tile.box for tile in found.tiles if tile.verdict == "violated"]
    assert not any(holds(box, point) for box in violated for point in passed)
    assert found.share("violated") > 0.9
    assert not found.headroom


def test_a_count_is_cut_between_whole_numbers(pretend, hess):
    found = pretend(lambda N: N - 6.5, hess, {"N": "2:40"})
    assert found.intervals() == [Interval(7, 40)]
    assert found.share("proved") == Fraction(34, 39)
    assert (found.headroom[0].down.reach, found.headroom[0].down.lost[0]) == (7, 6)


@pytest.mark.parametrize("idle", [["Q"], ["Q", "eta_rep", "kappa_erg"]])
def test_values_that_do_not_matter_are_hardly_halved(pretend, hess, idle):
    vary = {"k1": "200:1500", "k2": "10:90"} | dict.fromkeys(idle, "0.1:0.4")
    found = pretend(lambda k1: (k1 - 433) / 1000, hess, vary, detail=32)
    assert sum(tile.share for tile in found.tiles) == 1
    assert 0.7 < found.share("proved") < 1067 / 1300


def test_the_time_limit_leaves_a_true_map(pretend, hess):
    found = pretend(lambda k1: 1, hess, {"k1": "200:1500"}, seconds=1e-9)
    assert found.today.proved
    assert not found.finished
    assert [box["verdict"] for box in found.to_json()["boxes"]] == ["unproved"]
    assert found.to_json()["headroom"]["k1"]["proved"] == [560, 560]


def test_values_that_clash_are_unproved(hess):
    clash = ("V_max", Interval.of(390)), ("V_min", Interval.of(395))
    finding = attempt(hess, Trial("probe", clash), "clarabel")
    assert finding.verdict == "unproved"
    assert "not a valid design: the limit on V_gr is reversed" in finding.message


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--vary", "k3=1:2"], "--vary k3: unknown name"),
        (["--vary", "k1=5"], "expected a range"),
        (["--vary", "k1=9:2"], "reversed"),
        (["--vary", "k1"], "NAME=LOW:HIGH"),
        (["--vary", "T_s=0:1"], "above 0"),
        (["--vary", "N=1.5:4"], "whole number"),
        (["--vary", "k1=1:2", "--vary", "parameters.k1=1:3"], "given twice"),
        (["--vary", "k1=1:2", "--headroom", "k4"], "--headroom k4"),
        (["--vary", "k1=1:2", "--time-limit", "0"], "above 0"),
    ],
)
def test_bad_options_are_refused(cli, models, tmp_path, options, cause):
    code, _, err = cli("review", models / "hess.toml", "--out", tmp_path / "out", *options)
    assert code == 2
    assert cause in err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("low", "high", "expected"),
    [
        ("768", "931", "800"),
        ("-0.3", "0.1", "0"),
        ("0.01231", "0.01242", "0.0124"),
        ("-7", "-7", "-7"),
    ],
)
def test_roundest(low, high, expected):
    assert roundest(Interval(Fraction(low), Fraction(high))) == Fraction(expected)
