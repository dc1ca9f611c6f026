"""What makes two calls the same for a checkpoint, in terms that outlast an upgrade.

That is the settings as the user gave them, a hash of each input, and the function's values at probe
points and saved answers. Nothing here may depend on how JAX traces or on what our defaults are.
"""

import contextlib
import dataclasses
import enum
import functools
import inspect
import json
import math
import numbers
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.problem import Problem
from ..core.stop import Stop
from ..engine.program import Once, Rows
from ..host.files import PathLike
from ..intake.arrays import flatten, is_array_like
from ..intake.stacks import as_source, in_blocks, stacked
from ..methods.optax import is_optax
from .checkpoint import Checkpoint
from .execution import Execution, Fallback

PROBES = 32
_KNOWN = ("abc", "builtins", "typing", __name__.partition(".")[0])
# An older checkpoint has neither, and resumes all the same.
SEARCH_SEED, _OWN_SETTINGS = "seed of the search", "the method's settings"
_PROBE_TOLERANCE, _OF_AN_INTEGRATOR = {4: 1e-4, 8: 1e-10}, 1e-5
_PRESENT_INTEGRATOR = 3  # the first version of the format that was written with it
_DEEPEST_CLOSURE = 16
_SCHEDULE_STEPS = (0, 1, 3, 10, 30, 100, 300, 1000, 3000, 10_000)
_SAMPLED_CHUNKS = 8


class Identity(NamedTuple):
    settings: dict[str, Any]
    inputs: dict[str, Any]
    probes: np.ndarray
    evaluate: Callable[[np.ndarray, np.ndarray], np.ndarray]  # (rows, their x) to what they saved
    integrates: bool  # so that its values depend on the release, and on the derivatives beside them
    first_answer: int = 0  # the rows before it hold only rough ends


def common_settings(
    method: Any, stop: Stop | None, derivatives: str, jac: Any = None, history: bool = False
) -> dict[str, Any]:
    return {
        "method": method.lower() if isinstance(method, str) else method,
        _OWN_SETTINGS: _own_settings(method),
        "stop": stop or Stop(),
        "derivatives": derivatives if jac is None else "jac",
        "history": bool(history),
    }


def _own_settings(method: Any) -> dict[str, Any] | None:
    """The attributes of an object of the user's own class, and those of that class."""
    kinds = [k for k in type(method).__mro__ if k.__module__.partition(".")[0] not in _KNOWN]
    if not kinds or is_optax(method):
        return None
    names = {name for owner in (method, *kinds) for name in getattr(owner, "__dict__", ())}
    found = {name: getattr(method, name, None) for name in names if not name.startswith("__")}
    return {name: value for name, value in sorted(found.items()) if not inspect.ismethod(value)}


def probe_rows(count: int) -> np.ndarray:
    return np.linspace(0, count - 1, PROBES if count else 0).astype(int)


def probe_waves(count: int, size: int) -> np.ndarray:
    """Numbers in [-1, 1] that follow no pattern of a user's function."""
    return np.asarray(np.sin(1 + 1.7 * np.arange(count)[:, None] * (1 + np.arange(size)) ** 0.5))


def probe_points(starts: Any) -> np.ndarray:
    """Near each start and further off."""
    starts = np.asarray(starts, float)
    shifts = probe_waves(*starts.shape) * np.resize([0.01, 0.1, 0.5, 2], len(starts))[:, None]
    with np.errstate(invalid="ignore"):
        return np.asarray(starts + shifts * np.where(starts == 0, 1, starts))


class Probed(NamedTuple):
    sums: Any  # three sums over the outputs, in which what is not finite counts as 0
    value: Any  # f or the SSE


@dataclasses.dataclass(frozen=True)
class Probe(Once[Probed]):
    objective: Any

    def compute(self, problem: Problem) -> Probed:
        x = problem.region.clip(problem.x0)
        if self.objective.squares:
            values = self.objective.residuals(x, problem)
        else:
            values = jnp.ravel(self.objective.function(x, problem.operands))
        value = values @ values if self.objective.squares else values[0]
        if problem.l1 is not None and not self.objective.squares:
            value += self.objective.sign * problem.penalty(x)
        if getattr(self.objective, "loss", None) == "poisson":  # those residuals are the model
            value = jnp.sum((values - self.objective.standardised(problem.extra.y, problem)) ** 2)
        return Probed(probe_sums(values), value)


