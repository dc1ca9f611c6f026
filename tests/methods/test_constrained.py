import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from jaxopt_lite.intake.method_names import CONSTRAINED
from tests.cases import himmelblau

BELOW_FIVE = jl.Constraint(jnp.sum, upper=5)


def c1(x):
    return jnp.sum((x - 4) ** 2)


@pytest.mark.parametrize("method", CONSTRAINED)
def test_c1_in_a_batch(method, backend):
    found = jl.minimize_batch(
        lambda x, _: c1(x),
        [0, 0],
        (np.array([5.0, 6, 9]),),
        in_axes=(None, 0),
        method=method,
        backend=backend,
        constraints=[jl.Constraint(lambda x, most: jnp.sum(x) - most, upper=0)],
        bounds=jl.Box(upper=[[9, 9], [2, 9], [9, 9]]),
    )
    assert found.success.all() and found.backend == backend and np.all(found.violation < 1e-7)
    assert_allclose(found.x[[0, 2]], [[2.5, 2.5], [4, 4]], atol=1e-6)
    assert_allclose(found.x[1], [2, 4], atol=1e-3)
    assert_allclose(found.multipliers[0], [3, 0, 0], atol=1e-3)
    assert_allclose(found.multipliers[0][0], 3, rtol=1e-6)
    assert_allclose(found.bound_multipliers, [[0, 0], [4, 0], [0, 0]], atol=1e-3)


@pytest.mark.parametrize(
    ("method", "rounds"),
    [
        (jl.Penalty(weight=1), [3, 2.57142857, 2.50746269]),
        (jl.LogBarrier(weight=1), [2.34861218, 2.48351451, 2.49833518]),
        (jl.InverseBarrier(weight=1, inner="bfgs"), [2.23395556, 2.41129793, 2.47140378]),
        (jl.AugmentedLagrangian(weight=2, growth=1, inner=jl.Newton()), [3, 8 / 3, 23 / 9]),
    ],
)
def test_c1_subproblems(method, rounds):
    found = jl.minimize(c1, [0, 0], constraints=BELOW_FIVE, method=method, history=True)
    assert found.success
    assert_allclose(found.history.x[1:4], np.transpose([rounds, rounds]), atol=3e-8)


def test_an_inner_method_without_derivatives():
    found = jl.minimize(
        c1, [0, 0], constraints=BELOW_FIVE, method=jl.AugmentedLagrangian(inner="nelder-mead")
    )
    assert found.success
    assert_allclose([*found.x, *found.multipliers], [2.5, 2.5, 3], rtol=1e-5)


def oxygen_cost(x):
    volume, power = 2000 * (40 - x[0]) / (x[1] - 200), (40 - x[0]) * jnp.log(x[1] / 200) / 1.5
    return 60 + 6 * x[0] + 0.4 * volume**0.75 + 0.3 * power**0.85 + 0.1 * power


@pytest.mark.parametrize("method", CONSTRAINED)
def test_e3_the_oxygen_plant(method):
    options = {"bounds": [(0, 39.9), (201, None)], "method": method}
    for cap, pressure, cost, multipliers in (
        (1e5, 1987.2356, 179.016854, [-5.467495, 0]),
        (800, 800, 181.230797, [-5.418281, 0.007834992]),
    ):
        found = jl.minimize(
            oxygen_cost,
            [25, 500],
            constraints=jl.Constraint(lambda x: x, [17.5, -np.inf], [np.inf, cap]),
            **options,
        )
        assert found.success
        assert_allclose([*found.x, found.fun], [17.5, pressure, cost], rtol=1e-5)
        assert_allclose(found.multipliers[0], multipliers, rtol=1e-5, atol=1e-9)


