import os
import pickle
import signal
import threading
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import optax
import pytest

import jaxopt_lite as jl
from jaxopt_lite.engine import backends
from tests.batches.calls import CALLS, CURVES, assert_identical, fit
from tests.cases import decay


class Elsewhere(ThreadPoolExecutor):
    """Pickles each task as a pool of processes would, and counts those in flight."""

    def __init__(self):
        super().__init__(2)
        self.futures, self.most, self.sizes = [], 0, []

    def submit(self, *task):
        sent = pickle.dumps(task)
        self.sizes.append(len(sent))
        self.futures.append(super().submit(lambda: (t := pickle.loads(sent))[0](*t[1:])))
        self.most = max(self.most, sum(not future.done() for future in self.futures))
        return self.futures[-1]


@pytest.mark.parametrize("name", CALLS)
def test_the_answers_are_those_of_a_local_call(name):
    with Elsewhere() as executor:
        assert_identical(CALLS[name](executor=executor), CALLS[name]())
    assert len(executor.futures) >= 4 >= executor.most


def test_a_worker_compiles_once_and_gets_only_its_own_rows(compilations):
    targets = np.random.default_rng(0).random((8000, 50))
    backends._cache.clear()
    with Elsewhere() as executor:
        found = jl.minimize_batch(
            lambda x, row: ((x - row) ** 2).mean(),
            0.0,
            targets,
            in_axes=(None, 0),
            method=optax.sgd(0.5),
            executor=executor,
        )
    np.testing.assert_allclose(found.x, targets.mean(axis=1))
    programs = [type(signature.program).__name__ for signature in compilations]
    assert programs == ["Driver", "Quadratic"] and max(executor.sizes) < targets.nbytes / 10


def test_a_failed_task_raises_and_the_checkpoint_keeps_the_others(tmp_path):
    class Failing(Executor):
        count = 0

        def submit(self, function, *args):
            future, self.count = Future(), self.count + 1
            if self.count == 10:
                future.set_exception(ConnectionError("the worker is gone"))
            else:
                future.set_result(function(*args))
            return future

    with pytest.raises(ConnectionError):
        fit(executor=Failing(), checkpoint=tmp_path)
    assert len(list(tmp_path.glob("chunk-*"))) >= 9
    assert_identical(fit(checkpoint=tmp_path), fit())


def test_mistakes_are_named():
    lock = threading.Lock()
    with Elsewhere() as executor:
        with pytest.raises(ValueError, match=r"executor=.*shared="):
            fit(shared=["tau"], executor=executor)
        with pytest.raises(TypeError, match="picklable"):
            fit(model=lambda t, a, tau: lock and decay(t, a, tau), executor=executor)
    with pytest.raises(TypeError, match="get_executor"):
        fit(executor="dask")


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # the sockets to the killed worker
def test_a_dask_cluster_that_loses_a_worker(monkeypatch):
    from distributed import Client, LocalCluster

    many, scale = np.tile(CURVES, (20, 1)), np.array(1.0)

    def model(t, a, tau):
        return scale * a * np.exp(-t / tau)

    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        victim, _ = client.run(os.getpid).values()
        executor, sent = client.get_executor(), []
        submit = executor.submit

        def submit_and_kill(*task):
            sent.append(submit(*task))
            if len(sent) == 12:
                os.kill(victim, signal.SIGKILL)
            return sent[-1]

        monkeypatch.setattr(executor, "submit", submit_and_kill)
        found = fit(many, model, executor=executor)
        assert len(sent) > 12 and victim not in client.run(os.getpid).values()
    assert_identical(found, fit(many, model))
