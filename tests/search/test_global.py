"""Global search, on functions whose lowest points are known."""

import multiprocessing
import shutil
from concurrent import futures
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_lite as jl
from benchmarks import global_tasks
from jaxopt_lite.cli import main
from tests.saved.unfinished import interrupted_search

BOX, SHIFT = [(-5, 5)] * 3, np.array([1.3, -2.2, 0.4])
METHODS = ["cma-es", "differential-evolution", "basin-hopping", "multistart"]
rastrigin = global_tasks.rastrigin


def search(**options):
    return jl.global_minimize(rastrigin, BOX, (SHIFT,), **options)


@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_each_method_finds_the_lowest_of_a_thousand_minima_within_its_budget(method):
    found = search(method=method, max_evals=150_000)
    assert found.success and found.stopped == "max_evals" and 100_000 < found.nfev <= 150_000
    assert_allclose(found.x, SHIFT, atol=1e-6)
    assert np.all(np.diff(found.records.fun) < 0) and np.all(np.diff(found.records.nfev) >= 0)
    assert found.records.fun[-1] == pytest.approx(found.fun, abs=1e-12)


def test_the_answer_depends_on_the_seed_and_not_on_the_threads(tmp_path):
    one, two, other = (
        search(max_evals=5000, threads=n, seed=s) for n, s in ((1, 0), (2, 0), (2, 1))
    )
    assert_array_equal(one.records, two.records)
    assert not np.array_equal(one.records.fun, other.records.fun)
    one.save(tmp_path / "best")
    loaded = jl.load(tmp_path / "best")
    assert (loaded.stopped, loaded.hits) == (one.stopped, one.hits)
    assert_array_equal(jl.plot.convergence(loaded).lines[0].get_ydata()[:-1], one.records.fun)
    plt.close()


def test_each_way_to_end():
    assert (found := search()).stopped == "no_gain" and found.hits > 3 and found.fun < 1e-10
    assert (found := search(target=5)).stopped == "target" and found.fun <= 5
    assert search(max_time=0.05).stopped == "max_time"
    assert search(callback=lambda best: best.nit == 3).stopped == "callback"


def test_an_interrupted_search_resumes_to_the_same_answer(tmp_path):
    def interrupt(best):
        if best.nit == 9:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        search(max_evals=20_000, checkpoint=tmp_path, callback=interrupt)
    rounds = []
    resumed = search(max_evals=20_000, checkpoint=tmp_path, callback=lambda b: rounds.append(b.nit))
    assert rounds[0] == 10
    assert_array_equal(resumed.records, search(max_evals=20_000).records)
    assert_array_equal(jl.load(tmp_path).x, resumed.x)


@pytest.mark.random
def test_a_search_that_an_earlier_release_left_unfinished_resumes(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "saved" / "search-1", folder := tmp_path / "search")
    rounds = []
    found = interrupted_search(folder, lambda best: rounds.append(best.nit))
    assert rounds[0] > 1 and found.success
    assert_allclose(found.x, 0.5, atol=1e-6)


def test_a_batch_gives_each_problem_its_own_search_and_bounds():
    shifts = np.random.default_rng(0).uniform(-3, 3, (20, 3))
    boxes = shifts[:, :, None] + [-4, 6]
    found = jl.global_minimize_batch(rastrigin, boxes, (shifts,))
    assert found.success.all()
    assert_allclose(found.x, shifts, atol=1e-6)
    assert_array_equal(
        jl.global_minimize_batch(rastrigin, boxes[5:7], (shifts[5:7],)).x, found.x[5:7]
    )


@pytest.mark.random
def test_under_jit_vmap_and_grad():
    lowest = lambda shift: jl.global_minimize(rastrigin, BOX, (2 * shift,)).x.sum()
    with jax.enable_x64():
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lowest)))(jnp.stack([SHIFT, -SHIFT]))
    assert_allclose(values, [-1, 1], atol=1e-6)
    assert_allclose(slopes, 2, rtol=1e-6)


@pytest.mark.random
@pytest.mark.parametrize("method", ["auto", *METHODS[:3]])
def test_in_python_every_point_is_counted_and_within_bounds_that_differ_by_decades(method):
    box, seen = np.array([(1e-9, 1e-3), (-1e6, 1e6)]), []

    def awkward(x):
        seen.append(np.array(x))
        a, b = np.log(x[0] / 2e-7), x[1] / 1e5 - 3
        return np.where(b < -2, np.nan, a**2 + b**2 + 1 - np.cos(3 * b))

    found = jl.global_minimize(awkward, box, method=method, max_evals=4000, backend="python")
    # A block is checked by repeating some of its points.
    points = np.unique(np.concatenate([x.reshape(2, -1) for x in seen], axis=1).T, axis=0)
    assert len(points) <= 4000 and np.all((points >= box[:, 0]) & (points <= box[:, 1]))
    assert_allclose(found.x, [2e-7, 3e5], rtol=1e-4)