def probe_sums(values: Array) -> Array:
    values = jnp.where(jnp.isfinite(values), values, 0)
    weights = 1 / (1 + lax.iota(np.int32, len(values)) % 61).astype(values.dtype)
    return jnp.stack([jnp.abs(values).sum(), values.sum(), values @ weights])


def _digest(value: Any, dtype: np.dtype[Any]) -> Any:
    import xxhash

    if isinstance(value, Rows):
        value = value.array
    if not is_array_like(value):
        return described(value) if isinstance(value, str | enum.Enum) else None
    try:
        source, hashed = as_source(value, "An input"), xxhash.xxh3_128()
    except (TypeError, ValueError):  # such as a table with text, which only the probes can see
        return None
    shape = tuple(source.shape)
    rows = stacked(source, range(max(len(shape) - 1, 1))) if shape else np.asarray(source)[None]
    kind = np.dtype(dtype if source.dtype.kind == "f" else float).newbyteorder("<")
    with np.errstate(over="ignore"):
        for block in in_blocks(rows):
            hashed.update(np.ascontiguousarray(block, kind).data)
    return {"shape": list(shape), "xxh3": hashed.hexdigest()}


def _digests(tree: Any, dtype: np.dtype[Any]) -> Any:
    if isinstance(tree, Mapping):
        return {str(key): _digests(value, dtype) for key, value in tree.items()}
    return [_digest(leaf, dtype) for leaf in flatten(tree)[0]]


def described(value: Any, depth: int = 0) -> Any:
    """A setting as JSON. Of an object, only the fields that differ from its defaults count."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, numbers.Real):
        number = int(value) if isinstance(value, numbers.Integral) else float(value)
        return number if math.isfinite(number) else str(number)
    if depth > _DEEPEST_CLOSURE:
        return None
    deeper = functools.partial(described, depth=depth + 1)
    if isinstance(value, Mapping):
        return {str(key): deeper(entry) for key, entry in value.items()}
    if is_optax(value):
        return {"optax": deeper(value.update)}
    if isinstance(value, list | tuple):
        return list(map(deeper, value))
    if is_array_like(value):
        return deeper(np.asarray(value).tolist())
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {f.name: (deeper(getattr(value, f.name)), f) for f in dataclasses.fields(value)}
        own = {name: v for name, (v, field) in fields.items() if v != deeper(_default(field))}
        return {type(value).__name__: own}
    # An Optax optimizer keeps its rates and schedules in closures.
    if isinstance(value, functools.partial):
        return deeper([value.func, value.args, value.keywords])
    if hasattr(value, "__closure__"):
        if not str(value.__module__).startswith("optax"):
            with contextlib.suppress(Exception):  # the user's own function may be a schedule
                return [f"{float(value(jnp.asarray(step))):.5g}" for step in _SCHEDULE_STEPS]
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__qualname__, *map(deeper, cells)]
    return value.name if isinstance(value, enum.Enum) else type(value).__name__


def _default(field: "dataclasses.Field[Any]") -> Any:
    return (
        field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
    )


def open_checkpoint(
    execution: Execution,
    identity: Identity,
    *,
    problems: int,
    chunk_size: int,
    result: dict[str, Any],
) -> Checkpoint:
    """`result` says how the chunks' fields are put together."""
    folder, dtype = execution.checkpoint, identity.probes.dtype
    assert folder is not None
    settings = {"precision": dtype.name, **identity.settings}
    content = {
        "settings": {name: v for name, v in described(settings).items() if v is not None},
        "inputs": {name: v for name, v in _digests(identity.inputs, dtype).items() if v},
        "probes": np.nan_to_num(identity.probes).tolist(),
        "problems": problems,
        "chunk_size": chunk_size,
        "result": result,
        "python": execution.fallback.python,
        "wide": execution.fallback.wide,
    }

    def compare(saved: Checkpoint) -> None:
        is_older = identity.integrates and saved.manifest["version"] < _PRESENT_INTEGRATOR
        tolerance = max(_PROBE_TOLERANCE[dtype.itemsize], _OF_AN_INTEGRATOR * is_older)
        difference = _difference(saved.manifest, content, tolerance) or _at_answers(saved, identity)
        if difference is not None:
            raise ValueError(
                f"The checkpoint in {folder} belongs to a call with {difference}. It is left as "
                "it is: use another folder, or delete this one."
            )

    return Checkpoint.claim(folder, content, compare)


