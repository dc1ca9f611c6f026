"""What the user's function returned, checked. `xp` is NumPy or `jax.numpy`."""

import dataclasses
import warnings
from typing import Any

import jax

from .errors import user_stack_level


def _numbers(value: Any, name: str, expected: str, xp: Any) -> Any:
    try:
        array = xp.asarray(value)
        array = xp.asarray(value, float) if array.dtype == object and value is not None else array
        if not jax.numpy.issubdtype(array.dtype, jax.numpy.number) and array.dtype != bool:
            raise TypeError
    except (TypeError, ValueError):
        raise TypeError(f"{name} must return {expected}, but returned {value!r}.") from None
    return array


def real_output(value: Any, name: str, expected: str, xp: Any) -> Any:
    array = _numbers(value, name, expected, xp)
    if array.dtype.kind == "c":
        raise TypeError(
            f"{name} must return real values, but returned {array.dtype}. Take abs of them, "
            "or stack their real and imaginary parts; curve_fit also takes complex ydata."
        )
    return array


def scalar_output(value: Any, xp: Any) -> Any:
    expected = "a scalar" + " (or a pair, with has_aux=True)" * isinstance(value, tuple)
    array = real_output(value, "fun", expected, xp)
    if array.size != 1:
        raise ValueError(
            f"fun must return {expected}, but returned shape {array.shape}. Sum it, or use "
            "least_squares for a vector of residuals."
        )
    return array.reshape(())


def vector_output(value: Any, xp: Any) -> Any:
    leaves = jax.tree.leaves(value) or [value]
    parts = [real_output(leaf, "residual", "an array", xp).reshape(-1) for leaf in leaves]
    if not any(part.size for part in parts):
        raise ValueError("residual must return at least one value, but returned an empty array.")
    return parts[0] if len(parts) == 1 else xp.concatenate(parts)


def squares_output(value: Any, xp: Any) -> Any:
    return xp.sum(vector_output(value, xp) ** 2)


def constraint_output(value: Any, xp: Any) -> Any:
    array = real_output(value, "A constraint", "an array", xp)
    if array.dtype == bool:
        raise TypeError(
            "A constraint must return a number that says how far it is from holding, but returned "
            "a bool. Write x[0] >= 1 as Constraint(lambda x: x[0], lower=1)."
        )
    return array


@dataclasses.dataclass(frozen=True)
class CurveOutput:
    points: int | None  # if that is known
    # With more parameters, one number for a whole curve is far more often a slip than a constant.
    may_be_level: bool = False
    is_complex: bool = False  # the parts lie end to end or, without `points`, on a last axis
    shape: tuple[int, ...] | None = None  # of the points, if they have several axes
    name: str = "The model"

    def __call__(self, value: Any, xp: Any) -> Any:
        if not self.is_complex:
            return self._shaped(real_output(value, self.name, "an array", xp), xp)
        array = self._shaped(_numbers(value, "The model", "an array", xp), xp)
        if xp is not jax.numpy and array.dtype.kind != "c":
            warnings.warn(
                "ydata is complex, but the model returns real values, so the imaginary parts count "
                "as errors. To fit one part, give ydata.real or np.abs(ydata).",
                stacklevel=user_stack_level(),
            )
        if self.points is None:
            return xp.stack([array.real, array.imag], axis=-1)
        return xp.concatenate([array.real, array.imag])

    def _shaped(self, array: Any, xp: Any) -> Any:
        if self.points is not None and not array.shape and self.may_be_level:
            return xp.broadcast_to(array, (self.points,))
        if self.points is None:
            return array
        if array.shape != (expected := self.shape or (self.points,)):
            raise ValueError(
                f"{self.name} must return shape {expected}, a value for each point of one "
                f"curve of ydata, but returned shape {array.shape}. Check the shape of xdata, and "
                "axis=."
            )
        return array if self.shape is None else array.reshape(-1)
