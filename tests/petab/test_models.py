"""What SBML and the tables can say, against closed forms."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxopt_lite as jl
from benchmarks.petab_files import MEASUREMENTS, OBSERVABLES, PARAMETERS, document, write
from tests.engine.native.differential import run
from tests.science.comparing import slopes_in_python, with_slopes

T = np.array([0, 0.5, 1, 2, 3.5])


def test_reactions_rules_and_events(tmp_path):
    model = document(
        """[A] = 1; [B] = 0; [H] = 0; [G] = 0; k = 1; lag = 1; dosed = 0; late = 0; hill = 0
        half = lambda(x, x / 2); twice := half(4) * k; 2 A -> B: cell * twice * A
        late' = piecewise(k, time > lag, 0); -> H: cell; hill' = H^(k / 2) + 1 / (1 + (k / H)^1)
        at time >= 0: dosed = 1; at time >= 2 && dosed > 0: dosed = dosed + k
        at dosed > 1.1: G = 5""",
        volume=3,
    )
    model.getModel().getSpecies("B").setHasOnlySubstanceUnits(True)
    names = ["A", "B", "late", "hill", "dosed", "G"]
    observables = "|".join(f"o{name} {name} 1" for name in names)
    rows = "|".join(f"o{name} c {t} 1" for name in names for t in T)
    problem = jl.petab.load(
        write(tmp_path, model, "k lin 0 9 0.7 1|lag log 0.1 9 0.8 1", observables, rows)
    )

    def simulated(x):
        k, left = x[0], np.exp(-4 * x[0] * T)
        late, hill = k * np.maximum(T - np.exp(x[1]), 0), T ** (1 + k / 2) / (1 + k / 2)
        hill += T - k * np.log(1 + T / k)
        return np.r_[left, 1.5 * (1 - left), late, hill, 1 + k * (T >= 2), 5 * (T >= 2)]

    nll, x = lambda x: -stats.norm.logpdf(simulated(x), 1).sum(), problem.nominal
    value, slopes = run(with_slopes(problem.nll), x[None])
    assert_allclose(value, nll(x), 1e-7)
    assert_allclose(slopes, slopes_in_python(nll, x[None], 1e-4), 1e-5)


def test_steady_states_and_parameters_of_conditions(tmp_path):
    model = "[A] = 1; [B] = 0; k = 1; back = 1; total = 1; A = total; A -> B: k*A - back*B"
    parameters = "k1 log10 0.1 9 2 1|k2 log10 0.1 9 0.5 1|sum lin 0 9 3 1|scale lin 0 9 2 0"
    rows = [("one", "two", 0.4), ("two", "one", 0.4), ("_", "one", 0.4), ("one", "reset", "inf")]
    header = f"{MEASUREMENTS} preequilibrationConditionId observableParameters"
    lines = "|".join([header, *(f"b {c} {t} 1 {before} scale;k1" for before, c, t in rows)])
    observable = "b observableParameter1_b*B+observableParameter2_b 0.1*b"
    conditions = "conditionId k total A|one k1 sum _|two k2 _ _|reset 4 _ k2"
    problem = jl.petab.load(write(tmp_path, model, parameters, observable, lines, conditions))

    def simulated(x):
        (k1, k2), total = 10 ** x[:2], x[2]
        rest = lambda k, total: total * k / (1 + k)
        after = lambda k, total, b: rest(k, total) + (b - rest(k, total)) * np.exp(-0.4 * (1 + k))
        b = after(k2, total, rest(k1, total)), after(k1, 1, rest(k2, 1)), after(k1, total, 0)
        return 2 * np.r_[b, rest(4, k2 + rest(k1, total))] + k1

    nll, x = lambda x: -stats.norm.logpdf(1, m := simulated(x), 0.1 * m).sum(), problem.nominal
    value, slopes = run(with_slopes(problem.nll), x[None])
    assert_allclose(value, nll(x), 1e-7)
    assert_allclose(slopes, slopes_in_python(nll, x[None], 1e-4), 1e-6)


def test_triggers_in_time_and_a_model_that_no_parameter_reaches(tmp_path):
    hour = "rem(min(time, 73), 24)"
    model = f"""[A] = 0; [B] = 0; n = 0; D = 0; at D > 0: n = n + D
        at time > 2.2 && time < 2.201: B = B + 1; at {hour} >= 8 && {hour} < 8.1: A = A + 1"""
    rows = f"{MEASUREMENTS} preequilibrationConditionId|y c 72 1 _|y d 0 1 c"
    files = model, "s lin 0 9 2 1", "y s*(A+10*B+100*n) 1", rows, "conditionId D|c 0|d 3"
    problem = jl.petab.load(write(tmp_path, *files))
    value, slope = run(with_slopes(problem.nll), np.array([[1.0]]))
    assert_allclose(
        [value[0], slope[0, 0]], [(12**2 + 312**2) / 2 + np.log(2 * np.pi), 12 * 13 + 312 * 313]
    )


def test_noise_and_priors_without_any_state(tmp_path):
    priors = ["normal 1;2", "logLaplace 0;1", "parameterScaleNormal -1;0.5", "uniform 1;4"]
    parameters = [f"p{k} log10 0.01 9 {k + 0.5} 1 {prior}" for k, prior in enumerate(priors)]
    header = f"{PARAMETERS} objectivePriorType objectivePriorParameters"
    observables = f"{OBSERVABLES} observableTransformation noiseDistribution"
    observables += (
        "|a p0+time p1 log10 normal|b log(p2,2)^2 p3 log laplace|d max(p0,2)**2 1 _ laplace"
    )
    files = write(
        tmp_path, "", "|".join([header, *parameters]), observables, "a c 1 2|b c 0 3|d c 0 1"
    )
    problem = jl.petab.load(files)
    logs = [
        stats.lognorm.logpdf(2, 1.5 * np.log(10), scale=1.5),
        stats.loglaplace.logpdf(3, 1 / 3.5, scale=np.log2(2.5) ** 2),
        stats.laplace.logpdf(1, 4),
    ]
    assert problem.nll(problem.nominal) == pytest.approx(-sum(logs))
    logs += [stats.norm.logpdf(0.5, 1, 2), stats.loglaplace.logpdf(1.5, 1), np.log(1 / 3)]
    logs += [stats.norm.logpdf(np.log10(2.5), -1, 0.5)]
    with jax.enable_x64():
        assert jax.jit(problem.objective)(problem.nominal) == pytest.approx(-sum(logs))
    assert_allclose(10 ** problem.bounds[3], [1, 4])


def decay(tmp_path, noise="normal"):
    t = np.linspace(0.2, 4, 15)
    y = (2 * np.exp(-0.6 * t) + np.random.default_rng(0).normal(0, 0.1, 15)).round(3)
    parameters = f"{PARAMETERS} initializationPriorType initializationPriorParameters"
    parameters += (
        "|k log10 1e-3 1e3 1 1 logNormal 0;1|a lin 0 9 1 1|s log 1e-3 9 1 1|idle lin 1 2 1 1"
    )
    observables = f"{OBSERVABLES} noiseDistribution|y a*A s {noise}"
    rows = "|".join(f"y c {a} {b}" for a, b in zip(t, y))
    path = write(tmp_path, "[A] = 1; k = 1; idle = 1; A ->: k*A", parameters, observables, rows)
    return jl.petab.load(path), lambda k, a: a * np.exp(-(10.0**k) * t) - y


def test_the_best_fit_and_its_profiles(tmp_path):
    problem, residuals = decay(tmp_path)
    found = problem.multistart(40)
    best = optimize.least_squares(lambda x: residuals(*x), [0, 1], xtol=1e-14, ftol=1e-14)
    assert_allclose(found.x[0, :3], [*best.x, np.log(2 * best.cost / 15) / 2], 1e-4)
    assert found.kind[0] == "flat" and found.hits[0] > 30

    def rise(k):
        cost = optimize.least_squares(lambda a: residuals(k, *a), [1]).cost
        return 15 * np.log(cost / best.cost) - stats.chi2.ppf(0.9, 1)

    ends = [optimize.brentq(rise, best.x[0], best.x[0] + way) for way in (-1, 1)]
    intervals = problem.intervals(found.x[0], 0.9)
    assert_allclose(intervals["k"], ends, 0, 2e-4)
    assert intervals["idle"] == (1, 2)
    with pytest.warns(UserWarning, match="not the best fit"):
        problem.intervals(problem.nominal)


@pytest.mark.random
def test_laplace_noise(tmp_path):
    problem, residuals = decay(tmp_path, "laplace")
    total = lambda x: np.abs(residuals(*x)).sum()
    best = optimize.minimize(total, [0, 1], method="Nelder-Mead", tol=1e-12)
    found = problem.multistart(40)
    assert found.fun[0] == pytest.approx(15 * (1 + np.log(2 * best.fun / 15)), abs=0.002)
    assert_allclose(found.x[0, :2], best.x, 1e-3)
