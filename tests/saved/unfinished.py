"""Calls whose checkpoints are kept half finished: `python -m tests.saved.unfinished FOLDER`.

Run it with the release whose format FOLDER is for. Calls that this release refuses are left out.
"""

import sys
from pathlib import Path

import numpy as np
from scipy.integrate import odeint

import jaxopt_lite as jl

# In whole numbers and quarters, so that the data have the same bits on every machine.
TIMES = np.arange(20) / 4
SIZES = 200.0 + 5 * np.arange(48)
COUNTS = np.round(SIZES[:, None] * np.exp(-TIMES / 2)) + np.resize(
    [1, -2, 0, 2, -1, 1, -1], (48, 20)
)
CENTRES = np.arange(48) / 16 - 1.5


def decay(t, a, tau):
    return a * np.exp(-t / tau)


def integrated_decay(t, a, tau):
    return odeint(lambda y, t: -y / tau, a, t)[:, 0]


def ripples(x, centre):
    return np.sum((x - centre) ** 2 + 9 * np.sin(2 * (x - centre)) ** 2)


def fit(p0=(250, 1), dtype=float, model=decay, **fixed):
    x, y = TIMES.astype(dtype), COUNTS.astype(dtype)
    return lambda **options: jl.curve_fit(model, x, y, p0, **fixed, **options)


FITS = {
    "starts": fit(starts=3),
    "no-p0": fit(None),
    "prior": fit(prior={"tau": (2, 0.5)}),
    "robust-loss": fit(loss="cauchy", f_scale=3),
    "loss-function": fit(loss=lambda model, y: model - y * np.log(model)),
    "sigma-function": fit(sigma=lambda model: np.sqrt(model)),
    "constraints": fit(constraints=[jl.Constraint(lambda tau: tau, upper=2)]),
    "mask": fit(mask=np.arange(48) % 5 > 0),
    "float32": fit(dtype=np.float32),
    "python": fit(backend="python"),
    "ode": fit(model=integrated_decay),
}
SEARCHES = {
    "starts-of-a-search": lambda **options: jl.minimize_batch(
        ripples, [4.0], CENTRES, in_axes=(None, 0), bounds=[(-5, 5)], starts=40, **options
    ),
    "hopping": lambda **options: jl.multistart(
        ripples, [(-5, 5)], 1100, args=(0.5,), hopping=True, **options
    ),
    "search-of-an-ode": lambda **options: jl.multistart(
        lambda p: np.sum((integrated_decay(TIMES, *p) - COUNTS[0]) ** 2),
        [(1, 400), (1, 4)],
        48,
        **options,
    ),
}


def interrupted_search(folder, callback):
    """search-1 is what it had saved when the callback raised `KeyboardInterrupt` in round 8."""
    box = [(-5, 5)] * 2
    return jl.global_minimize(ripples, box, (0.5,), checkpoint=folder, callback=callback)


if __name__ == "__main__":
    for name, call in (FITS | SEARCHES).items():
        folder = Path(sys.argv[1], "unfinished", name)
        try:
            call(checkpoint=folder)
        except (TypeError, ValueError) as error:
            print(f"{name}: {error}")
            continue
        # One from the middle stays, so that old and new chunks meet in both orders.
        chunks = sorted(folder.glob("chunk-*"))
        for path in {*folder.glob("*.npz")} - {chunks[1]}:
            path.unlink()
