"""One step of each method. Both are of the fifth order, and fill in their step to the fourth."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...core.control import where
from ...core.linalg import identity
from ..matrices.factors import Solver

Rates = Callable[[Array, Array], Array]


class Step(NamedTuple):
    y: Array
    errors: Array  # a row for each estimate
    # At the share s of the step the state is y0 + s (a + (1 - s) (b + s (c + s d))).
    curve: Array


def _combined(weights: Sequence[float], stages: Sequence[Array]) -> Any:
    terms = [weight * stage for weight, stage in zip(weights, stages) if weight]
    return sum(terms[1:], terms[0])


# fmt: off
# Dormand and Prince (1980), with Shampine's continuous extension (1986).
_NODES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1)
_WEIGHTS = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_QUARTIC = (
    -12715105075 / 11282082432, 0, 87487479700 / 32700410799, -10690763975 / 1880347072,
    701980252875 / 199316789632, -1453857185 / 822651844, 69997945 / 29380423,
)

# Steinebach's Rodas5P (2023).
_GAMMA = 0.21193756319429014
_IMPLICIT_NODES = (
    0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1,
)
_DRIFTS = (
    -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0,
)
_STATES = (
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
     0.030198172008377946),
)
_COUPLINGS = (
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627),
)
_CURVE = (
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722),
)
# fmt: on
# On a stiff problem the end of a step may be exact however long it is, but not the curve within.
_ERROR_OF_CURVE = 2e-3


def explicit(f: Rates, t: Array, h: Array, y: Array) -> Step:
    stages = [f(t, y)]
    for node, weights in zip(_NODES, _WEIGHTS):
        change = h * _combined(weights, stages)
        stages.append(f(t + node * h, y + change))
    first, quartic = h * stages[0] - change, h * _combined(_QUARTIC, stages)
    curve = jnp.stack([change, first, change - h * stages[-1] - first + quartic, -quartic])
    return Step(y + change, h * _combined(_ERROR, stages)[None], curve)


@jax.custom_jvp
def _finite(a: Array) -> Array:
    """A root of a state that is 0 has no slope. The step's error tells whether that matters."""
    return where(jnp.isfinite(a), a, 0)


_finite.defjvp(lambda primals, tangents: (_finite(*primals), _finite(*tangents)))


def implicit(f: Rates, t: Array, h: Array, y: Array) -> Step:
    rates, drift = jax.jvp(lambda t: f(t, y), (t,), (jnp.ones_like(t),))
    jacobian, drift = _finite(jax.jacfwd(f, 1)(t, y)), _finite(drift)
    # A pivot that is too small spoils the step, and a shorter one makes the diagonal larger.
    solve = Solver(where(identity(y), 1 / (_GAMMA * h), 0) - jacobian, diagonal_will_do=True)
    stages, state = [solve(rates + _GAMMA * h * drift)], y
    for k, (node, share, couplings) in enumerate(zip(_IMPLICIT_NODES, _DRIFTS, _COUPLINGS)):
        state = y + _combined(_STATES[k], stages) if k < len(_STATES) else state + stages[-1]
        given = f(t + node * h, state) + _combined(couplings, stages) * (1 / h)
        stages.append(solve(given + share * h * drift if share else given))
    end = state + stages[-1]
    curve = jnp.stack([end - y, *(_combined(row, stages) for row in _CURVE)])
    return Step(end, jnp.stack([stages[-1], _ERROR_OF_CURVE * curve[-1]]), curve)


def along(curve: Array, end: Array, rest: Array) -> Array:
    """The state at which the share `rest` of the step is still to go."""
    share, (a, b, c, d) = 1 - rest, curve
    found: Array = end + rest * (share * (b + share * (c + share * d)) - a)
    return found


def straight(rates: Array) -> Array:
    """The curve of a step of length 1 at these rates."""
    return jnp.stack([rates, *[jnp.zeros_like(rates)] * 3])
