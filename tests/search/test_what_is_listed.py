"""A search lists true minima, each once, and hides nothing lower."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from jaxopt_lite.search import allowance, catalogue, rounds

SQUARE = [(-5, 5)] * 2
T = np.linspace(0, 10, 30)


def wall(p):
    return 1e10 if p[0] + p[1] > 2 else (p[0] - 3) ** 2 + (p[1] - 1) ** 2


def floor(p):
    return np.minimum((p[0] - 3) ** 2 - 2, np.maximum(abs(p[0] + 3), 1) - 6)


def stairs(p):
    return np.sum(np.floor(p + 0.5) ** 2)


def decay(p):
    return np.sum((p[0] * np.exp(-p[1] * T) + p[2] - 5 * np.exp(-0.4 * T) - 1) ** 2)


def bukin(p):
    return 100 * np.sqrt(abs(p[1] - 0.01 * p[0] ** 2)) + 0.01 * abs(p[0] + 10)


def d_criterion(t, h=1e-6):
    """For a * exp(-k t) at k = 1/2 the best times are 0 and 2, where the determinant is 4 / e^2."""
    by_a = ((1 + h) * np.exp(-t / 2) - (1 - h) * np.exp(-t / 2)) / (2 * h)
    by_k = (np.exp(-(0.5 + h) * t) - np.exp(-(0.5 - h) * t)) / (2 * h)
    return -np.log(by_a @ by_a * (by_k @ by_k) - (by_a @ by_k) ** 2 + 1e-12)


@pytest.mark.parametrize(
    ("fun", "bounds", "values", "kinds"),
    [
        (wall, SQUARE, [2], ["minimum"]),
        (floor, SQUARE[:1], [-5, -2], ["flat", "minimum"]),
        (stairs, SQUARE, [0], ["flat"]),
        (decay, [(1e-5, 1e5)] * 3, [0], ["minimum"]),
        (bukin, [(-15, -5), (-3, 3)], [0], ["minimum"]),
        (d_criterion, [(0, 10)] * 2, [2 - np.log(4)] * 2, ["minimum"] * 2),
    ],
)
def test_each_minimum_once(fun, bounds, values, kinds):
    found = jl.multistart(fun, bounds)
    assert (found.kind.tolist(), found.stopped) == (kinds, "unseen")
    assert_allclose(found.fun, values, atol=1e-5)


def test_the_faces_of_a_simplex_are_one_valley():
    found = jl.multistart(np.prod, [(0, 1)] * 4, constraints=jl.Constraint(np.sum, 1, 1))
    assert found.kind.tolist() == ["flat"] and found.fun[0] < 1e-12


def test_kinks_everywhere():
    powers = 2.0 ** np.arange(1, 33)[:, None]

    def katsuura(x):
        return np.prod(1 + np.sum(np.abs(powers * x - np.round(powers * x)) / powers, axis=0))

    assert jl.multistart(katsuura, SQUARE, 128).fun[0] == pytest.approx(1)


def test_a_width_that_collapses_is_no_minimum():
    data = np.random.default_rng(0).normal(np.repeat([0, 5], 25))

    def mixture(p):
        first, second = (np.exp(-0.5 * ((data - m) / s) ** 2) / s for m, s in (p[1:3], p[3:]))
        return -np.sum(np.log(p[0] * first + (1 - p[0]) * second))

    found = jl.multistart(mixture, [(0, 1), *[(-3, 8), (0, 5)] * 2], 1024)
    assert found.x[:, 2::2].min() > 1e-4 and jl.Status.UNBOUNDED in found.failures
    assert_allclose(sorted(found.x[0, 1::2]), data.reshape(2, -1).mean(axis=1), atol=0.01)


def test_few_starts_hop_too():
    def rastrigin(x):
        return np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x))

    blind, hopped = (jl.multistart(rastrigin, [(-4, 6)] * 8, 1000, hopping=h) for h in (0, 1))
    assert hopped.fun[0] < blind.fun[0] - 1
    with pytest.warns(UserWarning, match="none hops"):
        jl.multistart(rastrigin, [(-4, 6)] * 8, sampler=np.ones((4, 8)), n_starts=4, hopping=True)


def test_a_flat_minimum_beside_a_constraint_is_listed_once():
    below = jl.Constraint(np.sum, upper=5)
    assert len(jl.multistart(lambda p: np.sum((p - 1) ** 4) + 1, SQUARE, constraints=below)) == 1


def test_of_too_many_optima_the_best_are_listed(monkeypatch):
    def wells(x):
        return x[0] / 100 - np.cos(2 * np.pi * x[0])

    monkeypatch.setattr(catalogue, "MOST_OPTIMA", 40)
    monkeypatch.setattr(rounds, "LARGEST_ROUND", 8)
    monkeypatch.setattr(sys.modules["jaxopt_lite.search.multistart"], "LARGEST_ROUND", 8)
    starts = np.random.default_rng(0).permutation(np.arange(200) % 100)[:, None] + 0.01
    with pytest.warns(UserWarning, match="120 starts ended at others"):
        found = jl.multistart(wells, [(-0.5, 99.5)], sampler=starts, method="trust-region")
    assert_allclose(found.x[:, 0], np.arange(40), atol=1e-3)
    assert np.all(found.hits == 2)


def test_a_floor_that_rounding_makes_level_is_one_optimum():
    found = jl.multistart(lambda x: np.sum((x - 0.3) ** 8) + 1, [(-3, 3)] * 3)
    assert len(found) == 1 and found.hits[0] == found.n_starts


def test_ends_on_kinks_beyond_the_allowance_are_counted(monkeypatch):
    monkeypatch.setattr(allowance, "_AT_LEAST", 0)
    monkeypatch.setattr(allowance, "_SHARE", 0)
    monkeypatch.setattr(allowance, "_FIRST", 0)
    found = jl.multistart(lambda x: np.abs(np.sin(x[0])) + x[0] / 100, [(2, 98)], 512)
    assert_allclose(found.x[:, 0], np.pi * np.arange(1, len(found) + 1), rtol=1e-7)
    assert 0 < len(found) < 31 and found.hits.sum() + found.failed == 512
