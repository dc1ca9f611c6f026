"""What a checkpoint records of a fit: how to know the same call, and how to open its result."""

import numpy as np

from ..batches.checkpoint import Checkpoint
from ..batches.identity import SEARCH_SEED, Identity, Probe, probe_points, probe_rows
from ..plan.runner import checkpoint_for
from ..plan.stages import Plan
from ..results.encoding import encode_array, encode_labels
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


def _identity(setup: Setup, curves: Curves) -> Identity:
    data, request, free = setup.data, setup.request, setup.model.free_places
    groups = encode_labels(data.groups)
    labels = None if groups is None else np.frombuffer(repr(groups["values"]).encode(), np.uint8)
    axes = point_axes(data.axis, len(data.batch) + len(data.shape or (1,)))
    settings = setup.options.settings() | {
        SEARCH_SEED: setup.options.seed if any(setup.unknown) else None,
        "parameters": setup.model.names,
        "axis": axes if data.shape else axes[0],
    }
    inputs = {
        **request.data.arrays(),
        **setup.parameters.given(),
        "inputs": request.inputs,
        "mask": setup.mask,
        "constraints": getattr(curves.problem.extra.nlp, "sides", None),
        "by": None if labels is None else [data.codes, labels],
    }

    def sse(rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        own = curves.quiet().take(rows)
        own = own if setup.weights is None else setup.weights.at(own, x[:, free])
        return np.asarray(own.starting(x[:, free]).compute(Probe).value)

    probed = curves.quiet().take(probe_rows(curves.count))
    sums = _probes(probed.starting(probe_points(probed.given_starts())))
    return Identity(settings, inputs, sums, sse)


def checkpoint_of(setup: Setup, curves: Curves, plan: Plan[Curves]) -> Checkpoint | None:
    if curves.execution.checkpoint is None or curves.precision.traced:
        return None
    result = setup.description() | {"groups": encode_labels(setup.data.groups)}
    if setup.mask is not None:
        result["mask"] = encode_array(setup.mask.wanted)
    if setup.request.coordinates is not None:
        result["coordinates"] = setup.request.coordinates.encoded()
    return checkpoint_for(curves, plan, _identity(setup, curves), result)
