"""SciPy's ways of calling, and those of its options that are no tolerances."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable, Collection
from typing import Any, TypeVar, cast

import numpy as np

from ..tracing.errors import user_stack_level
from ..tracing.typed import Hessian

_F = TypeVar("_F", bound=Callable[..., Any])
_OTHER_NAMES = {"finite_diff_rel_step": "diff_step"}


def in_scipys_order(keywords: str, **aliases: str) -> Callable[[_F], _F]:
    """The `keywords` may follow by position, and an alias may stand for a name of ours."""

    def decorate(solver: _F) -> _F:
        parameters, names = inspect.signature(solver).parameters.values(), keywords.split()
        own = sum(p.kind is p.POSITIONAL_OR_KEYWORD for p in parameters)

        @functools.wraps(solver)
        def called(*args: Any, **named: Any) -> Any:
            if len(args) > own + len(names):
                raise TypeError(
                    f"{solver.__name__} takes at most {own + len(names)} arguments by position."
                )
            renamed = [(aliases[alias], named.pop(alias)) for alias in aliases if alias in named]
            for name, value in (*zip(names, args[own:]), *renamed):
                if name in named:
                    raise TypeError(f"{solver.__name__} got two values for {name!r}.")
                named[name] = value
            return solver(*args[:own], **named)

        return cast(_F, called)

    return decorate


def _positive(value: Any, name: str, size: int, dtype: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or not np.all((array > 0) & (array < np.inf)):
        either = "'jac' or " * (name == "x_scale")
        raise ValueError(f"{name} must be {either}positive numbers; got {value!r}.")
    if array.size != 1 and array.shape != (size,):
        raise ValueError(f"{name} must be one number or {size} of them; got shape {array.shape}.")
    return np.full(size, array.ravel(), dtype)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ScipyExtras:
    hess: Any = None
    hessp: Any = None
    x_scale: Any = None
    diff_step: Any = None
    callback: Any = None
    disp: Any = False
    verbose: Any = 0
    kwargs: Any = None
    full_output: Any = False
    check_finite: Any = None
    nan_policy: Any = None

    @staticmethod
    def take(scipy: dict[str, Any], allowed: Collection[str]) -> "ScipyExtras":
        """They are removed from `scipy`, which then holds what `read_options` knows."""
        scipy.update(scipy.pop("options", None) or {})
        names = {name: own for name in scipy if (own := _OTHER_NAMES.get(name, name)) in allowed}
        extras = ScipyExtras(**{own: scipy.pop(name) for name, own in names.items()})
        if extras.verbose not in (0, 1, 2, None):
            raise ValueError(f"verbose must be 0, 1 or 2; got {extras.verbose!r}.")
        if extras.diff_step is not None and scipy.get("jac") is None:
            scipy["jac"] = "2-point"
        if extras.diff_step is not None and scipy["jac"] not in ("2-point", "3-point"):
            raise ValueError(
                "diff_step belongs to jac='2-point' or '3-point'; the others are exact."
            )
        return extras

    @property
    def has_scale(self) -> bool:
        return self.x_scale is not None and not (
            isinstance(self.x_scale, str) and self.x_scale == "jac"
        )

    @property
    def hessian(self) -> Hessian | None:
        """As in SciPy, `hess` goes before `hessp`. Autodiff stands in for differences."""
        if isinstance(self.hess, str) and self.hess in ("2-point", "3-point", "cs"):
            return None
        name, given = ("hessp", self.hessp) if self.hess is None else ("hess", self.hess)
        if given is not None and (not callable(given) or hasattr(given, "update")):
            raise TypeError(
                f"{name} must be a function; got {given!r}. For an update, use method='bfgs'."
            )
        return None if given is None else Hessian(given, self.hess is None)

    def warn_unless_used(self, uses_one: bool) -> None:
        if not uses_one and (self.hess is not None or self.hessp is not None):
            warnings.warn(
                "This method has no use for hess or hessp. 'trust-region' and 'newton' have.",
                RuntimeWarning,
                stacklevel=user_stack_level(),
            )

    def with_keywords(self, function: Any) -> Any:
        return (
            functools.partial(function, **self.kwargs)
            if self.kwargs and callable(function)
            else function
        )

    def limits(self, size: int, dtype: Any) -> dict[str, Any]:
        """Their fields of `Limits`."""
        given = {"x_scale": self.x_scale if self.has_scale else None, "diff_step": self.diff_step}
        return {name: _positive(a, name, size, dtype) for name, a in given.items() if a is not None}

    def settings(self) -> dict[str, Any]:
        """What a checkpoint records of them."""
        scale = self.x_scale if self.has_scale else None
        return {"x_scale": scale, "diff_step": self.diff_step, "hess": self.hessian and True}

    def report(self, result: Any) -> Any:
        if self.verbose == 2 and np.ndim(result.status) == 0 and getattr(result, "history", None):
            print(result.history)
        if self.disp or self.verbose:
            print(result)
        return result


NO_EXTRAS = ScipyExtras()
