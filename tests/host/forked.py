"""Run by `test_guest`: what a worker that was made by fork does with each kind of fit."""

import multiprocessing
import warnings

import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl

T = np.linspace(0, 4, 20)


def fit(options):
    try:
        found = jl.curve_fit(lambda t, a: a * jnp.exp(-t), T, [3 * np.exp(-T)] * 2, [1], **options)
    except RuntimeError as error:
        return "spawn" if "spawn" in str(error) else error
    return round(float(found.x[0, 0]), 6)


warnings.simplefilter("ignore")
fit({"shared": ["a"]})
with multiprocessing.get_context("fork").Pool(1) as pool:
    kinds = [{}, {"shared": ["a"]}, {"backend": "xla"}, {"backend": "python"}]
    print(*pool.map_async(fit, kinds).get(100))
