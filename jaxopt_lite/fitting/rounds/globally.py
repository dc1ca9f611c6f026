"""`starts="global"`: a global search for each fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...host.jax_version import is_tracer
from ...plan.exploration.schedule import Brief
from ...plan.exploration.stage import Globally
from ...plan.task import Task


def globally(task: Task[Any], names: Sequence[str], seed: int) -> Globally:
    for part in task.parts:
        region = part.problem.region
        low, high = (getattr(a, "array", a) for a in region) if region.bounded else (0, np.inf)
        if not (is_tracer(low) or is_tracer(high)):
            is_open = ~np.isfinite(high - low) | np.zeros((1, len(names)), bool)
            if is_open.any():
                raise ValueError(
                    "starts='global' searches within the bounds, so each free parameter needs "
                    f"finite ones. {names[is_open.any(axis=0).argmax()]} has none."
                )
    return Globally(Brief(seed=seed, has_start=True), reports=False)