@pytest.mark.random
@pytest.mark.parametrize("backend", ["xla", "native", "python"])
def test_on_every_back_end_and_an_executor(backend):
    if backend == "xla":
        found = jl.global_minimize(rastrigin, [(-5, 5)], (1.5,), max_evals=3000, backend=backend)
    else:
        with futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            how = {"max_evals": 1500, "backend": backend, "executor": pool}
            found = jl.global_minimize(rastrigin, [(-5, 5)], (1.5,), **how)
    assert found.backend == backend
    assert_allclose(found.x, 1.5, atol=1e-5)


@pytest.mark.random
def test_constraints_and_whole_numbers():
    vessel = jl.global_minimize(
        global_tasks.vessel_cost,
        [(1, 99)] * 2 + [(10, 200)] * 2,
        constraints=jl.Constraint(global_tasks.vessel_margins, 0),
        integrality=[True, True, False, False],
    )
    assert vessel.success and vessel.fun == pytest.approx(6059.714, abs=1e-3)
    assert_array_equal(vessel.x[:2], [13, 7])
    gears = jl.global_minimize(global_tasks.gear_error, [(12, 60)] * 4, integrality=True)
    assert gears.fun == pytest.approx(2.700857e-12, rel=1e-6)
    never = jl.Constraint(lambda x: x @ x, upper=-1)
    assert not jl.global_minimize(np.sum, BOX, constraints=never, max_evals=5000).success


@pytest.mark.random
def test_a_cluster_typed_with_pdist_and_its_energies():
    box, energy = [(-1.5, 1.5)] * 21, global_tasks.lennard_jones
    found = jl.global_minimize(energy, box, method="basin-hopping", max_evals=30_000)
    assert found.backend == "native" and found.fun == pytest.approx(-16.505384, abs=1e-6)
    # Seven atoms have four shapes.
    for same in ("value", lambda x: np.sort(global_tasks.pdist(x.reshape(-1, 3)))):
        shapes = jl.multistart(energy, [(-2.5, 2.5)] * 21, 300, same=same)
        assert_allclose(shapes.fun[:4], [-16.505384, -15.935043, -15.593211, -15.533060], atol=1e-6)


@pytest.mark.random
def test_a_fit_and_least_squares_find_a_frequency():
    t = np.linspace(0, 10, 80)
    y = 2 * np.sin(7.3 * t)
    wave, box = lambda t, a, w: a * np.sin(w * t), {"a": (0, 5), "w": (0, 20)}
    assert_allclose(jl.curve_fit(wave, t, y, [1, 1], bounds=box, starts="global").x, [2, 7.3])
    found = jl.multistart(lambda p: wave(t, *p) - y, list(box.values()), method="lm")
    assert_allclose(found.x[0], [2, 7.3])
    assert_allclose(found.fun[1], np.sum((wave(t, *found.x[1]) - y) ** 2))


def test_multistart_ends_by_a_target_a_callback_or_the_clock():
    def run(**options):
        return jl.multistart(rastrigin, BOX, 10**8, (SHIFT,), **options)

    assert (found := run(target=1e-9)).stopped == "target" and found.fun[0] < 1e-9
    assert (found := run(callback=lambda best: best.nit == 2)).stopped == "callback"
    assert found.n_starts == 2048
    assert run(max_time=0.05).stopped == "max_time"


@pytest.mark.random
def test_in_a_comparison_and_from_the_command(capsys):
    problem = jl.benchmark.Problem(lambda x: rastrigin(x, SHIFT), bounds=BOX, best=0)
    report = jl.benchmark.compare(["global", *METHODS[:3]], [problem], starts=2, max_evals=10**5)
    assert report.solved.all() and np.all(report.reached[..., -1] <= report.evaluations)
    formula = "(x - 1.3)^2 + y^2 - cos(9 * y)"
    assert main(["search", formula, "--bounds", "x=-5:5,y=-4:5", "--integer", "x"]) == 0
    row = capsys.readouterr().out.splitlines()[1].split(",")
    assert_allclose([*map(float, row[:3])], [1, 0, -0.91], atol=1e-7)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "cmaes"}, "cma-es"),
        ({"max_evals": 2}, "at least"),
        ({"max_time": 0}, "max_time"),
        ({"target": np.nan}, "target"),
        ({"integrality": [True, False]}, "each of the 3 variables"),
        ({"x0": [0, np.nan, 0]}, "x0"),
    ],
)
def test_a_bad_call_names_its_cause(options, words):
    with pytest.raises(ValueError, match=words):
        search(**options)
