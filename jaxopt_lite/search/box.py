"""The call of a global search: a function in a finite box, some of whose variables may be whole."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..batches.execution import Execution
from ..core.bounds import Box, Region
from ..engine.program import Rows
from ..functions.in_python import within
from ..host.jax_version import is_tracer
from ..intake.arguments import SINGLE, Call
from ..intake.arrays import flatten, is_array_like, namespace
from ..intake.bounds import as_box, example_from, make_region
from ..plan.second_passes import KINKS
from ..solve.local_search import LocalSearch
from ..solve.minimize import prepare

_INSIDE = 0.382  # of the box, off its centre and any line of symmetry
_MANY = 1000  # local solves that a search is worth, where compiling is weighed against Python


class Boxed(NamedTuple):
    """As the user gave it."""

    fun: Callable[..., Any]
    box: Box
    call: Call
    has_start: bool
    whole: tuple[bool, ...] | None

    @staticmethod
    def read(
        fun: Any, bounds: Any, args: Any, x0: Any, integrality: Any, in_axes: Any = SINGLE
    ) -> "Boxed":
        """`in_axes` are those of `args`. With them, bounds and `x0` may differ by problem too."""
        if bounds is None:
            raise ValueError("A global search needs finite bounds on every variable.")
        is_batch = in_axes is not SINGLE
        if is_batch and is_array_like(bounds) and np.shape(bounds)[2:] == (2,):
            bounds = bounds if hasattr(bounds, "ndim") else np.asarray(bounds)
            bounds = Box(bounds[..., 0], bounds[..., 1])
        box = as_box(bounds, pairs=True)
        assert box is not None
        start, axis = example_from(box) if x0 is None else x0, None
        if is_batch:
            args = args if type(args) is tuple else (args,)
            axis = 0 if is_array_like(start) and np.ndim(start) > 1 else None
            if isinstance(in_axes, tuple | list) and len(in_axes) != len(args):
                raise ValueError(
                    f"in_axes needs an entry for each of the {len(args)} args; got {in_axes!r}."
                )
            if axis is None and x0 is not None and np.ndim(example := example_from(box)) > 1:
                start, axis = namespace(x0).broadcast_to(x0, example.shape), 0
            own = in_axes if isinstance(in_axes, tuple | list) else (in_axes,) * len(args)
            in_axes = (axis, *own)
        call = Call(start, args, in_axes, deciding=[] if x0 is None else flatten(x0)[0])
        return Boxed(fun, box, call, x0 is not None, _whole(integrality, call))

    def prepared(self, call: Call, sign: int, execution: Execution, **options: Any) -> LocalSearch:
        """For local searches within the box, from a start inside it."""
        dtype, layout = call.precision.dtype, call.layout
        lower, upper = self._sides(make_region(self.box, layout, call.count, dtype))
        xp, start = namespace(lower, upper, _array(call.x0)), lower + _INSIDE * (upper - lower)
        if self.has_start:
            if not is_tracer(given := _array(call.x0)) and not np.isfinite(given[:]).all():
                raise ValueError("x0 contains NaN or inf. Give a finite start, or none.")
            start = xp.clip(given[:], lower, upper)
        held = lower, upper
        if self.whole is not None:  # even the first look at the function leaves those whole
            start = xp.where(np.array(self.whole), xp.round(start), start)
            held = tuple(xp.where(np.array(self.whole), start, side) for side in held)
        call.x0 = _leaf(start, dtype)
        bounds = Region(*(_leaf(side, dtype) for side in held))
        local = prepare(
            self.fun,
            call,
            sign,
            execution,
            bounds=bounds,
            many_starts=True,
            solves=_MANY,
            **options,
        )
        local = local if options["method"] is not None else local.with_passes(KINKS)
        region = Region(_leaf(lower, dtype), _leaf(upper, dtype))
        task = local.task.changed(lambda part: part.having(**within(part.problem, region)))
        return dataclasses.replace(local, task=task)

    def _sides(self, region: Region) -> tuple[Any, Any]:
        lower, upper = map(_array, region)
        is_known, xp = not (is_tracer(lower) or is_tracer(upper)), namespace(lower, upper)
        with np.errstate(over="ignore"):
            if is_known and len(open_ended := np.argwhere(~np.isfinite(upper - lower))):
                raise ValueError(
                    "A global search needs finite bounds on every variable, but variable "
                    f"{open_ended[0, -1]} has none."
                )
        if self.whole is None:
            return lower, upper
        whole = np.array(self.whole)
        lower, upper = (
            xp.where(whole, xp.ceil(lower), lower),
            xp.where(whole, xp.floor(upper), upper),
        )
        if is_known and len(empty := np.argwhere(lower > upper)):
            raise ValueError(
                f"integrality asks for variable {empty[0, -1]} to be whole, but its bounds hold no "
                "whole number."
            )
        return lower, upper


def _array(leaf: Any) -> Any:
    return leaf.array if isinstance(leaf, Rows) else leaf


def _leaf(array: Any, dtype: np.dtype[Any]) -> Any:
    return Rows(array, dtype) if array.ndim == 2 else array.astype(dtype)


def _whole(integrality: Any, call: Call) -> tuple[bool, ...] | None:
    if integrality is None:
        return None
    layout = call.layout
    try:
        parts = [integrality] if layout.is_array else layout.structure.flatten_up_to(integrality)
        flags = np.concatenate(
            [np.broadcast_to(a, shape).ravel() for a, shape in zip(parts, layout.shapes)]
        )
        if not np.isin(flags, (0, 1)).all():
            raise ValueError
    except (TypeError, ValueError):
        raise ValueError(
            f"integrality must hold True or False for each of the {layout.size} variables, in "
            f"the form of x; got {integrality!r}."
        ) from None
    return tuple(map(bool, flags)) if flags.any() else None
