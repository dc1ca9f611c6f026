"""The intake of a model's parameters: names, starts, bounds, and which are fixed or shared."""

import inspect
import math
import types
import weakref
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from ...core.bounds import Box, Region
from ...engine.program import Rows
from ...intake.arrays import as_array, as_type, namespace
from ...intake.bounds import as_box, checked_region, fits, side_array
from ...intake.names import check_names
from ...intake.penalty import by_problem, checked_weights
from ...intake.stacks import as_source, stacked
from .parametrisation import Parameter, Parametrisation

POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
_signatures: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def declared(model: Callable[..., Any]) -> list[inspect.Parameter]:
    if type(model) is not types.FunctionType or model.__dict__ or _has_defaults(model):
        return _inspected(model)
    if (found := _signatures.get(model.__code__)) is None:
        found = _inspected(model)
        found = _signatures[model.__code__] = [inspect.Parameter(p.name, p.kind) for p in found]
    return list(found)


def _has_defaults(function: types.FunctionType) -> bool:
    return bool(function.__defaults__ or function.__kwdefaults__)


def _inspected(model: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(model).parameters.values())
    except ValueError:
        return [inspect.Parameter("params", inspect.Parameter.VAR_POSITIONAL)]


def declared_names(model: Callable[..., Any]) -> list[str]:
    return [p.name for p in declared(model) if p.kind in POSITIONAL][1:]


def _names(
    model: Callable[..., Any],
    p0: Any,
    mentioned: set[str],
    held: Collection[str],
    inputs: Collection[str],
) -> tuple[str, ...]:
    """As in SciPy, trailing parameters with defaults keep them unless `p0` reaches them."""
    own = declared(model)
    named = [p for p in [p for p in own if p.kind in POSITIONAL][1:] if p.name not in inputs]
    open_ended = any(p.kind is p.VAR_POSITIONAL for p in own)
    keywords = (p.name for p in own if p.kind is p.KEYWORD_ONLY and p.default is p.empty)
    lacking = [name for name in keywords if name not in inputs]
    if lacking and not hasattr(model, "__wrapped__"):  # a decorator may supply it
        raise ValueError(f"The model needs the keyword {lacking[0]!r}. Give it in inputs=.")
    names, required = [p.name for p in named], sum(p.default is p.empty for p in named)
    if p0 is None:
        count = len(names)
        if open_ended and not names:
            raise ValueError("The model takes *params, so give p0 to say how many there are.")
    elif isinstance(p0, Mapping):
        count = max([required, *(k + 1 for k, name in enumerate(names) if name in mentioned)])
        count += open_ended * len(mentioned - set(names))
    else:
        count, fixed = p0.shape[-1], len(held)
        count += fixed * (count < required and count + fixed >= required)
        # A parameter with a default that is fixed needs no start.
        while count < len(names) and names[count] in held:
            count += 1
        if count < required or (count > len(names) and not open_ended):
            raise ValueError(
                f"p0 has {p0.shape[-1]} values along its last axis, but the model has "
                f"{len(names)} parameters: {', '.join(names)}."
            )
    if count == 0:
        raise ValueError("The model has no parameters. Write it as model(x, a, b, ...).")
    return (*names[:count], *(f"p{k}" for k in range(count - len(names))))


def _box_by_name(bounds: Mapping[str, Any]) -> Box:
    for name, pair in bounds.items():
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise ValueError(f"bounds[{name!r}] must be a pair (low, high); got {pair!r}.")
    return Box(*({name: pair[side] for name, pair in bounds.items()} for side in (0, 1)))


def _checked_prior(prior: Any) -> dict[str, tuple[Any, ...]]:
    if prior is not None and not isinstance(prior, Mapping):
        raise TypeError(f"prior must be a dict of name to (mean, sd); got {prior!r}.")
    for name, pair in (prior or {}).items():
        if not isinstance(pair, tuple | list) or len(pair) != 2 or any(a is None for a in pair):
            raise ValueError(f"prior[{name!r}] must be a pair (mean, sd); got {pair!r}.")
    return {name: tuple(pair) for name, pair in (prior or {}).items()}


