"""A large regression, small networks, errors in x, a lasso path and medians, beside their tools."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import statsmodels.api as sm
from scipy import special
from sklearn import linear_model

import jaxopt_lite as jl

from .timing import figure, in_turns

RANDOM = np.random.default_rng(0)
# What is solved, our call, the peer and its call, and how many times as much ours does.
Contest = tuple[str, Callable[[], Any], str, Callable[[], Any], float]


def _regression() -> Iterator[Contest]:
    design = RANDOM.normal(size=(50_000, 200))
    y = RANDOM.binomial(1, special.expit(design @ RANDOM.normal(0, 0.15, 200)))

    def cost(beta: Any, design: Any, y: Any) -> Any:
        score = design @ beta
        return np.sum(np.logaddexp(0, score) - y * score) + beta @ beta / 2

    for name, tolerance in (("its default", 1e-4), ("our digits", 1e-8)):
        peer = linear_model.LogisticRegression(fit_intercept=False, tol=tolerance)
        yield (
            "logistic regression, 50,000 x 200",
            lambda: jl.minimize(cost, np.zeros(200), (design, y)).x,
            f"scikit-learn, to {name}",
            lambda peer=peer: peer.fit(design, y),
            1,
        )


def _misfit(layers: Any, x: Any, y: Any) -> Any:
    for weights, bias in layers[:-1]:
        x = jnp.tanh(x @ weights + bias)
    return jnp.mean(((x @ layers[-1][0] + layers[-1][1])[:, 0] - y) ** 2)


def _network(widths: tuple[int, ...], rows: int, count: int, minibatch: int | None) -> Contest:
    x, adam = RANDOM.normal(size=(rows, widths[0])).astype("f4"), optax.adam(0.01)
    y, steps = np.sin(x.sum(axis=1)), 1000
    many = [
        (RANDOM.normal(0, a**-0.5, (count, a, b)).astype("f4"), np.zeros((count, b), "f4"))
        for a, b in itertools.pairwise(widths)
    ]
    one, options = (
        jax.tree.map(lambda a: a[0], many),
        {"method": adam, "stop": jl.Stop(max_steps=steps)},
    )
    picks = RANDOM.integers(0, rows, (steps, minibatch)) if minibatch else [slice(None)] * steps
    batches = [(jnp.asarray(x[rows]), jnp.asarray(y[rows])) for rows in picks]

    @jax.jit
    def step(layers: Any, state: Any, batch: Any) -> Any:
        updates, state = adam.update(jax.grad(_misfit)(layers, *batch), state)
        return optax.apply_updates(layers, updates), state

    def loop() -> Any:
        layers, state = one, adam.init(one)
        for batch in batches:
            layers, state = step(layers, state, batch)
        return jax.block_until_ready(layers)

    def ours() -> Any:
        if count == 1:
            return jl.minimize(_misfit, one, (x, y), **options)
        return jl.minimize_batch(
            _misfit, many, (x, y), in_axes=(0, None, None), minibatch=minibatch, **options
        )

    shape = "-".join(map(str, widths))
    name = f"{count:,} of {shape}, 1,000 steps of Adam on {minibatch or rows:,} rows"
    return name, ours, "an Optax loop", loop, count


def _decay(t: Any, a: Any, k: Any, c: Any) -> Any:
    return a * np.exp(-k * t) + c


def _orthogonal() -> Contest:
    from scipy import odr

    t, p0, count = np.linspace(0, 5, 50), [2, 1, 0], 20_000
    x, y = (RANDOM.normal(exact, 0.05, (count, 50)) for exact in (t, _decay(t, 3, 0.8, 1)))
    model = odr.Model(lambda p, t: _decay(t, *p))
    return (
        "20,000 decays with errors in x, one core",
        lambda: jl.curve_fit(_decay, x, y, p0, sigma=0.05, sigma_x=0.05, threads=1),
        "a loop of scipy.odr",
        lambda: [
            odr.ODR(odr.RealData(a, b, 0.05, 0.05), model, p0).run() for a, b in zip(x[:200], y)
        ],
        count / 200,
    )


def _path() -> Contest:
    design, weights = RANDOM.normal(size=(100, 20)), np.geomspace(300, 0.3, 100)
    y = RANDOM.normal(design[:, :4] @ [3, -2, 1, -0.5])
    return (
        "a lasso path of 100 weights, 100 x 20",
        lambda: jl.least_squares_batch(lambda b: design @ b - y, np.zeros((100, 20)), l1=weights),
        "scikit-learn's lasso_path",
        lambda: linear_model.lasso_path(design, y, alphas=weights / 100),
        1,
    )


def _medians() -> Contest:
    t, count = np.linspace(0, 5, 50), 5000
    y = 1 + 2 * t + RANDOM.standard_t(3, (count, 50))
    return (
        "5,000 median lines, one core",
        lambda: jl.curve_fit(lambda t, a, b: a + b * t, t, y, [0, 0], loss="absolute", threads=1),
        "a loop of statsmodels's QuantReg",
        lambda: [sm.QuantReg(own, np.c_[t**0, t]).fit() for own in y[:100]],
        count / 100,
    )


def main() -> None:
    warnings.simplefilter("ignore")
    networks = [((2, 16, 1), 256, 1, None), ((10, 32, 32, 1), 1000, 1, None)]
    networks += [((20, 64, 64, 1), 512, 1, None), ((4, 16, 16, 1), 5000, 1000, 32)]
    print("| job | seconds | peer | times its speed |\n|---|---|---|---|")
    for name, ours, peer, theirs, share in (
        *_regression(),
        *(_network(*each) for each in networks),
        _orthogonal(),
        _path(),
        _medians(),
    ):
        own, other = (t.best for t in in_turns({"ours": ours, "peer": theirs}, 5).values())
        print(f"| {name} | {figure(own)} | {peer} | {figure(other * share / own)} |", flush=True)


if __name__ == "__main__":
    main()
