"""The intake of `sigma_x`."""

from typing import Any

import numpy as np

from ...engine.program import Rows
from ...host.jax_version import is_tracer
from ...intake.arrays import as_array, namespace
from ...intake.bounds import fits
from .axes import Frame
from .data import Block, Data, Given
from .predictors import flatten_predictors


def with_sigma_x(data: Data, given: Given, dtype: np.dtype[Any]) -> Data:
    """Each predictor that has errors gets a row for each curve, so that it is an operand."""
    if given.sigma_x is None:
        return data
    if data.shape is not None or given.is_complex or data.blocks[0].observed.whitening is not None:
        raise ValueError(
            "sigma_x needs real points along one axis, with errors that are independent."
        )
    shapes = [tuple(x.shape) for x in flatten_predictors(given.xdata)[0]]
    errors = [given.sigma_x] * len(shapes)
    if isinstance(given.xdata, tuple | dict) and isinstance(given.sigma_x, type(given.xdata)):
        errors = (
            list(given.sigma_x)
            if isinstance(given.sigma_x, tuple)
            else [given.sigma_x.get(k) for k in sorted(given.xdata)]
        )
    if len(errors) != len(shapes) or all(sigma is None for sigma in errors):
        raise ValueError(
            f"sigma_x must have an entry for each of the {len(shapes)} predictors; None is exact."
        )
    errors = [None if sigma is None else as_array(sigma, "sigma_x") for sigma in errors]
    if any(sigma is not None and not is_tracer(sigma) and np.any(sigma < 0) for sigma in errors):
        raise ValueError("sigma_x must not be negative. It is 0 where a predictor is exact.")
    whole = tuple(np.shape(given.ydata))

    def of_block(block: Block, x: Any, shape: tuple[int, ...], sigma: Any) -> tuple[Any, Any]:
        count, points = len(block.observed.y.array), block.observed.y.shape
        if sigma is None or (not shape and np.ndim(given.sigma_x) == 0 and len(shapes) > 1):
            return x, None
        xp = namespace(sigma)
        if tuple(x.shape[-1:]) != points:
            raise ValueError(
                f"With sigma_x a predictor has a value for each of the {points[0]} points along "
                f"its last axis, but xdata has shape {shape}."
            )
        if fits(sigma.shape, shape) and shape != whole and block.picks is None:
            rows = xp.broadcast_to(sigma, (count, *shape))
        elif fits(sigma.shape, shape) and block.picks is not None:
            rows = xp.moveaxis(xp.broadcast_to(sigma, shape)[..., block.picks], -2, 0)
        elif fits(sigma.shape, whole) and len(x.shape) == 1:
            rows = Frame.of(whole, given.axis).rows(xp.broadcast_to(sigma, whole), dtype).array
            rows = rows if len(rows) == count else xp.broadcast_to(rows, (count, *points))
        else:
            raise ValueError(
                f"sigma_x of shape {sigma.shape} broadcasts neither against xdata's {shape} "
                f"nor against ydata's {whole}."
            )
        own = (
            x
            if isinstance(x, Rows)
            else Rows(namespace(x).broadcast_to(x, (count, *x.shape)), dtype)
        )
        return own, Rows(rows, dtype)

    def changed(block: Block) -> Block:
        predictors, sigma_x = zip(
            *(of_block(block, *each) for each in zip(block.predictors, shapes, errors))
        )
        return block._replace(
            predictors=predictors, observed=block.observed._replace(sigma_x=sigma_x)
        )

    return data._replace(blocks=list(map(changed, data.blocks)))