def test_scipys_forms_keep_their_conventions():
    def fun(x, centre):
        return np.sum((x - centre) ** 2)

    forms = [
        {"type": "ineq", "fun": lambda x, most: most - x[0] - x[1], "args": (5,)},
        scipy.optimize.LinearConstraint([[1, -1]], 1, 1),
        scipy.optimize.NonlinearConstraint(
            lambda x: np.array([x[0] ** 2, x[1]]), 0, [16, 9], jac=lambda x: [[2 * x[0], 0], [0, 1]]
        ),
    ]
    ours = jl.minimize(fun, [1, 1], (4.0,), method="SLSQP", constraints=forms)
    assert_allclose(
        ours.x, scipy.optimize.minimize(fun, [1, 1], (4.0,), constraints=forms).x, atol=1e-6
    )
    assert_allclose(np.hstack(ours.multipliers), [-3, -1, 0, 0], atol=1e-9)


def test_maximize_keeps_the_lagrangian_stationary():
    found = jl.maximize(jnp.prod, [1, 3], constraints=jl.Constraint(jnp.sum, 4, 4))
    assert_allclose([*found.x, found.fun, *found.multipliers], [2, 2, 4, -2])


@pytest.mark.parametrize("method", ["sqp", "penalty", "augmented-lagrangian"])
def test_contradictions_end_at_the_least_violation(method, backend):
    constraints = [jl.Constraint(lambda x: x, lower=2), jl.Constraint(lambda x: x, upper=1)]
    found = jl.minimize(
        lambda x: x**2, 0.0, constraints=constraints, method=method, backend=backend
    )
    assert found.status == jl.Status.INFEASIBLE and "nfeasible" in found.message
    assert found.violation == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize(
    ("fun", "constraint", "start", "least"),
    [
        (jnp.sum, jl.Constraint(lambda x: x @ x, 2, 2), [0, 0], -2),
        (lambda x: x @ x, jl.Constraint(jnp.prod, 1, 1), [0, 0], 2),
        (jnp.sum, jl.Constraint(lambda x: x @ x, 2, 2), [1, 1], -2),
        (
            lambda x: x @ x,
            jl.Constraint(lambda x: jnp.sum(x) * np.array([1, 2, 1]), [1, 2, 1], [1, 2, 1]),
            [3, 0],
            0.5,
        ),
        (
            lambda x: (x[0] - 3) ** 2,
            jl.Constraint(lambda x: [-x[0], x[0] ** 2], [-1, 4]),
            [0.5, 0],
            25,
        ),
    ],
    ids=["zero gradient", "everything flat", "on a maximum", "dependent", "inconsistent"],
)
def test_a_way_on_from_a_poor_linearisation(fun, constraint, start, least):
    found = jl.minimize(fun, start, constraints=constraint)
    assert found.success and found.fun == pytest.approx(least)


def test_the_nearest_point_of_a_polygon_with_a_thousand_sides():
    turns = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    normals = np.column_stack([np.cos(turns), np.sin(turns)])
    sides = jl.Constraint(lambda x: normals @ x, upper=1)
    found = jl.minimize(lambda x: jnp.sum((x - 3 * normals[137]) ** 2), [0, 0], constraints=sides)
    assert found.success and found.backend == "native"
    assert_allclose(found.x, normals[137], atol=1e-9)
    assert_allclose(found.multipliers[0], 4 * (np.arange(1000) == 137), atol=1e-6)


def test_equalities_that_repeat_each_other():
    rows = np.array([[1, 1, 0], [0, 1, 1], [1, 2, 1], [2, 2, 0]], float)
    level = jl.Constraint(lambda x: rows @ (x - 1), lower=0, upper=0)
    found = jl.minimize(lambda x: x @ x, [3, -1, 2], constraints=level)
    assert found.success
    assert_allclose(found.x, np.linalg.pinv(rows) @ rows.sum(1), atol=1e-9)


def test_five_points_spread_in_a_square():
    """The best is the corners and the centre."""
    first, second = np.triu_indices(5, 1)

    def gaps(x):
        points = x[:-1].reshape(-1, 2)
        return np.sum((points[first] - points[second]) ** 2, 1) - x[-1] ** 2

    apart = jl.Constraint(gaps, lower=0)
    found = jl.multistart(lambda x: x[-1], [(0, 1)] * 11, 64, constraints=apart, maximize=True)
    assert_allclose(found.best.fun, 0.5**0.5, rtol=1e-7)


