"""Write the polynomials of the native elementary functions: `python tools/fit_polynomials.py`."""

from collections.abc import Callable
from pathlib import Path

import mpmath as mp

mp.mp.dps = 120
TARGET = Path(__file__).parents[1] / "jaxopt_lite/engine/native/coefficients.py"
HALF_LOG2, QUARTER_PI = mp.mpf("0.3467"), mp.mpf("0.7855")
ATANH_RANGE = mp.mpf("0.1717") ** 2


def odd(function: Callable[[mp.mpf], mp.mpf]) -> Callable[[mp.mpf], mp.mpf]:
    """P such that function(x) = x + x^3 P(x^2)."""
    return lambda z: (function(mp.sqrt(z)) / mp.sqrt(z) - 1) / z


def exp_tail(x: mp.mpf) -> mp.mpf:
    return mp.hyp1f1(1, 3, x) / 2


def scaled_erfc(u: mp.mpf) -> mp.mpf:
    x = 1 / (u + mp.mpf("0.3125")) - 1
    return mp.erfc(x) * mp.exp(x * x)


# Name: what it approximates, the function, its interval, and its terms in float32 and float64.
FITS = {
    "EXP": ("exp(x) = 1 + x + x^2 P(x)", exp_tail, (-HALF_LOG2, HALF_LOG2), 5, 10),
    "EXPM1": ("expm1(x) = x + x^2 P(x)", exp_tail, (-0.75, 0.75), 7, 13),
    "ATANH": ("atanh(x) = x + x^3 P(x^2)", odd(mp.atanh), (0, ATANH_RANGE), 3, 7),
    "ATANH_TAIL": (
        "atanh(x) = x + x^3/3 + x^5 P(x^2)",
        lambda z: (odd(mp.atanh)(z) - mp.mpf(1) / 3) / z,
        (0, ATANH_RANGE),
        0,
        8,
    ),
    "SIN": ("sin(x) = x + x^3 P(x^2)", odd(mp.sin), (0, QUARTER_PI**2), 4, 7),
    "COS": (
        "cos(x) = 1 - x^2/2 + x^4 P(x^2)",
        lambda z: (mp.cos(mp.sqrt(z)) - 1 + z / 2) / z**2,
        (0, QUARTER_PI**2),
        3,
        6,
    ),
    "SINH": ("sinh(x) = x + x^3 P(x^2)", odd(mp.sinh), (0, 1), 4, 7),
    "TANH": ("tanh(x) = x + x^3 P(x^2)", odd(mp.tanh), (0, 0.5625), 6, 13),
    "ATAN": ("atan(x) = x + x^3 P(x^2)", odd(mp.atan), (0, 0.25), 6, 13),
    "ERF": (
        "erf(x) = x + x P(x^2)",
        lambda z: mp.erf(mp.sqrt(z)) / mp.sqrt(z) - 1,
        (0, 1),
        7,
        13,
    ),
    "ERFC": (
        "erfc(x) = exp(-x^2) P(1/(1 + x) - 0.3125) for x in [1, 6]",
        scaled_erfc,
        (-0.17, 0.1875),
        8,
        18,
    ),
}


def main() -> None:
    lines = [
        '"""Chebyshev fits, lowest power first, by the bytes of the float type.',
        "",
        "Written by tools/fit_polynomials.py.",
        '"""',
        "",
        "# fmt: off",
    ]
    for name, (meaning, function, interval, *terms) in FITS.items():
        lines += [f"# {meaning}", f"{name} = {{"]
        for size, count in zip((4, 8), terms):
            if count:
                fit = mp.chebyfit(function, interval, count, asc=True)
                numbers = [f"{float(c)!r}," for c in fit]
                lines.append(f"    {size}: [")
                lines += ["        " + " ".join(numbers[i : i + 3]) for i in range(0, count, 3)]
                lines.append("    ],")
        lines.append("}")
    TARGET.write_text("\n".join([*lines, "# fmt: on", ""]))


if __name__ == "__main__":
    main()
