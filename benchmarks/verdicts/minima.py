"""Random minimisations and searches, judged by SciPy from where each ended."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxopt_lite as jl

from .fits import CLOSE_BY, GAIN, NO_GAIN
from .tally import Tally

_RAN_OFF = 1e12  # there terms cancel, and rounding looks like a strict minimum

_SIZE, _TERMS = 3, 8
_T = np.linspace(0.2, 4, _TERMS)
# Each is `f(xp, x, a, b)`, with x of 3 entries, a random matrix a of 8 x 3 and a random vector b.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "valley": lambda xp, x, a, b: xp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (b[:2] - x[:-1]) ** 2),
    "logistic": lambda xp, x, a, b: xp.sum(xp.logaddexp(0, a @ x + b)) + 0.01 * x @ x,
    "entropy": lambda xp, x, a, b: xp.log(xp.sum(xp.exp(a @ x + b))) - xp.mean(a, axis=0) @ x,
    "quartic": lambda xp, x, a, b: xp.sum(((a @ x) ** 2 - b) ** 2),
    "wells": lambda xp, x, a, b: -xp.sum(b**2 * xp.exp(-xp.sum((x - 2 * a) ** 2, axis=1))),
    "deviations": lambda xp, x, a, b: xp.sum(xp.abs(a @ x - b)),
    "likelihood": lambda xp, x, a, b: xp.sum(
        xp.log(x[2] ** 2) + ((b - x[0] - x[1] * _T) / x[2]) ** 2
    ),
    "decay": lambda xp, x, a, b: xp.sum(
        (x[0] * xp.exp(-x[1] * _T) + x[2] - 3 * xp.exp(-_T) - b / 20) ** 2
    ),
    "waves": lambda xp, x, a, b: xp.sum(xp.sin(a @ x + b)) + 0.1 * x @ x,
}
METHODS = (None, "bfgs", "lbfgs", "newton", "trust-region", "nelder-mead")


class Setting(NamedTuple):
    function: str
    method: str | None = None
    bounded: bool = False
    backend: str = "auto"

    @staticmethod
    def drawn(random: np.random.Generator) -> "Setting":
        method = METHODS[random.choice(len(METHODS), p=[0.5, *[0.1] * 5])]
        return Setting(str(random.choice(list(FUNCTIONS))), method, bool(random.random() < 0.4))


def _scaled(name: str, xp: Any, x: Any, a: Any, b: Any, units: Any) -> Any:
    """The last of the units is that of f."""
    return FUNCTIONS[name](xp, x / units[:-1], a, b) * units[-1]


def gain(fun: Callable[..., float], x: np.ndarray, box: Any, reach: float) -> float:
    """The share of f that SciPy gains, within `reach` times each variable or else times 0.1."""
    size = np.maximum(np.abs(x), 0.1)
    low, high = np.maximum(box[0], x - reach * size), np.minimum(box[1], x + reach * size)
    steps = 1e-4 * size * np.where(high - x > x - low, 1, -1)
    options = {"initial_simplex": np.r_[[x], x + np.diag(steps)], "xatol": 1e-7, "fatol": 0}
    with np.errstate(all="ignore"):
        bounds, before = optimize.Bounds(low, high), fun(x)
        after = np.fmin(
            optimize.minimize(fun, x, method="Nelder-Mead", bounds=bounds, options=options).fun,
            optimize.minimize(fun, x, method="L-BFGS-B", bounds=bounds).fun,
        )
    # Where the minimum is 0 every gain is large beside f, so one must show beside f's terms too.
    return float((before - after) / max(abs(before), 1e-9))


def is_strict(fun: Callable[..., float], x: np.ndarray) -> bool:
    """Whether f is smooth at x, with a definite Hessian."""

    def hessian(step: float) -> np.ndarray:
        steps = np.diag(step * np.maximum(np.abs(x), 0.1))
        corners = lambda u, v: fun(x + u + v) - fun(x + u - v) - fun(x - u + v) + fun(x - u - v)  # noqa: E731
        return np.array([[corners(u, v) for u in steps] for v in steps]) / (4 * step**2)

    with np.errstate(all="ignore"):
        coarse, fine = hessian(1e-3), hessian(1e-4)
    is_smooth = np.abs(coarse - fine).max() <= 0.1 * np.abs(fine).max()
    return bool(is_smooth and np.linalg.eigvalsh(fine)[0] > 1e-6 * (abs(fun(x)) + 1e-9))


def judge(setting: Setting, count: int, seed: int) -> Tally:
    """A third of the problems have units of up to 1e6 either way for x, and 1e12 for f."""
    random = np.random.default_rng(seed)
    a, b = random.normal(size=(count, _TERMS, _SIZE)), random.normal(size=(count, _TERMS))
    decades = random.uniform(-6, 6, (count, _SIZE + 1)) * [*[1] * _SIZE, 2]
    units = 10 ** (decades * (random.random((count, 1)) < 1 / 3))
    starts = random.normal(size=(count, _SIZE)) * random.choice([0.3, 3, 30], (count, 1))
    box = np.full((2, count, _SIZE), np.inf) * np.array([-1, 1])[:, None, None]
    if setting.bounded:
        box = np.stack([random.choice(sides, starts.shape) for sides in ([-9, -1, 0], [1, 9, 99])])
    found = jl.minimize_batch(
        functools.partial(_scaled, setting.function, np if setting.backend == "python" else jnp),
        starts * units[:, :-1],
        (a, b, units),
        method=setting.method,
        bounds=jl.Box(*(box * units[:, :-1])) if setting.bounded else None,
        backend=setting.backend,
        progress=False,
    )
    tally = Tally(judged=count)
    for row, status in enumerate(found.status):
        fun = functools.partial(FUNCTIONS[setting.function], np, a=a[row], b=b[row])
        end = np.clip(found.x[row] / units[row, :-1], *box[:, row])
        label = f"{setting}, seed {seed}, row {row} of {count}: {jl.Status(status).name} at {end}"
        if status == 0:
            tally.successes += 1
            if (lowered := gain(fun, end, box[:, row], CLOSE_BY)) > GAIN:
                tally.wrong_successes.append(f"{label}, where SciPy gains {lowered:.2g}")
        elif np.abs(end).max() > _RAN_OFF:
            continue
        elif is_strict(fun, end) and gain(fun, end, box[:, row], np.inf) < NO_GAIN:
            tally.wrong_failures.append(label)
    return tally


def judge_search(name: str, seed: int) -> Tally:
    """Each optimum that `multistart` lists."""
    random = np.random.default_rng(seed)
    a, b = random.normal(size=(_TERMS, _SIZE)), random.normal(size=_TERMS)
    box = np.outer([-1, 1], np.full(_SIZE, random.choice([2, 5, 30])))
    fun = functools.partial(FUNCTIONS[name], jnp)
    found = jl.multistart(fun, jl.Box(*box), 512, (a, b), seed=seed, progress=False)
    tally = Tally(judged=len(found), successes=len(found))
    for x in found.x:
        lowered = gain(functools.partial(FUNCTIONS[name], np, a=a, b=b), x, box, CLOSE_BY / 10)
        if lowered > GAIN:
            tally.wrong_successes.append(f"{name}, seed {seed}: SciPy gains {lowered:.2g} at {x}")
    return tally
