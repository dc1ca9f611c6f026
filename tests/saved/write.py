"""Write the files of the present format version: `python -m tests.saved.write FOLDER`.

Those of earlier versions stay as they are, since every release must open them.
"""

import sys
from pathlib import Path

import numpy as np

import jaxopt_lite as jl

X = np.tile([0.0, 1, 2, 3], 20)
Y = 1 + np.repeat(np.arange(20), 4) * X + np.tile([0.1, -0.1, -0.1, 0.1], 20)
LABELS = np.repeat([f"{k:03}" for k in range(20)], 4)


def line(x, slope, offset):
    return slope * x + offset


def fit(**options):
    return jl.curve_fit(line, X, Y, by=LABELS, bounds={"offset": (0, None)}, **options)


def normal(y, mean, spread):
    return -np.log(spread) - ((y - mean[0] - mean[1] * X[:4]) / spread) ** 2 / 2


def likelihood(**options):
    p0, domains = {"mean": [0.0, 0.0], "spread": 1.0}, {"spread": "positive"}
    return jl.fit_likelihood(normal, Y, p0, domains=domains, by=LABELS, **options)


def result(**options):
    return jl.minimize_batch(
        lambda p, target: (p["u"] - target) ** 2 + (p["v"] ** 2).sum(),
        {"u": 0.0, "v": [1.0, 1.0]},
        [2.0, 3.0],
        in_axes=(None, 0),
        constraints=jl.Constraint(lambda p, target: p["u"], upper=1),
        history=True,
        stop=jl.Stop(max_steps=20),
        **options,
    )


def minima(**options):
    return jl.multistart(lambda x: ((x**2 - 1) ** 2).sum(), [(-2, 2)], 16, **options)


if __name__ == "__main__":
    for call in (fit, likelihood, result, minima):
        folder = Path(sys.argv[1])
        call(checkpoint=folder / call.__name__).save(folder / f"{call.__name__}.npz")
