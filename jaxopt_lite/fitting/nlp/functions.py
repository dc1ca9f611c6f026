"""The user's likelihood and constraints, as functions of a model's arguments."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ...core.constraints import Constraint
from ...tracing.outputs import CurveOutput, constraint_output
from ...tracing.typed import Convention, Keywords, Typed, as_jax
from ..arguments.binding import Binding
from ..model import Arrangement


class _OfModel:
    """The tracer would take a function of ours for one in JAX, and leaves this object as it is."""

    __slots__ = ()

    def __call__(self, loss: Any, model: Any, y: Any, own: Any, named: Any) -> Any:
        return loss(model(*own[0], **own[1]), y, *named[0], **named[1])


def _split(arguments: Sequence[Any]) -> tuple[Any, Any]:
    has_keywords = bool(arguments) and type(arguments[-1]) is Keywords
    return (arguments[:-1], arguments[-1].named) if has_keywords else (arguments, {})


@dataclasses.dataclass(frozen=True, eq=False)
class _ForLoss:
    """The arguments of `_OfModel`. The last operand is y."""

    loss: Any
    model: Any
    own: Arrangement
    named: Arrangement
    shape: tuple[int, ...] | None

    def __call__(self, x: Any, values: Sequence[Any]) -> tuple[Any, ...]:
        *values, y = values
        y = y if self.shape is None else y.reshape(self.shape)
        y = as_jax(y) if self.own.convention is Convention.JAX else y
        return (
            self.loss,
            self.model,
            y,
            _split(self.own(x, values)),
            _split(self.named(x, values)),
        )


@dataclasses.dataclass(frozen=True, eq=False)
class NlpFunctions:
    loss: tuple[Any, Binding] | None
    constraints: Sequence[tuple[Constraint, Binding]]

    @staticmethod
    def read(
        loss: Any, constraints: Any, names: Sequence[str], inputs: Sequence[str]
    ) -> "NlpFunctions | None":
        is_many = isinstance(constraints, Collection) and not isinstance(constraints, Mapping | str)
        listed = list(constraints) if is_many else [constraints] * (constraints is not None)
        if wrong := [c for c in listed if not isinstance(c, Constraint)]:
            raise TypeError(
                "A fit's constraint takes parameters by name, as in jl.Constraint(lambda fast, "
                f"slow: fast - slow, lower=0); got {wrong[0]!r}."
            )
        if not listed and not callable(loss):
            return None
        return NlpFunctions(
            (loss, Binding.by_name(loss, inputs, "loss(model, y)", 2)) if callable(loss) else None,
            [(c, Binding.by_name(c.fun, (*names, *inputs), "A constraint")) for c in listed],
        )

    @property
    def functions(self) -> tuple[Any, ...]:
        return (self.loss and self.loss[0], *(c.fun for c, _ in self.constraints))

    @property
    def bindings(self) -> list[Binding]:
        return [binding for _, binding in filter(None, (self.loss, *self.constraints))]

    def pieces(self, model: Typed) -> tuple[Typed, ...]:
        own, output = model.arrange, model.output
        assert isinstance(own, Arrangement) and isinstance(output, CurveOutput)

        def by_name(binding: Binding) -> Arrangement:
            return dataclasses.replace(own, structure=None, binding=binding)

        found = [Typed(c.fun, None, by_name(b), constraint_output) for c, b in self.constraints]
        if self.loss is None:
            return tuple(found)
        arrange = _ForLoss(self.loss[0], model.fun, own, by_name(self.loss[1]), output.shape)
        output = dataclasses.replace(output, may_be_level=False, name="loss(model, y)")
        return Typed(_OfModel(), None, arrange, output), *found
