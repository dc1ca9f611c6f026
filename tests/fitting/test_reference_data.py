import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from benchmarks import nist
from tests.cases import decay, numpy_decay

MODELS = {
    "Theoph": lambda x, lke, lka, lcl: (
        x[1]
        * jnp.exp(lke + lka - lcl)
        * (jnp.exp(-jnp.exp(lke) * x[0]) - jnp.exp(-jnp.exp(lka) * x[0]))
        / (jnp.exp(lka) - jnp.exp(lke))
    ),
    "DNase": lambda x, top, middle, width: top / (1 + jnp.exp((middle - jnp.log(x[0])) / width)),
    "Puromycin": lambda x, vm, k: vm * x[0] / (k + x[0]),
    "reps384": lambda x, b, c, d, e: c + (d - c) / (1 + jnp.exp(b * (jnp.log(x[0]) - jnp.log(e)))),
    "bactgrowth": lambda x, y0, rate, k: k * y0 / (y0 + (k - y0) * jnp.exp(-rate * x[0])),
}


@pytest.mark.parametrize("name", MODELS)
def test_real_tables(name, data_folder, real_references):
    reference = real_references[name]
    table = pd.read_csv(data_folder / "real" / reference["file"])
    x = tuple(table[column] for column in reference["x"])
    fit = jl.curve_fit(
        MODELS[name], x, table[reference["y"]], reference["start"], by=table[reference["group"]]
    )
    assert fit.backend == "native" and fit.success.all()
    assert list(map(str, fit.groups)) == list(reference["groups"])
    expected = {
        key: np.array([group[key] for group in reference["groups"].values()])
        for key in ("params", "stderr", "sse")
    }
    assert_allclose(fit.sse, expected["sse"], rtol=1e-9)
    assert_allclose(np.stack(list(fit.stderr.values()), 1), expected["stderr"], rtol=1e-5)
    assert np.all(np.abs(fit.x - expected["params"]) < 1e-4 * expected["stderr"])


def test_nist(data_folder):
    runs = nist.measure(data_folder / "nist", with_scipy=False)
    assert len(runs) == 54 and all(run.success for run in runs)
    assert min(run.digits for run in runs) >= 4
    assert sum(run.digits >= 6 for run in runs) >= 50
    assert min(run.stderr_digits for run in runs if run.name != "Lanczos1") >= 4
    assert np.mean([run.tight_digits for run in runs]) >= 10


def test_groups_of_very_different_lengths(backend):
    random = np.random.default_rng(0)
    labels = random.permutation(np.repeat(["long", "b", "a", "short"], [500, 7, 9, 1]))
    t = random.uniform(0, 5, len(labels))
    y = numpy_decay(t, 3, 2) + random.normal(0, 0.01, len(t))
    fit = jl.curve_fit(decay, t, y, by=labels, sigma=1 + t, backend=backend)
    assert list(fit.groups) == list(dict.fromkeys(labels))
    assert fit.at("short").status == jl.Status.TOO_FEW_POINTS
    for label in ("a", "b", "long"):
        rows = labels == label
        alone = jl.curve_fit(decay, t[rows], y[rows], sigma=1 + t[rows])
        assert fit.at(label).dof == alone.dof
        assert_allclose(fit.at(label).covariance, alone.covariance, rtol=1e-6)
        assert_allclose(fit.at(label).aic, alone.aic)


def test_integer_labels_are_never_taken_for_positions():
    fit = jl.curve_fit(lambda x, a: a * x, [1, 1, 1, 1], [5, 5, 7, 7], by=[2, 2, 1, 1])
    assert fit.at(1).params["a"] == pytest.approx(7)
    with pytest.raises(KeyError, match="groups"):
        fit.at(0)


def test_a_labelled_series_starts_each_parameter_by_name():
    p0, stop = pd.Series({"tau": 2.0, "a": 3.0}), jl.Stop(max_steps=0)
    assert jl.curve_fit(decay, [0, 1, 2], [1, 1, 1], p0, stop=stop).params == dict(p0)


def test_integers_that_float32_would_round_get_a_warning():
    def slope(y):
        return jl.curve_fit(lambda x, a: a * (x - 1.7e9), 1_700_000_000 + np.arange(4), y).x

    assert slope(np.arange(4, dtype="f4")) == pytest.approx(1)
    with pytest.warns(UserWarning, match="rounds the large values"):
        jax.eval_shape(slope, np.ones(4, "f4"))


def test_several_starts_and_crossed_bounds_under_jit():
    t = np.linspace(0, 5, 20)

    def fit(y, lowest):
        found = jl.curve_fit(decay, t, y, [1, 1], starts=4, bounds={"tau": (lowest, 4.0)})
        return found.x, found.success

    y = 3 * np.exp(-t / 2)
    x, success = jax.jit(jax.vmap(fit, (None, 0)))(y, np.array([0.1, 5]))
    assert x[0] == pytest.approx([3, 2], rel=1e-4)
    assert success.tolist() == [True, False]
    assert jax.jit(lambda y: jl.curve_fit(decay, t, y, [1, 1], starts=4).success)(y)
