"""Calls written for SciPy, with only the import changed."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from jaxopt_lite.intake.scipy_options import read_options
from tests.cases import TIMES, decays, numpy_decay, rosenbrock


def rosen(x):
    return np.sum(100.0 * (x[1:] - x[:-1] ** 2.0) ** 2.0 + (1 - x[:-1]) ** 2.0)


def rosen_der(x):
    der = np.zeros_like(x)
    der[:-1] = -400 * x[:-1] * (x[1:] - x[:-1] ** 2) - 2 * (1 - x[:-1])
    der[1:] += 200 * (x[1:] - x[:-1] ** 2)
    return der


@pytest.mark.parametrize(
    "options",
    [
        {"method": "BFGS", "jac": rosen_der, "options": {"gtol": 1e-8, "disp": False}},
        {"method": "L-BFGS-B", "bounds": [(None, 0.9)] * 3, "tol": 1e-12},
        {"method": "Nelder-Mead", "tol": 1e-8, "options": {"maxiter": 5000, "maxfev": 9000}},
        {"method": "CG", "jac": "3-point"},
        {"method": "Powell"},
        {"method": "SLSQP", "options": {"ftol": 1e-14}},
    ],
)
def test_minimize(options):
    ours, theirs = (
        module.minimize(rosen, [0.5, 0.7, 0.8], **options) for module in (jl, scipy.optimize)
    )
    assert ours.success and ours.backend == "native"
    assert_allclose(ours.x, theirs.x, atol=1e-4)


def test_the_users_own_derivatives_are_used():
    stop = jl.Stop(max_steps=0)
    assert jl.minimize(
        lambda x: (rosen(x), np.array([7.0, 8])), [0, 0], jac=True, stop=stop
    ).grad.tolist() == [7, 8]
    doubled = jl.curve_fit(
        lambda x, a: a * x, [1, 2], [1, 2], jac=lambda x, a: 2 * x[:, None], absolute_sigma=True
    )
    assert_allclose(doubled.covariance, 1 / 20)


def test_least_squares():
    def fun(x):
        return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])

    options = {
        "jac": lambda x: np.array([[-20 * x[0], 10], [-1, 0]]),
        "bounds": ([-np.inf, 1.5], np.inf),
        "method": "trf",
        "xtol": 1e-12,
        "ftol": 1e-12,
        "gtol": 1e-12,
        "max_nfev": 500,
    }
    ours, theirs = (module.least_squares(fun, [2, 2], **options) for module in (jl, scipy.optimize))
    assert_allclose(ours.x, theirs.x, rtol=1e-6)


def masked_assignment(t, a, b):
    y = a * np.exp(-t / b)
    y[t > 4] = 0.3
    return y


@pytest.mark.parametrize(
    "model",
    [
        numpy_decay,
        masked_assignment,
        lambda t, a, b: a * (1 - scipy.special.erf(t / b)),
        lambda t, a, b: np.where(t < 1, a, a * np.power(b, 1 - t)) * scipy.special.expit(b),
        lambda t, a, b: (
            np.polyval([a, b], t)
            + np.exp(-t).sum()
            + np.dot(np.ones(2), np.array([a, b]) ** 2) / 100
        ),
        lambda t, a, b: (
            np.clip(np.cumsum(np.full_like(t, -b / 9)) + a, 0, None) + np.linalg.norm(t) / 100
        ),
    ],
)
def test_models_written_with_numpy(model):
    y = decays(1)[0]
    fit = jl.curve_fit(model, TIMES, y, [3, 1.5], maxfev=1000)
    popt, pcov = scipy.optimize.curve_fit(model, TIMES, y, [3, 1.5], ftol=1e-14)
    assert fit.backend == "native"
    assert_allclose(fit.x, popt, rtol=1e-5)
    assert_allclose(fit.covariance, pcov, rtol=1e-4)
    assert_allclose(fit.predict(TIMES), model(TIMES, *fit.x), atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"options": {"return_all": True}},
        {"options": {"xatol": 1e-8}},
        {"hess": scipy.optimize.BFGS()},
    ],
)
def test_options_that_we_lack_are_refused_by_name(options):
    name = next(iter(options.get("options", options)))
    with pytest.raises(TypeError, match=name):
        jl.minimize(rosen, [0, 0], **options)


def test_limits_are_limits():
    assert jl.minimize(rosen, [-1, 0], options={"maxiter": 2}).nit == 2
    assert jl.curve_fit(numpy_decay, TIMES, decays(1)[0], maxfev=2).status == jl.Status.MAX_EVALS


@pytest.mark.parametrize("method", ["BFGS", "Nelder-Mead"])
def test_tol_is_not_relative_to_x(method):
    def far(x):
        return np.sum((x - 1e4) ** 2 + (x - 1e4) ** 4)

    ours, theirs = (
        module.minimize(far, [9970, 10050], method=method, tol=1e-2)
        for module in (jl, scipy.optimize)
    )
    assert ours.success
    assert_allclose(ours.x, theirs.x, atol=0.1)


def test_a_loose_tol_saves_work_without_gradients():
    for solve in (
        lambda **tol: jl.minimize(rosenbrock, [-1.2, 1], method="Nelder-Mead", **tol),
        lambda **tol: jl.minimize_scalar(lambda x: np.exp(x) - 2 * x, **tol),
    ):
        assert solve(tol=1e-2).nfev < solve().nfev


def test_the_ftol_of_slsqp_is_not_relative_to_f():
    found = jl.minimize(
        lambda x: rosenbrock(x) + 1e7,
        [-1.2, 1],
        constraints={"type": "ineq", "fun": lambda x: 5 - x[0]},
        options={"ftol": 1e-6},
    )
    assert_allclose(found.x, 1, atol=1e-2)


def test_none_and_zero_mean_what_they_do_in_scipy():
    assert read_options(None, {"ftol": None, "max_nfev": None}, "squares") == jl.Stop(ftol=0)
    assert read_options(None, {"maxfev": 0}, "squares") is None
    unset = {"tol": None, "options": {"disp": None, "maxiter": None}}
    assert read_options(None, unset, "gradient") is None


def test_constraints_in_any_collection_and_on_a_scalar():
    constraints = {"cap": scipy.optimize.LinearConstraint([[2.0]], 0, 1)}.values()
    ours, theirs = (
        module.minimize(lambda x: (x - 3) ** 2, 0.0, constraints=constraints)
        for module in (jl, scipy.optimize)
    )
    assert_allclose(ours.x, theirs.x[0], rtol=1e-6)


def test_positions_and_names():
    y, sigma = decays(1)[0], 1 + TIMES
    ours, theirs = (
        m.curve_fit(
            numpy_decay, TIMES, y, [1, 1], sigma, True, True, (0, [9, 1.5]), full_output=True
        )
        for m in (jl, scipy.optimize)
    )
    assert_allclose(ours[0], theirs[0], rtol=1e-6)
    assert_allclose(ours[1], theirs[1], rtol=1e-5)
    assert_allclose(ours[2]["fvec"], theirs[2]["fvec"], atol=1e-6)
    assert_allclose(jl.curve_fit(f=numpy_decay, xdata=TIMES, ydata=y, p0=[1, 1]).x, [3, 2], 0.05)
    with pytest.raises(ValueError, match="nan in ydata"):
        jl.curve_fit(numpy_decay, TIMES, y * np.r_[np.nan, np.ones(19)], nan_policy="raise")


@pytest.mark.parametrize(
    "loss", ["arctan", lambda z: np.array([np.log1p(z), 1 / (1 + z), -((1 + z) ** -2)])]
)
def test_losses_and_fields_of_least_squares(loss, capsys):
    def misses(p, *, y):
        return numpy_decay(TIMES, *p) - y

    options = {"kwargs": {"y": decays(1)[0]}, "f_scale": 0.1, "loss": loss, "ftol": 1e-14}
    ours = jl.least_squares(fun=misses, x0=[3, 1.8], bounds=(0, [9, 1.9]), verbose=2, **options)
    theirs = scipy.optimize.least_squares(misses, [3, 1.8], "3-point", (0, [9, 1.9]), **options)
    for name in ("x", "cost", "active_mask"):
        assert_allclose(ours[name], theirs[name], rtol=1e-6)
    assert ours.optimality < 1e-6 < abs(ours.grad[1]) and dict(ours)["njev"] > 1
    assert "Converged" in capsys.readouterr().out


def test_x_scale_and_diff_step_have_their_effects():
    def one_step(**options):
        found = jl.least_squares(lambda x: x - 100, [1.0, 1], stop=jl.Stop(max_steps=1), **options)
        return found.x - 1

    first, second = one_step(x_scale=[1, 10])
    assert second > 10 * first and np.ptp(one_step(x_scale=1)) == 0
    for backend in ("native", "python"):
        options = {"diff_step": 0.01, "max_nfev": 1, "backend": backend}
        assert_allclose(jl.least_squares(lambda x: x * x, [2.0], **options).grad, 4 * 4.02)


@pytest.mark.parametrize("backend", ["native", "python"])
def test_a_given_hessian_is_used(backend):
    options = {"method": jl.Newton(search=jl.FixedStep()), "options": {"maxiter": 1}}
    for given in ({"hess": lambda x: 8 * np.eye(2)}, {"hessp": lambda x, p: 8 * p}):
        found = jl.minimize(lambda x: x @ x, [4.0, 8], backend=backend, **given, **options)
        assert_allclose(found.x, [3, 6], rtol=1e-6)


def test_the_inverse_hessian():
    found = jl.minimize(rosen, [0, 0], (), "Newton-CG")
    assert_allclose(found["hess_inv"], np.linalg.inv(scipy.optimize.rosen_hess([1, 1])), rtol=1e-6)


def test_a_callback_hears_of_each_step_and_may_stop():
    points = []
    whole = jl.minimize(rosen, [-1, 0], callback=points.append)
    assert len(points) == whole.nit and np.array_equal(points[-1], whole.x)

    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    early = jl.minimize(rosen, [-1, 0], callback=stop)
    assert early.status == jl.Status.STOPPED
    assert_allclose(early.x, next(x for x in points if rosen(x) < 1))


def test_absolute_tolerances():
    def solve(xatol, fatol):
        options = {"xatol": xatol, "fatol": fatol}
        return jl.minimize(
            lambda x: rosen(x - 1e4), [1e4, 1e4], method="Nelder-Mead", options=options
        )

    loose, in_x, in_f = solve(1e-2, 1), solve(1e-9, 1), solve(1, 1e-16)
    assert loose.nfev < min(in_x.nfev, in_f.nfev) and in_f.fun < 1e-14
    assert_allclose(in_x.x, 10_001, rtol=0, atol=1e-8)
