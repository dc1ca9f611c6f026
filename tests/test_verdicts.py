"""A few seconds of each hunt. `python -m benchmarks.verdicts` runs them at length."""

import pytest

from benchmarks.verdicts import coverage, fits, minima, units
from benchmarks.verdicts.fits import Setting

pytestmark = pytest.mark.random


@pytest.mark.parametrize(
    "setting",
    [Setting("peak", bounded=True), Setting("hinge", "huber"), Setting("inhibition", dtype="f4")],
    ids=lambda setting: setting.family,
)
def test_scipy_cannot_improve_on_a_fit(setting):
    tally = fits.judge(setting, 40, seed=1)
    assert tally.successes >= 15 and not tally.wrong_successes and not tally.wrong_failures


@pytest.mark.parametrize(
    "setting",
    [minima.Setting("wells"), minima.Setting("valley", "nelder-mead", bounded=True)],
    ids=str,
)
def test_scipy_cannot_improve_on_a_minimum(setting):
    tally = minima.judge(setting, 60, seed=133)
    assert tally.successes >= 30 and not tally.wrong_successes and not tally.wrong_failures


def test_wild_trials_do_not_pass_a_stall_on_a_kink():
    assert not minima.judge(minima.Setting("deviations", "newton"), 100, seed=42).wrong_successes


def test_scipy_cannot_improve_on_a_listed_optimum():
    tally = minima.judge_search("waves", seed=0)
    assert tally.judged >= 2 and not tally.wrong_successes


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_units_change_nothing(dtype):
    tally = units.judge("peak", dtype, 60, seed=0)
    assert tally.successes >= 30 and not tally.wrong_successes and not tally.wrong_failures


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
@pytest.mark.parametrize("noise", [0.3, 3, 1000])
def test_intervals_hold_the_truth_or_are_unknown(loss, noise):
    found = coverage.measure(loss, noise, 600, seed=0, kinds=("t", "profile", "prediction"))
    assert all(each.is_right for each in found.values()), found
    assert loss == "cauchy" or not any(each.unknown for each in found.values())