def _saved_manifest(folder: PathLike | None) -> dict[str, Any]:
    try:
        return {} if folder is None else Checkpoint.at(Path(folder).expanduser()).manifest
    except OSError:  # there is none yet, or opening it will say what is wrong
        return {}


def saved_fallback(folder: PathLike | None) -> Fallback:
    """Where the call that began this checkpoint ran, and so where it must go on."""
    if not (manifest := _saved_manifest(folder)):
        return Fallback()
    return Fallback(manifest.get("python"), manifest.get("wide", False), settled=True)


def saved_result(folder: PathLike | None) -> dict[str, Any] | None:
    """What the call that began this checkpoint said of its result."""
    return _saved_manifest(folder).get("result")


def _difference(saved: dict[str, Any], own: dict[str, Any], tolerance: float) -> str | None:
    def differing(part: str) -> list[tuple[str, Any, Any]]:
        pairs = ((n, saved[part].get(n), own[part].get(n)) for n in {**saved[part], **own[part]})
        return [(name, there, here) for name, there, here in pairs if there != here]

    def brief(value: Any) -> str:
        text = "left out" if value is None else json.dumps(value)
        return text if len(text) <= 200 else f"{text[:200]}..."

    if settings := [
        s
        for s in differing("settings")
        if s[0] not in (SEARCH_SEED, _OWN_SETTINGS) or None not in s
    ]:
        listed = (f"{name} is {brief(a)} there and {brief(b)} here" for name, a, b in settings)
        return f"other settings: {'; '.join(listed)}"
    if inputs := differing("inputs"):
        return f"other data: the difference is in {', '.join(name for name, _, _ in inputs)}"
    if saved["problems"] != own["problems"]:
        return f"other data: {saved['problems']:,} problems there and {own['problems']:,} here"
    there, here = np.array(saved["probes"]), np.array(own["probes"])
    if len(there):
        # A value near 0 may be the difference of terms as large as the others.
        allowed = tolerance * (there[:, :1] + np.quantile(there[:, 0], 0.25))
        if np.any(np.abs(there - here) > allowed):
            return "another function or model: its values at the probe points differ"
    return None


def _at_answers(saved: Checkpoint, identity: Identity) -> str | None:
    """Where the answers lie, far from the starts, a penalty may act that no probe has met."""
    if not len(identity.probes):
        return None
    scale = np.quantile(identity.probes[:, 0], 0.25)
    tolerance = _PROBE_TOLERANCE[identity.probes.dtype.itemsize]
    tolerance = max(tolerance, _OF_AN_INTEGRATOR / 100 * identity.integrates)
    for first, (fields, *_) in saved.samples(_SAMPLED_CHUNKS):
        there = next(a for a in (fields.sse, fields.fun, fields.log_likelihood) if a is not None)
        good = np.flatnonzero((fields.status == 0) & np.isfinite(there))
        rows = good[probe_rows(len(good))]
        if not len(rows) or first < identity.first_answer:
            continue
        gaps = np.abs(identity.evaluate(first + rows, fields.x[rows]) - there[rows])
        size = np.abs(there[rows]).astype(float)
        # A small sum of squares has the rounding errors of the large terms behind its residuals.
        blur = scale if fields.sse is None else scale * (size**0.5 + tolerance * scale)
        if not np.all(gaps <= 100 * tolerance * (size + blur)):
            return "another function or model: its values at the saved answers differ"
    return None