class Parameters:
    """The parameters of a model. The solver sees only those in `free`, in the same order."""

    def __init__(
        self,
        model: Callable[..., Any],
        p0: Any,
        bounds: Any,
        fixed: Any,
        shared: Any,
        prior: Any = None,
        inputs: Collection[str] = (),
    ) -> None:
        if not callable(model):
            raise TypeError(f"model must be a function model(x, a, b, ...); got {model!r}.")
        if fixed is not None and not isinstance(fixed, Mapping):
            raise TypeError(f"fixed must be a dict of name to value; got {fixed!r}.")
        self._fixed = {name: as_array(value, "fixed") for name, value in (fixed or {}).items()}
        shared = [shared] if isinstance(shared, str) else list(() if shared is None else shared)
        self._box = (
            _box_by_name(bounds) if isinstance(bounds, Mapping) else as_box(bounds, pairs=False)
        )
        if hasattr(p0, "iloc") and p0.ndim == 1 and set(p0.index) <= set(declared_names(model)):
            p0 = dict(p0)  # a pandas series that is labelled with the parameters
        if p0 is not None and not isinstance(p0, Mapping):
            p0 = as_source(p0, "p0")
            p0 = p0 if p0.shape else p0.reshape(1)
        self._p0 = p0
        self._prior = _checked_prior(prior)
        mentions = {"fixed": list(self._fixed), "shared": shared, "prior": list(self._prior)}
        mentions["p0"] = list(p0) if isinstance(p0, Mapping) else []
        mentions["bounds"] = [
            n for side in self._box or () if isinstance(side, Mapping) for n in side
        ]
        mentioned = {name for group in mentions.values() for name in group}
        self.names = _names(model, p0, mentioned, self._fixed, inputs)
        for argument, given in mentions.items():
            check_names(given, self.names, argument)
        self.free = tuple(name for name in self.names if name not in self._fixed)
        if not self.free:
            raise ValueError("Every parameter is fixed, so there is nothing to fit.")
        if both := set(shared) & set(self._fixed):
            raise ValueError(f"{both.pop()!r} is both fixed and shared; choose one.")
        self.shapes: dict[str, tuple[int, ...]] = {}  # of those that are arrays
        self.shared_names = shared
        for kind, names in (("fixed", self._fixed), ("shared", shared)):
            if both := set(names) & set(self._prior):
                raise ValueError(f"{both.pop()!r} is {kind}, so it cannot have a prior.")

    def labels(self, names: Collection[str]) -> tuple[str, ...]:
        """Of the entries of these parameters, in the model's order."""
        chosen = (Parameter(n, self.shapes.get(n, ())) for n in self.names if n in names)
        return Parametrisation(tuple(chosen)).labels

    @property
    def shared(self) -> tuple[int, ...]:
        return tuple(k for k, name in enumerate(self.free) if name in self.shared_names)

    @property
    def priors(self) -> tuple[int, ...]:
        """The places among the free entries."""
        return (
            tuple(map(self.labels(self.free).index, self.labels(self._prior)))
            if self._prior
            else ()
        )

    def given(self) -> dict[str, Any]:
        """What the user gave, by the names of the arguments."""
        sides = zip(("lower", "upper"), self._box or (), (-np.inf, np.inf))

        def filled(side: Any, far: float) -> Any:
            if isinstance(side, Mapping):
                return {name: side_array(value, far) for name, value in side.items()}
            return side_array(side, far)

        bounds = {name: filled(side, far) for name, side, far in sides}
        return {"p0": self._p0, "bounds": bounds, "fixed": self._fixed, "prior": self._prior}

    @property
    def unknown(self) -> tuple[bool, ...]:
        """Which of the free parameters have no start."""
        if isinstance(self._p0, Mapping):
            return tuple(self._p0.get(name) is None for name in self.free)
        return (self._p0 is None,) * len(self.free)

    @property
    def start_batch(self) -> tuple[int, ...]:
        """The batch axes of an array `p0`."""
        return () if self._p0 is None or isinstance(self._p0, Mapping) else self._p0.shape[:-1]

    def _entries(self, name: str, value: Any, batch: tuple[int, ...], argument: str) -> Any:
        """With those of an array along one last axis."""
        array, shape = as_array(value, label := f"{argument}[{name!r}]"), self.shapes.get(name, ())
        if not fits(array.shape, batch + shape):
            own = f"broadcast against {batch + shape}: the batch, then its own shape"
            raise ValueError(
                f"{label} must be a number or "
                f"{own if shape else f'broadcast against the batch {batch}'}, but has shape "
                f"{array.shape}."
            )
        lead = array.shape[: max(array.ndim - len(shape), 0)]
        array = namespace(array).broadcast_to(array, lead + shape) if shape else array
        return array.reshape(*lead, math.prod(shape))

    def _joined(self, values: Mapping[str, Any], batch: tuple[int, ...], argument: str) -> Any:
        parts = [self._entries(name, value, batch, argument) for name, value in values.items()]
        xp, lead = namespace(*parts), np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return xp.concatenate([xp.broadcast_to(a, lead + a.shape[-1:]) for a in parts], axis=-1)

    def of_free(self, values: Any, default: float, batch: tuple[int, ...], argument: str) -> Any:
        """An array (n,) or (count, n) over the free entries, from an array or a dict."""
        free, every = self.labels(self.free), self.labels(self.names)
        if isinstance(values, Mapping):
            own = {n: default if values.get(n) is None else values[n] for n in self.free}
            array = self._joined(own, batch, argument)
        else:
            array = side_array(values, default)
            if array.shape[-1:] == (len(every),) and self._fixed:
                array = array[..., np.array(list(map(every.index, free)))]
            if not fits(array.shape, (*batch, len(free))):
                raise ValueError(
                    f"{argument} of shape {array.shape} does not broadcast against "
                    f"{(*batch, len(every))}: the batch, then {', '.join(self.names)}."
                )
        xp = namespace(array)
        if math.prod(array.shape[:-1]) == 1:
            return xp.broadcast_to(array.reshape(-1), (len(free),))
        return xp.broadcast_to(array, (*batch, len(free))).reshape(-1, len(free))

    def starts(self, batch: tuple[int, ...], dtype: np.dtype[Any]) -> Rows:
        if getattr(self._p0, "shape", None) == (*batch, len(self.free)):
            return Rows(stacked(self._p0, range(len(batch))), dtype)
        start = self.of_free(self._p0, 1.0, batch, "p0")
        shape = math.prod(batch), start.shape[-1]
        return Rows(namespace(start).broadcast_to(start, shape), dtype)

    def _sides(self, batch: tuple[int, ...]) -> list[Any]:
        sides = zip(self._box or (None, None), (-np.inf, np.inf))
        return [self.of_free(side, far, batch, "bounds") for side, far in sides]

    def region(self, batch: tuple[int, ...], dtype: np.dtype[Any]) -> Region:
        if self._box is None:
            return Region(None, None)
        lower, upper = self._sides(batch)
        return checked_region(lower, upper, dtype, self.labels(self.free))

    def path(self, l1: Any) -> tuple[int, ...]:
        """The batch that `l1` makes of a single fit."""
        if not isinstance(l1, Mapping):
            shape: tuple[int, ...] = () if l1 is None else np.shape(l1)
            is_one = len(shape) == 1 and shape[0] not in (
                1,
                *map(len, map(self.labels, (self.free, self.names))),
            )
            return shape if is_one else shape[:-1]
        shapes = ((np.shape(a), len(self.shapes.get(name, ()))) for name, a in l1.items())
        return np.broadcast_shapes(*(shape[: max(len(shape) - rank, 0)] for shape, rank in shapes))

    def l1(self, l1: Any, batch: tuple[int, ...], dtype: np.dtype[Any]) -> Any:
        """Over the free entries. A dict leaves the other parameters without a penalty."""
        if l1 is None:
            return None
        if isinstance(l1, Mapping):
            check_names(l1, self.names, "l1")
            l1 = {n: by_problem(a, batch, self.shapes.get(n, ())) for n, a in l1.items()}
        l1 = by_problem(l1, batch, (len(self.labels(self.free)),))
        return checked_weights(self.of_free(l1, 0.0, batch, "l1"), dtype)

    def prior(self, batch: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[Any, ...]:
        """The means and the standard deviations, over the entries that have them."""

        def side(place: int) -> Any:
            own = {name: self._prior[name][place] for name in self.free if name in self._prior}
            array = self._joined(own, batch, "prior")
            if array.ndim == 1:
                return as_type(array, dtype)
            size = array.shape[-1]
            return Rows(
                namespace(array).broadcast_to(array, (*batch, size)).reshape(-1, size), dtype
            )

        return (side(0), side(1)) if self._prior else ()

    def fixed(self, batch: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[Any, ...]:
        """The values of the fixed parameters, in the model's order."""

        def operand(name: str) -> Any:
            array = self._entries(name, self._fixed[name], batch, "fixed")
            shape = self.shapes.get(name, ())
            if array.ndim == 1:
                return as_type(array.reshape(shape), dtype)
            array = namespace(array).broadcast_to(array, batch + array.shape[-1:])
            return Rows(array.reshape(-1, *shape), dtype)

        return tuple(operand(name) for name in self.names if name in self._fixed)
