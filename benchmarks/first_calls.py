"""The first call of ODE models, compiling included, each in a process of its own.

FOLDER has models as typed for SciPy: modules with `nll`, and its bounds `LB` and `UB`.
"""

import argparse
import runpy
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize
from scipy.integrate import odeint

import jaxopt_lite as jl

from .petab import alone
from .petab_files import write
from .timing import timed

_STATES, _RATES, _OBSERVABLES, _CONDITIONS = 25, 80, 10, 30
_ONE_STEP = {"n_starts": 4, "stop": jl.Stop(max_evals=2)}


def _native_seconds(call: Any) -> float:
    seconds, _, found = timed(call, 0)
    assert found.backend == "native", found.backend_reason
    return seconds


def _typed(path: Path) -> float:
    model = runpy.run_path(str(path))
    return _native_seconds(
        lambda: jl.multistart(model["nll"], jl.Box(model["LB"], model["UB"]), **_ONE_STEP)
    )


def _reactions() -> list[tuple[int, int, int]]:
    """The species that each takes and makes, and the one that drives it."""
    random, taken = np.random.default_rng(0), np.arange(_RATES) % _STATES
    made = (taken + random.integers(1, 4, _RATES)) % _STATES
    driver = random.integers(_STATES, size=_RATES)
    return list(zip(taken.tolist(), made.tolist(), driver.tolist()))


def _series() -> list[tuple[int, int, int]]:
    """The condition, the observable and the count of times of each."""
    return [(c, (c + k) % _OBSERVABLES, 6 + c % 5) for c in range(_CONDITIONS) for k in range(3)]


def _large_from_petab() -> float:
    model = [f"[S{i}] = {int(i % 3 == 0)}" for i in range(_STATES)] + ["u = 1"]
    for k, (a, b, e) in enumerate(_reactions()):
        model += [f"k{k} = 1", f"S{a} -> S{b}: k{k} * S{a} * {f'S{e}' if k % 2 else 'u'}"]
    own = range(_OBSERVABLES)
    names = [f"k{k}" for k in range(_RATES)] + [
        f"{kind}{k}" for kind in ("scale", "sd") for k in own
    ]
    tables = (
        [f"{name} log10 0.01 100 1 1" for name in names],
        [f"y{k} scale{k}*(S{2 * k}+S{2 * k + 1}) sd{k}" for k in own],
        [f"y{k} c{c} {t + 1} 0.5" for c, k, count in _series() for t in range(count)],
        ["conditionId u", *(f"c{c} {(c + 1) / 10}" for c in range(_CONDITIONS))],
    )
    with tempfile.TemporaryDirectory() as folder:
        path = write(Path(folder), ";".join(model), *map("|".join, tables))
        return _native_seconds(lambda: jl.petab.load(path).multistart(**_ONE_STEP))


def _large_as_typed() -> float:
    reactions, series, first = _reactions(), _series(), 1.0 * (np.arange(_STATES) % 3 == 0)

    def rates(y: Any, t: Any, u: Any, p: Any) -> Any:
        found = [0.0] * _STATES
        for k, (a, b, e) in enumerate(reactions):
            flow = p[k] * y[a] * (y[e] if k % 2 else u)
            found[a], found[b] = found[a] - flow, found[b] + flow
        return found

    def nll(x: Any) -> Any:
        p, courses, values, noises = 10.0**x, {}, [], []
        for c, k, count in series:
            if c not in courses:
                courses[c] = odeint(rates, first, np.arange(count + 1), ((c + 1) / 10, p))[1:]
            values.append(p[_RATES + k] * (courses[c][:, 2 * k] + courses[c][:, 2 * k + 1]))
            noises.append(p[_RATES + _OBSERVABLES + k] * np.ones(count))
        noise = np.concatenate(noises)
        return np.sum(((np.concatenate(values) - 0.5) / noise) ** 2 / 2 + np.log(noise))

    return _native_seconds(
        lambda: jl.multistart(nll, [(-2, 2)] * (_RATES + 2 * _OBSERVABLES), **_ONE_STEP)
    )


def _reactor(count: int) -> str:
    """The most B of 2 A -> B -> C, by 20 temperatures, with so many of the constraints."""

    def rates(y: Any, t: Any, heat: Any) -> Any:
        k1, k2 = 4000 * np.exp(-25 / heat), 620000 * np.exp(-50 / heat)
        return [-k1 * y[0] ** 2, k1 * y[0] ** 2 - k2 * y[1]]

    def states(u: Any) -> Any:
        found = [np.array([1.0, 0])]
        for k, heat in enumerate(u):
            found.append(odeint(rates, found[-1], [k / 20, (k + 1) / 20], (heat,))[-1])
        return np.array(found[1:])

    limits = [lambda u: 0.26 - states(u)[-1, 0], lambda u: states(u).sum(axis=1) - 0.85]
    call = lambda u: -states(u)[-1, 1], np.full(20, 3.4)
    options = {
        "bounds": [(2.98, 3.98)] * 20,
        "constraints": [{"type": "ineq", "fun": f} for f in limits[:count]],
    }
    ours = timed(lambda: jl.minimize(*call, **options), 1)
    theirs = timed(lambda: optimize.minimize(*call, method="SLSQP", tol=1e-10, **options), 0)
    assert ours.answer.backend == "native" and abs(ours.answer.fun - theirs.answer.fun) < 1e-5
    return f"{ours.first:.1f} s, and later {ours.best:.2f} s; SciPy {theirs.first:.1f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    folder = parser.parse_args().folder
    for path in sorted(folder.glob("*.py")) if folder else ():
        print(f"{path.stem}, as typed: {alone(_typed, path):.1f} s", flush=True)
    for name, large in (("from PEtab", _large_from_petab), ("as typed", _large_as_typed)):
        print(f"25 states, 100 parameters, 30 conditions, {name}: {alone(large):.0f} s", flush=True)
    for count, name in enumerate(("bounds", "a constraint on its end", "one on its path too")):
        print(f"a reactor with {name}: {alone(_reactor, count)}", flush=True)


if __name__ == "__main__":
    main()
