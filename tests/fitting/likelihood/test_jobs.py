"""The likelihoods of the benchmark run natively, and end as high as by SciPy."""

import numpy as np
import pytest

import jaxopt_lite as jl
from benchmarks.likelihood_jobs import JOBS
from benchmarks.likelihood_peers import Flat, by_scipy

QUICK = ("qlearn", "gp50")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # of SciPy's trials
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else [pytest.mark.random]) for n in JOBS]
)
def test_a_job_is_as_high_as_by_scipy(name):
    y, inputs = data = JOBS[name].data(8)
    fit, plain = JOBS[name].fit(data), JOBS[JOBS[name].twin_of or name]
    assert fit.backend == "native" and np.all(fit.success | (fit.status == jl.Status.RUNS_OFF))
    k = np.flatnonzero(fit.success)[0]
    cost = Flat(plain, y[k], {n: a[k] for n, a in inputs.items()})
    assert fit.log_likelihood[k] == pytest.approx(-cost(fit.x[k]), abs=1e-5)
    assert cost(fit.x[k]) < cost(by_scipy(cost).x) + 1e-4


def test_factorisations_of_a_batch_do_not_wait_for_each_other_in_xla():
    data = JOBS["gp50"].data(64)
    by_xla, native = (JOBS["gp50"].fit(data, backend=backend) for backend in ("xla", "native"))
    np.testing.assert_allclose(by_xla.log_likelihood, native.log_likelihood, atol=1e-6)
