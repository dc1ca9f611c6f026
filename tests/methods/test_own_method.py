"""A method of the user's own, with only `needs`, `init` and `step`."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_lite as jl
from examples import own_method
from examples.own_method import BarzilaiBorwein


class Descent:
    needs = "gradient"

    def __init__(self, rate):
        self.rate = rate

    def init(self, start):
        return None

    def step(self, state, at):
        return state, at.x - self.rate * at.gradient


class Newton(Descent):
    needs = "hessian"

    def step(self, state, at):
        return state, at.x - self.rate * jnp.linalg.solve(at.hessian, at.gradient)


@dataclasses.dataclass
class Compass:
    """It tries both ways along the first so many variables, and halves a step that fails."""

    variables: int = 2
    needs = "value"

    def init(self, start):
        return {"best": start, "size": 1.0, "fails": 0, "turn": 0}

    def step(self, state, at):
        gains = at.value < state["best"].value
        best = jax.tree.map(lambda new, old: jnp.where(gains, new, old), at, state["best"])
        fails, turn = jnp.where(gains, 0, state["fails"] + 1), state["turn"] + 1
        size = state["size"] * jnp.where(
            fails % (2 * self.variables + 1) == 2 * self.variables, 0.5, 1
        )
        along = jnp.arange(len(at.x)) == turn // 2 % self.variables
        state = {"best": best, "size": size, "fails": fails, "turn": turn}
        return state, best.x + size * along * (1 - 2 * (turn % 2))


def bowl(x):
    return (x[0] - 1.3) ** 2 + 2 * (x[1] + 0.7) ** 2 + 5


def test_the_example_runs_natively_in_three_solvers(capsys):
    own_method.main()
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[-1] for line in lines] == ["native"] * 3
    assert "[3. 2.]" in lines[0] and "100.0%" in lines[1] and "4 minima" in lines[2]


@pytest.mark.parametrize("method", [Descent(0.2), Newton(1.0), Compass()])
def test_it_is_lent_bounds_stopping_and_a_history(method):
    box = jl.Box([[-9, -9], [-9, 0], [2, 0]], 9)
    found = jl.minimize_batch(bowl, np.full((3, 2), 4.0), method=method, bounds=box, history=True)
    assert found.success.all() and found.backend == "native"
    assert_allclose(found.x, [[1.3, -0.7], [1.3, 0], [2, 0]], atol=1e-6)
    assert_array_equal(found.history.fun[:, 0], bowl([4, 4]))


@pytest.mark.parametrize(
    ("method", "function", "status"),
    [
        (Descent(0.0), bowl, "MAX_STEPS"),
        (Descent(np.nan), bowl, "STALLED"),
        (Newton(1.0), lambda x: (x[0] - 1) ** 2 - (x[1] - 3) ** 2, "SADDLE"),
        (Compass(1), bowl, "STALLED"),
        (Compass(), lambda x: 0 * x[0], "FLAT"),
    ],
)
def test_where_it_merely_rests_is_no_success(method, function, status):
    assert jl.minimize(function, [4.0, 4.0], method=method).status == jl.Status[status]


def test_a_step_out_of_the_domain_is_halved():
    found = jl.minimize(lambda x: 4 * x - jnp.log(x), 3.0, method=BarzilaiBorwein(longest=50))
    assert found.success
    assert_allclose(found.x, 0.25, rtol=1e-6)


def test_a_changed_setting_takes_effect_everywhere():
    method, starts, one_step = Descent(0.1), np.zeros((2, 2)), jl.Stop(max_steps=1)
    for method.rate in (0.1, 0.2):
        with ThreadPoolExecutor(1) as executor:
            found = jl.minimize_batch(bowl, starts, method=method, stop=one_step, executor=executor)
        assert_allclose(found.x[0], method.rate * np.array([2.6, -2.8]))


class Subclass(jl.BFGS):
    def __init__(self, rate):
        super().__init__()
        object.__setattr__(self, "rate", rate)


@pytest.mark.parametrize("kind", [Descent, Subclass, BarzilaiBorwein])
def test_a_checkpoint_knows_its_settings(kind, tmp_path):
    def solve(setting):
        return jl.minimize_batch(bowl, np.zeros((2, 2)), method=kind(setting), checkpoint=tmp_path)

    assert_array_equal(solve(0.1).x, solve(0.1).x)
    with pytest.raises(ValueError, match=r"0\.1.* there and .*0\.2.* here"):
        solve(0.2)


def test_a_checkpoint_knows_what_it_reads_from_outside(tmp_path):
    def solve(rate):
        method = changed(step=lambda self, state, at: (state, at.x - rate * at.gradient))
        return jl.minimize_batch(bowl, np.zeros((2, 2)), method=method, checkpoint=tmp_path)

    assert_array_equal(solve(0.1).x, solve(0.1).x)
    with pytest.raises(ValueError, match="first steps"):
        solve(0.2)


def test_a_derivative_that_it_did_not_ask_for_is_named():
    with pytest.raises(TypeError, match="needs is 'value', so the iterate's gradient"):
        jl.minimize(bowl, np.zeros(2), method=changed(needs="value"))


def changed(**attributes):
    return type("Mine", (Descent,), attributes)(0.1)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (Descent, r"Use method=Descent\("),
        (type("Mine", (), {"needs": "value", "step": None})(), "Mine lacks init"),
        (changed(needs="slope"), "Mine.needs must be 'value', 'gradient' or 'hessian'"),
        (changed(step=lambda self, state, at: at.x), r"must return \(state, x\)"),
        (
            changed(init=lambda *_: 0, step=lambda _, s, at: (s / 2, at.x)),
            r"int\[\]; got float\[\]",
        ),
        (changed(step=lambda _, s, at: (s, at.x if at.value else -at.x)), "jnp.where"),
    ],
)
def test_a_mistake_is_named(method, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jl.minimize(bowl, [0, 0], method=method)


def test_other_kinds_of_problem_refuse_it():
    with pytest.raises(ValueError, match="one of your own minimises a function without"):
        jl.least_squares(lambda x: x, [1, 1], method=Descent(0.1))