def test_what_a_barrier_cannot_do_it_says():
    found = jl.minimize(c1, [4, 4], constraints=BELOW_FIVE, method="log-barrier")
    assert found.status == jl.Status.INFEASIBLE_START and "strictly feasible" in found.message
    with pytest.raises(ValueError, match="equality"):
        jl.minimize(c1, [0, 0], constraints=jl.Constraint(jnp.sum, 5, 5), method="inverse-barrier")


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="needs lower, upper"):
        jl.Constraint(jnp.sum)
    with pytest.raises(ValueError, match="above"):
        jl.Constraint(jnp.sum, 2, 1)
    with pytest.raises(ValueError, match="takes constraints"):
        jl.minimize(c1, [0, 0], constraints=BELOW_FIVE, method="bfgs")
    with pytest.raises(ValueError, match=r"returns shape \(\)"):
        jl.minimize(c1, [0, 0], constraints=jl.Constraint(jnp.sum, [0, 1]))


def test_multistart_lists_feasible_minima_only():
    found = jl.multistart(
        himmelblau, [(-5, 5)] * 2, constraints=jl.Constraint(lambda x: x[0] + x[1], lower=0)
    )
    assert np.all(found.x.sum(axis=1) > -1e-8) and np.sum(found.fun < 1e-12) == 3
    ring = jl.multistart(
        lambda x: x @ x, [(-2, 2)] * 2, constraints=jl.Constraint(lambda x: x @ x, lower=1)
    )
    assert ring.kind.tolist() == ["flat"]


def test_random_problems_around_a_known_kkt_point():
    """Convex inequalities and linear equalities, so the known point is the only solution."""
    random, count, size, rows = np.random.default_rng(0), 2000, 5, 7
    answer, units = random.normal(size=(count, size)), 10 ** random.uniform(-4, 4, (count, size))
    normals, bends = random.normal(size=(count, rows, size)), random.uniform(0, 1, (count, rows))
    bends[:, :2] = 0
    normals[::2, 1], normals[::3, 3] = 2 * normals[::2, 0], normals[::3, 2]  # redundant
    slack = random.uniform(0.1, 2, (count, rows)) * (
        np.arange(rows) > random.integers(1, 4, (count, 1))
    )
    known = (
        random.uniform(0.1, 2, (count, rows)) * (slack == 0) * (random.random((count, rows)) < 0.7)
    )  # degenerate
    roots = random.normal(size=(count, size, size)) + 2 * np.eye(size)
    pull = -np.einsum("cr,crn->cn", known, normals)
    scales = 10 ** random.uniform(-4, 4, (count, rows + 1))
    data = (answer, units, normals, bends, slack, roots, pull, scales)

    def fun(x, answer, units, normals, bends, slack, roots, pull, scales):
        d = x / units - answer
        return scales[0] * (pull @ d + jnp.sum((roots @ d) ** 2) / 2 + jnp.sum(d**4) / 4)

    def limits(x, answer, units, normals, bends, slack, roots, pull, scales):
        d = x / units - answer
        return scales[1:] * (normals @ d + bends * (d @ d) / 2 - slack)

    constraint = jl.Constraint(limits, [0, 0] + [-np.inf] * 5, 0)
    found = jl.minimize_batch(
        fun, (answer + 3 * random.normal(size=answer.shape)) * units, data, constraints=constraint
    )
    assert found.success.all()
    d, multipliers = found.x / units - answer, found.multipliers[0] * scales[:, 1:] / scales[:, :1]
    values = (
        np.einsum("crn,cn->cr", normals, d) + bends * np.sum(d**2, 1, keepdims=True) / 2 - slack
    )
    gradient = pull + np.einsum("ckn,ckm,cm->cn", roots, roots, d) + d**3
    gradient += np.einsum("cr,crn->cn", multipliers, normals + bends[..., None] * d[:, None])
    assert np.abs(gradient).max() < 1e-5
    assert values.max() < 1e-7 and np.abs(values[:, :2]).max() < 1e-7
    assert multipliers[:, 2:].min() >= 0 and np.abs(multipliers * values).max() < 1e-6
