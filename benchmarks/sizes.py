"""Large and small cases: `python -m benchmarks.sizes`."""

import functools
import resource
import subprocess
import sys
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxopt_lite as jl

from .timing import timed
from .workloads import consecutive_reaction, kinetics


def extended_rosenbrock(x: Any) -> Any:
    return jnp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)


def many_variables(size: int) -> None:
    timing = timed(
        lambda: jl.minimize(extended_rosenbrock, np.tile([-1.2, 1], size // 2), method="lbfgs"), 0
    )
    found, peak = timing.answer, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(
        f"L-BFGS in {size:,} variables: status {found.status}, error "
        f"{np.abs(found.x - 1).max():.0e}, "
        f"{found.nfev} evaluations, {timing.first:.1f} s, process peak {peak:,.0f} MB "
        f"({found.backend})"
    )


def main() -> None:
    for size in (250_000, 1_000_000):  # each in its own process, for the sake of the peak
        subprocess.run([sys.executable, "-m", "benchmarks.sizes", str(size)], check=True)
    model, work = functools.partial(consecutive_reaction, jnp), kinetics(100_000)
    fit = functools.partial(jl.curve_fit, model, work.x, p0=[1, 0.5], progress=False)
    apart = timed(lambda: fit(work.y)).best
    joint = timed(lambda: fit(work.y, shared=["k2"]), 2).best
    print(
        f"100,000 curves: {apart:.3f} s apart, {joint:.3f} s with k2 shared ({joint / apart:.1f} "
        f"times)"
    )
    print(f"One small curve, repeated: {1e3 * timed(lambda: fit(work.y[0]), 50).best:.1f} ms")
    _, x, (y,), _ = kinetics(1, 1_000_000)
    ours = timed(lambda: jl.curve_fit(model, x, y, [1, 0.5])).best
    theirs = timed(
        lambda: scipy.optimize.curve_fit(
            functools.partial(consecutive_reaction, np), x, y, [1, 0.5]
        ),
        1,
    ).best
    print(f"One curve of a million points: {ours:.3f} s; SciPy {theirs:.3f} s")


if __name__ == "__main__":
    many_variables(int(sys.argv[1])) if sys.argv[1:] else main()
