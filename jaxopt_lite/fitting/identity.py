"""What a checkpoint records of a fit: how to know the same call, and how to open its result."""

from typing import Any

import numpy as np

from ..batches.checkpoint import Checkpoint
from ..batches.identity import SEARCH_SEED, Identity, Probe, probe_points, probe_rows
from ..plan.runner import checkpoint_for
from ..plan.stages import Plan
from ..tracing.integrations import integrates
from .arguments.axes import point_axes
from .curves import CurvePart, Curves
from .nlp.solver import NlpValues
from .setup import Setup


def _probes(curves: Curves) -> np.ndarray:
    """Those of the residuals, and then those of a likelihood and constraints."""

    def sums(part: CurvePart) -> np.ndarray:
        values = np.nan_to_num(curves.run(part, NlpValues).fields, nan=0, posinf=0, neginf=0)
        weights = 1 / (1 + np.arange(values.shape[1]) % 61)
        return np.stack([np.abs(values).sum(axis=1), values.sum(axis=1), values @ weights], axis=1)

    found = np.asarray(curves.compute(Probe).sums)
    if curves.objective.nlp is None:
        return found
    return np.concatenate([found, curves.joined(list(map(sums, curves.parts)))])


def _identity(setup: Setup, curves: Curves, inputs: dict[str, Any]) -> Identity:
    data, free = setup.data, setup.model.free_places
    axes = point_axes(data.axis, len(data.batch) + len(data.shape or (1,)))
    settings = setup.options.settings() | {
        SEARCH_SEED: setup.options.seed if any(setup.unknown) else None,
        "parameters": setup.model.names,
        "axis": axes if data.shape else axes[0],
    }
    inputs = inputs | {"constraints": getattr(curves.problem.extra.nlp, "sides", None)}

    def sse(rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        own = curves.quiet().take(rows)
        own = own if setup.weights is None else setup.weights.at(own, x[:, free])
        return np.asarray(own.starting(x[:, free]).compute(Probe).value)

    probed = curves.quiet().take(probe_rows(curves.count))
    sums = _probes(probed.starting(probe_points(probed.given_starts())))
    return Identity(settings, inputs, sums, sse, integrates(curves.objective.function))


def checkpoint_of(setup: Setup, curves: Curves, plan: Plan[Curves]) -> Checkpoint | None:
    if curves.execution.checkpoint is None or curves.precision.traced:
        return None
    inputs, result = setup.for_checkpoint()
    return checkpoint_for(curves, plan, _identity(setup, curves, inputs), result)
