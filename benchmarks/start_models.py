"""A wider set than `start_families`, for deciding whether a rule of the search for starts pays.

Some have bounds, gaps, outliers, counts, two predictors or a model that does not fit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .start_families import TURN, Family

_even, _geometric = np.linspace, np.geomspace
_UNEVEN = np.sort(np.random.default_rng(1).uniform(0, 30, 70))
_PLANE = np.reshape(np.meshgrid(_even(0, 12, 9), _even(0, 12, 9)), (2, -1))
_SUBSTRATES = np.reshape(np.meshgrid(_geometric(1, 300, 7), [0, 5, 20, 80]), (2, -1))


class Case(NamedTuple):
    family: Family
    trouble: str = ""

    def data(self, count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
        """The curves, their true parameters, and the options of their fit."""
        y, truth = self.family.curves(count, seed)
        random, height = np.random.default_rng([seed, 1]), np.ptp(y, axis=1, keepdims=True)
        options: dict[str, Any] = {}
        if self.trouble == "bounds":
            options["bounds"] = (0, 100 * np.array(self.family.high))
        elif self.trouble == "gaps":
            y[random.random(y.shape) < 0.3] = np.nan
        elif self.trouble == "outliers":
            y += height * (random.random(y.shape) < 0.04)
            options = {"loss": "soft_l1", "f_scale": float(np.median(height)) / 50}
        elif self.trouble == "counts":
            exact = self.family.model(self.family.x, *truth.T[:, :, None])
            y, options["loss"] = random.poisson(exact).astype(float), "poisson"
        elif self.trouble == "misfit":
            y += 0.06 * height * np.sin(_even(0, 17, y.shape[1]))
        elif self.trouble == "noise":
            y = random.normal(y, height / 8)
        elif self.trouble == "blanks":
            y[1::3] = random.normal(y.mean(axis=1, keepdims=True), height / 50, y.shape)[1::3]
        return y, truth, options


CASES: dict[str, Case] = {}


def _case(name: str, x: Any, low: Any, high: Any, model: Callable[..., Any], *more: str) -> None:
    """Each of `more` is a trouble, with which the model is a further case."""
    for trouble in ("", *more):
        CASES[f"{name} {trouble}".strip()] = Case(Family(model, x, low, high), trouble)


def _bell(x: Any, centre: Any, width: Any) -> Any:
    return np.exp(-0.5 * ((x - centre) / width) ** 2)


def _line(x: Any, centre: Any, width: Any) -> Any:
    return 1 / (1 + ((x - centre) / width) ** 2)


# fmt: off
_case("gompertz", _even(0, 48, 25), (1, 3, 0.1), (3, 9, 0.3),
      lambda t, top, lag, k: top * np.exp(-lag * np.exp(-k * t)), "bounds")
_case("stretched", _geometric(1e-6, 1e-1, 50), (0.5, 1e-4, 0.4, 1), (1, 5e-3, 0.9, 1.02),
      lambda t, a, tau, beta, c: c + a * np.exp(-((t / tau) ** beta)), "misfit")
_case("bateman", _geometric(0.25, 48, 11), (5, 0.8, 0.05), (50, 3, 0.2),
      lambda t, a, ka, ke: a * ka / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t)))
_case("haldane", _geometric(1, 2000, 14), (0.2, 5, 100), (2, 40, 600),
      lambda s, top, ks, ki: top * s / (ks + s + s * s / ki))
_case("inhibition", _SUBSTRATES, (10, 5, 3), (200, 50, 30),
      lambda x, top, km, ki: top * x[0] / (km * (1 + x[1] / ki) + x[0]))
_case("spot", _PLANE, (30, 3, 3, 1, 2), (300, 9, 9, 2, 10),
      lambda x, a, u, v, w, c: c + a * _bell(x[0], u, w) * _bell(x[1], v, w), "counts")
_case("planck", _even(3e-7, 2.5e-6, 60), (1e-18, 3000), (5e-18, 8000),
      lambda m, a, kelvin: a / m**5 / np.expm1(0.0143878 / (m * kelvin)))
_case("fermi", _even(-4e-20, 4e-20, 60), (100, -1e-20, 1e-21, 5), (900, 1e-20, 4e-21, 50),
      lambda e, a, mu, kt, c: c + a / (1 + np.exp((e - mu) / kt)))
_case("diode", _even(0.3, 0.7, 20), (1e-12, 0.03), (1e-9, 0.05),
      lambda v, leak, vt: leak * np.expm1(v / vt))
_case("vogel", _even(250, 400, 16), (-4, 500, 120), (-2, 900, 190),
      lambda kelvin, a, b, t0: a + b / (kelvin - t0))
_case("carreau", _geometric(1e-2, 1e4, 30), (100, 0.05, 0.2), (5000, 3, 0.6),
      lambda rate, eta, lam, n: eta * (1 + (lam * rate) ** 2) ** ((n - 1) / 2))
_case("genuchten", _geometric(1, 15000, 15), (0.03, 0.35, 0.005, 1.3), (0.1, 0.5, 0.05, 2.5),
      lambda h, dry, wet, a, n: dry + (wet - dry) / (1 + (a * h) ** n) ** (1 - 1 / n), "bounds")
_case("power", _geometric(10, 1e5, 20), (5, 0.2, 0.5), (50, 0.6, 2),
      lambda n, a, b, c: c + a * n**-b)
_case("morse", _even(0.8, 4, 30), (2, 1.2, 1.1, -110), (6, 2, 1.5, -100),
      lambda r, d, a, r0, c: c + d * (1 - np.exp(-a * (r - r0))) ** 2)
_case("edge", _even(7050, 7200, 90), (0.5, 7100, 1, 0), (2, 7150, 6, 0.3),
      lambda ev, a, e0, w, c: c + a * special.erf((ev - e0) / w), "noise")
_case("melting", _even(293, 368, 50), (0.5, -1, 2e5, 315), (1, -0.2, 5e5, 345),
      lambda k, a, b, h, tm: a + b / (1 + np.exp(h / 8.314 * (1 / k - 1 / tm))))
_case("season", _even(1, 365, 46), (0.1, 0.3, 90, 5, 240, 8), (0.3, 0.6, 150, 15, 300, 20),
      lambda d, c, a, up, r, down, s: c + a * (np.tanh((d - up) / r) - np.tanh((d - down) / s)),
      "gaps")
_case("fano", _even(1540, 1560, 150), (0.1, 1545, 0.2, -3, 0.1), (1, 1555, 0.8, 3, 0.5),
      lambda x, a, x0, w, q, c: c + a * (q + (x - x0) / w) ** 2 * _line(x, x0, w))
_case("narrow", _even(20, 80, 400), (50, 25, 0.15, 20, -0.2), (500, 75, 0.4, 40, 0.2),
      lambda x, a, x0, w, c, s: c + s * x + a * _line(x, x0, w), "counts", "blanks", "outliers")
_case("doublet", _even(-8, 8, 128), (0.05, -1, 1.5, 0.2, 1), (0.2, 1, 5, 0.4, 1.01),
      lambda v, a, v0, d, w, c: c - a * (_line(v, v0 - d / 2, w) + _line(v, v0 + d / 2, w)),
      "noise")
_case("three peaks", _even(0, 20, 160), (1, 3, 0.3, 1, 8, 0.3, 1, 14, 0.3),
      (4, 6, 0.8, 4, 12, 0.8, 4, 17, 0.8),
      lambda x, a, p, u, b, q, v, c, r, w:
      a * _bell(x, p, u) + b * _bell(x, q, v) + c * _bell(x, r, w), "bounds")
_case("tailing", _even(0, 600, 120), (10, 150, 8, 15), (90, 350, 20, 50),
      lambda t, a, m, s, tau: a * np.exp(s * s / (2 * tau * tau) - (t - m) / tau)
      * special.erfc((s / tau - (t - m) / s) / 2**0.5))
_case("sizes", _geometric(10, 1e4, 40), (1e3, 80, 0.2), (1e5, 900, 0.6),
      lambda d, n, median, s: n * _bell(np.log(d), np.log(median), s), "misfit")
_case("resonance", _even(100, 2000, 90), (1e3, 400, 20), (1e5, 1500, 150),
      lambda f, a, f0, g: a / np.sqrt((f0**2 - f**2) ** 2 + (g * f) ** 2))
_case("three rates", _geometric(1e-3, 100, 80), (1, 80, 1, 3, 1, 0.05), (3, 200, 3, 8, 3, 0.2),
      lambda t, a, p, b, q, c, r: a * np.exp(-p * t) + b * np.exp(-q * t) + c * np.exp(-r * t))
_case("recovery", _geometric(50, 5000, 8), (500, 1.7, 300), (2000, 2, 1800),
      lambda t, a, b, t1: np.abs(a * (1 - b * np.exp(-t / t1))))
_case("rabi", _even(0, 400, 80), (0.5, 0.02, 200, 0), (1, 0.2, 900, 0.1),
      lambda ns, a, w, tau, c: c + a * np.sin(w * ns) ** 2 * np.exp(-ns / tau), "gaps", "outliers")
_case("beats", _even(0, 10, 200), (1, 0.5, -3, 1, 2.5, -3), (2, 2, 3, 2, 5, 3),
      lambda t, a, f, p, b, g, q: a * np.sin(TURN * f * t + p) + b * np.sin(TURN * g * t + q))
_case("star", _UNEVEN, (0.1, 1.5, -3, 10), (0.8, 9, 3, 15),
      lambda day, a, period, p, c: c + a * np.cos(TURN * day / period + p), "noise", "blanks")
_case("chirp", _even(0, 1, 150), (1, 10, 10, -3), (3, 30, 50, 3),
      lambda t, a, w, b, p: a * np.cos(w * t + b * t * t + p))
_case("malus", _even(0, 350, 36), (100, 0, 5), (900, 180, 50),
      lambda deg, a, axis, c: c + a * np.cos(np.radians(deg - axis)) ** 2)
_case("slit", _even(-0.02, 0.02, 120), (1, -0.005, 150, 0), (9, 0.005, 500, 0.2),
      lambda x, a, x0, k, c: c + a * np.sinc(k * (x - x0)) ** 2)
_case("packet", _even(100, 160, 140), (1, 120, 4, 1, -3), (4, 140, 9, 3, 3),
      lambda t, a, t0, s, w, p: a * _bell(t, t0, s) * np.cos(w * (t - t0) + p))
_case("threshold", _even(0, 100, 25), (0, 0.5, 20), (3, 2, 70),
      lambda ma, c, slope, knee: c + slope * np.maximum(ma - knee, 0))
_case("delay", _even(0, 900, 60), (5, 50, 40, 20), (40, 300, 200, 25),
      lambda t, gain, dead, tau, c: c - gain * np.expm1(-np.maximum(t - dead, 0) / tau))
_case("correlation", _geometric(1e-6, 1, 70), (0.05, 2e-4, 0.1, 2e-6), (0.5, 5e-3, 0.3, 1e-5),
      lambda t, g, td, f, tt: g / (1 + t / td) * (1 + f * np.exp(-t / tt)))
# fmt: on
