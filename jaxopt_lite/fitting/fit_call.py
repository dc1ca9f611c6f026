"""What the calls of both kinds of fit have in common, from their arguments to the `Fit`."""

import abc
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..batches.execution import Execution
from ..core.outcome import Outcome
from ..engine.program import Rows, take_rows
from ..host.jax_version import is_tracer
from ..intake.arrays import Precision
from ..results.encoding import encode_array, encode_labels
from .answers.fitted import Fitted
from .answers.sourced import Selection
from .arguments.binding import NamedInputs
from .arguments.data import Block, Data
from .arguments.masks import Mask
from .arguments.parameters import Parameters
from .arguments.request import Request
from .fit import Fit, described_fit
from .model import Model
from .residuals import Prior


class OfFits(NamedTuple):
    """What the parameters and the inputs say, for the fits of a block."""

    x0: Any
    region: Any
    fixed: tuple[Any, ...]
    prior: tuple[Any, ...]
    l1: Any


@dataclasses.dataclass(frozen=True, eq=False)
class FitCall(abc.ABC):
    request: Request
    parameters: Parameters
    data: Data
    inputs: NamedInputs
    mask: Mask | None
    model: Model
    precision: Precision

    @property
    @abc.abstractmethod
    def loss_name(self) -> str: ...

    @property
    @abc.abstractmethod
    def knows_variance(self) -> bool: ...

    @property
    def sigma_function(self) -> Any:
        return None

    def refuse_if_traced(self, name: str) -> None:
        if self.precision.traced:
            raise ValueError(
                f"{name} cannot run under jax.jit, jax.vmap or jax.grad: it makes each fit depend "
                "on the other curves of its batch, and JAX merges and splits batches."
            )

    def refuse_with_shared(self, features: Mapping[str, Any], execution: Execution) -> None:
        if self.parameters.shared:
            features = {**features, "l1=": self.request.l1 is not None}
            if name := next((name for name, is_used in features.items() if is_used), None):
                raise ValueError(f"{name} cannot be combined with shared=.")
            execution.refuse_chunking("with shared=, which needs the whole batch at each step")
            self.refuse_if_traced("shared=")

    def blocks(self) -> Iterator[tuple[Block, OfFits]]:
        parameters, batch, found = self.parameters, self.data.batch, []
        dtype = self.precision.dtype
        whole = OfFits(
            x0=parameters.starts(batch, dtype),
            region=parameters.region(batch, dtype),
            fixed=(*parameters.fixed(batch, dtype), *self.inputs.operands(batch, dtype)),
            prior=parameters.prior(batch, dtype),
            l1=parameters.l1(self.request.l1, batch, dtype),
        )
        for block in self.data.blocks:
            own = whole if block.members is None else take_rows(whole, block.members)
            if columns := [
                self.inputs.rows(a[block.picks], dtype) for a in self.inputs.columns.values()
            ]:
                own = own._replace(fixed=(*own.fixed, *columns))
            if self.mask is not None and self.mask.is_traced:
                wanted = self.mask.wanted.ravel()[
                    np.s_[:] if block.members is None else block.members
                ]
                observed = block.observed._replace(wanted=Rows(wanted, np.dtype(np.int32)))
                block = block._replace(observed=observed)
            elif self.mask is not None:
                members, (predictors, observed, own) = self.mask.of_block(
                    block.members, (block.predictors, block.observed, own)
                )
                block = Block(members, predictors, observed, block.ragged)
            found.append((block, own))
        return iter([(block, own) for block, own in found if len(own.x0.array)] or found[:1])

    def prior(self, own: OfFits, scale: Rows | None = None) -> Prior | None:
        if not own.prior:
            return None
        mean, sd = (a.array if isinstance(a, Rows) else a for a in own.prior)
        if not is_tracer(mean) and not is_tracer(sd):
            is_valid = np.atleast_2d(np.isfinite(mean) & (np.asarray(sd) > 0)).all(axis=0)
            if not is_valid.all():
                name = self.model.variables.labels[self.parameters.priors[is_valid.argmin()]]
                raise ValueError(
                    f"prior[{name!r}] needs a finite mean and a positive sd. An sd of inf leaves a "
                    "curve without a prior."
                )
        return Prior(own.prior[0], own.prior[1], scale)

    def description(self) -> dict[str, Any]:
        """Of the `Fit`, as it is saved."""
        axis, inputs, model = self.data.axis, self.request.inputs, self.model
        return {
            "kind": "Fit",
            "names": list(model.names),
            "free": list(model.free),
            "batch": list(self.data.batch),
            "axis": list(axis) if isinstance(axis, tuple) else axis,
            "loss": self.loss_name,
            "weighted": self.request.data.sigma is not None,
            "knows_variance": self.knows_variance,
            **({"complex": True} if model.is_complex else {}),
            **({"inputs": list(inputs)} if inputs else {}),
            **({"shapes": {p.name: list(p.shape) for p in model.arrays}} if model.arrays else {}),
            **({"l1": True} if self.request.l1 is not None else {}),
            **({"joint": True} if self.parameters.shared else {}),
        }

    def for_checkpoint(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The inputs that tell it from another call, and how to open its result."""
        request, data, groups = self.request, self.data, encode_labels(self.data.groups)
        labels = groups and np.frombuffer(repr(groups["values"]).encode(), np.uint8)
        inputs = {
            **request.data.arrays(),
            **self.parameters.given(),
            "inputs": request.inputs,
            "mask": self.mask,
            "l1": request.l1,
            "by": None if labels is None else [data.codes, labels],
        }
        result = self.description() | {"groups": groups}
        if self.mask is not None:
            result["mask"] = encode_array(self.mask.wanted)
        if request.coordinates is not None:
            result["coordinates"] = request.coordinates.encoded()
        return inputs, result

    def as_fit(
        self, outcome: Outcome, source: Fitted | None, refusals: str, kind: type[Fit] = Fit
    ) -> Fit:
        fields, batch, mask = outcome.fields._replace(prior_scale=None), self.data.batch, self.mask
        fields = fields if mask is None else mask.restored(fields)
        named = fields.map(lambda a: self.precision.output(a.reshape(batch + a.shape[1:]))).named()
        own, shared = self.inputs.kept(batch)
        place = {"backend": outcome.backend, "backend_reason": outcome.reason}
        selection = Selection(
            source=source,
            rows=None if mask is None or mask.is_traced else mask.places,
            groups=self.data.groups,
            coordinates=self.request.coordinates,
            inputs=shared or None,
            sigma=self.sigma_function,
        )
        named |= {"inputs": own} if own else {}
        description = self.description() | place | {"refusals": refusals}
        return described_fit(kind, description, named, self.model, selection)
