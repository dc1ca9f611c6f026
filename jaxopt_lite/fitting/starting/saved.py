"""A survey in a checkpoint's folder, so that a call which resumes does not search again."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ...batches.checkpoint import Checkpoint
from ...results.archive import DamagedError, read_archive, write_archive
from .dictionary import Dictionary
from .screen import Screen
from .search import Effort, StartSearch
from .survey import Standard, Survey
from .symmetries import Symmetry

_KINDS = {
    kind.__name__: kind
    for kind in (Survey, StartSearch, Effort, Standard, Dictionary, Symmetry, Screen)
}


def _encoded(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[name := str(len(arrays))] = value
        return {"array": name}
    if type(value) in _KINDS.values():
        fields = vars(value) if dataclasses.is_dataclass(value) else value._asdict()
        return {type(value).__name__: {name: _encoded(v, arrays) for name, v in fields.items()}}
    if isinstance(value, list | tuple):
        return [_encoded(entry, arrays) for entry in value]
    return value.item() if isinstance(value, np.generic) else value


def _decoded(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, list):
        return tuple(_decoded(entry, arrays) for entry in value)
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "array":
        return arrays[content]
    return _KINDS[kind](**{name: _decoded(field, arrays) for name, field in content.items()})


def kept_in(checkpoint: Checkpoint, make: Callable[[], Survey | None]) -> Survey | None:
    """A file that is damaged, or has other fields than this release's, only costs a new search."""
    path, owner = checkpoint.survey_path, checkpoint.manifest["id"]
    with contextlib.suppress(OSError, DamagedError, KeyError, TypeError, ValueError):
        header, arrays = read_archive(path)
        if header["checkpoint"] == owner:
            found: Survey | None = _decoded(header["survey"], arrays)
            return found
    survey, arrays = make(), {}
    with contextlib.suppress(OSError):  # a finished checkpoint may be read-only
        header = {"checkpoint": owner, "survey": _encoded(survey, arrays)}
        write_archive(path, header, arrays, durable=False)
    return survey
