"""The comparison of two versions: its arithmetic on made-up runs, and the command itself."""

import json
from dataclasses import replace

import pytest

from bench.compare import command
from bench.compare.speed import Pair
from bench.fresh.trials import Call, Trial, attempt


def plain_sampling(seconds_a_point, deviation):
    """Runs whose time is in proportion to n, and whose error falls as its root."""

    def trial(call, n):
        error = deviation / n**0.5
        return Trial(call, seconds_a_point * n, error=error, stderr=error, half_interval=error, converged=True)

    budgets = [trial(Call("made-up", 0, n), n) for n in (1 << 10, 1 << 15, 1 << 20)]
    return [*budgets, trial(Call("made-up", 0, 1 << 23, 1e-2), (deviation / 1e-2) ** 2)]


def test_twice_the_time_a_point_is_twice_the_time():
    assert Pair(plain_sampling(1e-6, 1), plain_sampling(2e-6, 1)).ratio() == pytest.approx(2)


def test_twice_the_error_is_up_to_four_times_the_time():
    """No side is credited with less time than its smallest budget took."""
    pair = Pair(plain_sampling(1e-6, 1), plain_sampling(1e-6, 2))
    assert pair.tolerance_ratio() == pytest.approx(4)
    assert pair.budget_ratio() == pytest.approx((2 * 4 * 4) ** (1 / 3))
    assert pair.ratio() * Pair(pair.candidate, pair.baseline).ratio() == pytest.approx(1)


def test_a_quick_answer_that_misses_its_tolerance_gains_nothing():
    *budgets, honest = baseline = plain_sampling(1e-6, 1)
    hasty = replace(honest, seconds=honest.seconds / 4, error=2 * honest.error)
    assert Pair(baseline, [*budgets, hasty]).tolerance_ratio() == pytest.approx(1)


def test_a_call_that_raises_is_neither_covered_nor_silent():
    trial = attempt(Call("genz-product/0", seed=0, n=-1))
    assert trial.failure.startswith("ValueError")
    assert not (trial.covered or trial.silent_miss or trial.false_alarm)


def test_a_saved_side_is_met_with_the_same_calls(tmp_path, capsys, request):
    first, second = tmp_path / "first.json", tmp_path / "second.json"
    choice = ["--families", "genz-product", "--problems", "1", "--seeds", "1", "--budgets", "10"]
    command.main(["--baseline", str(request.config.rootpath), "--save", str(first), *choice])
    command.main(["--cached", str(first), "--save", str(second), "--rows"])
    sides = [json.loads(path.read_text())[side] for path in (first, second) for side in ("baseline", "candidate")]
    outcomes = [[(trial["call"], trial["error"], trial["failure"]) for trial in side["trials"]] for side in sides]
    assert all(outcome == outcomes[0] for outcome in outcomes)
    assert not any(failure for *_, failure in outcomes[0])
    assert "genz-product/0" in capsys.readouterr().out
