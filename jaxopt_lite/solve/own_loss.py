"""SciPy's `loss=rho` of least squares: a function from z to rho(z) and its two derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..batches.execution import Execution
from ..core.bounds import Region
from ..functions.check import check_values
from ..intake.arguments import Call, Piece
from ..tracing.errors import UntraceableError
from ..tracing.outputs import real_output
from .drivers import prepare_call

_PROBED = (1e-3, 1e3)  # squares of residuals, in units of `f_scale`


class OwnLoss(NamedTuple):
    function: Any
    constants: tuple[Any, ...]
    sums: list[str]  # of its values at some points, by which a checkpoint knows it


def _output(value: Any, xp: Any) -> Any:
    array = real_output(value, "loss", "an array", xp)
    if array.ndim != 2 or len(array) != 3:
        raise ValueError(f"loss(z) must return shape (3, m), but returned {array.shape}.")
    return array


def prepare_loss(loss: Callable[..., Any], residuals: int, dtype: Any) -> OwnLoss:
    """It is part of the compiled step, on the Python back end too."""
    z = np.geomspace(*_PROBED, residuals).astype(dtype)
    try:
        call, execution = Call(z, ()), Execution("native")
        prepared = prepare_call(
            call, [Piece(loss, _output)], Region(None, None), "autodiff", execution
        )
        if prepared.reference is not None:
            check_values(
                prepared.reference,
                np.asarray(prepared.function(jnp.asarray(z), prepared.all_operands))[None],
            )
    except UntraceableError as error:
        raise ValueError(f"A function as loss must be one that can be compiled: {error}.") from None
    sums = [] if call.precision.traced else np.sum(np.asarray(loss(z), float), axis=1)
    return OwnLoss(prepared.function, prepared.all_operands, [f"{total:.4g}" for total in sums])
