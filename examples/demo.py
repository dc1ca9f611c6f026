"""The two main jobs, on problems from Edgar, Himmelblau and Lasdon's chapter 6: `make demo`."""

import time
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl


def reaction(t: Any, k1: Any, k2: Any) -> Any:
    """The amount of B in A -> B -> C."""
    return k1 / (k1 - k2) * (jnp.exp(-k2 * t) - jnp.exp(-k1 * t))


def power_law(x: Any, a: Any, b1: Any, b2: Any) -> Any:
    return a * x[0] ** b1 * x[1] ** b2


def two_peaks(point: Any) -> Any:
    x, y = point
    return (1 + 8 * x - 7 * x**2 + 7 * x**3 / 3 - x**4 / 4) * y**2 * jnp.exp(-y)


def show(title: str, count: int, noun: str, solve: Callable[[], Any]) -> Any:
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        answer = solve()
        seconds.append(time.perf_counter() - began)
    print(f"\n{title}\n{answer}")
    print(
        f"  {count / seconds[1]:,.0f} {noun} per second ({seconds[0]:.2f} s the first time, with "
        f"compilation)"
    )
    return answer


print("Problem 6.41: two rate constants from three measurements")
print(jl.curve_fit(reaction, [0.5, 1, 1.5], [0.263, 0.455, 0.548], p0=[1, 0.5]))

random, times = np.random.default_rng(0), np.linspace(0.25, 8, 16)
k1, k2 = random.uniform([0.5, 0.05], [2, 0.4], (1_000_000, 2)).T[:, :, None]
amounts = k1 / (k1 - k2) * (np.exp(-k2 * times) - np.exp(-k1 * times))
amounts += random.normal(0, 0.01, amounts.shape)
fits = show(
    "A million noisy runs of that experiment",
    len(amounts),
    "fits",
    lambda: jl.curve_fit(reaction, times, amounts, p0=[1, 0.5]),
)
low, high = fits.intervals()["k1"]
print(
    f"  the 95% interval of k1 holds the truth in "
    f"{np.mean((low < k1[:, 0]) & (k1[:, 0] < high)):.1%}"
)

predictors = (
    [2, 6, 9, 2.5, 4.5, 9.5, 8, 4, 3, 7, 6.5],
    [36, 8, 3, 6.25, 7.84, 1.44, 4, 7, 9, 2, 5],
)
response = [46.5, 591, 1285, 36.8, 241, 1075, 1024, 151, 80, 485, 632]
starts = random.uniform([0.1, 0, -1], [10, 5, 2], (100_000, 3))
fits = show(
    "Problem 6.47 from scattered starts",
    len(starts),
    "fits",
    lambda: jl.curve_fit(power_law, predictors, response, starts),
)
print(f"  {np.mean(fits.sse < fits.sse.min() * (1 + 1e-6)):.2%} reach the best fit:")
print(fits.at(np.argmin(fits.sse)))

show(
    "The maxima of Problem 6.45",
    100_000,
    "searches",
    lambda: jl.multistart(two_peaks, [(0, 5), (0.5, 6)], 100_000, maximize=True),
)
