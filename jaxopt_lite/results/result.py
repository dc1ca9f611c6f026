"""The result of a solve."""

import functools
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..core.history import History
from ..core.status import Status, Stopped, describe
from .solution import Solution, where_it_ran
from .tables import variable_columns

_KEYS = """
    message success status fun x nit nfev njev jac grad cost sse optimality active_mask hess_inv
    violation multipliers bound_multipliers history stopped hits records aux
""".split()
_MOST_NAMES = 10  # in a message
_UNPOLISHED = "Here that was the polish of a global search. Give that more max_evals or max_time."


class Records(NamedTuple):
    """The best feasible value of a global search whenever it had improved, and when that was."""

    nfev: Any
    fun: Any


class Result(Solution):
    """The outcome of one problem or of a batch; a pytree. `result["x"]` is `result.x`."""

    # Neither belongs to the pytree, whose structure must be the same for all like results.
    _inverse_hessian: Any = None
    _may_have_bounds = False  # a file does not say on which of them it ended

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_inverse_hessian"}

    def __reduce_ex__(self, protocol: Any) -> Any:
        is_plain = self._static.get("residuals") is None
        return super().__reduce_ex__(protocol) if is_plain else self._sent(restored_result)

    def keys(self) -> list[str]:
        """The names by which it can be indexed, but for those that take a computation."""
        held = {*self._fields, "success", "message", "njev", "jac"}
        held |= {"optimality", "active_mask"} if not self._may_have_bounds else set()
        costly = ("jac",) * ("cost" in self._fields and "jac" not in self._fields)
        names = (name for name in _KEYS if name in held and name not in costly)
        return [name for name in names if getattr(self, name) is not None]

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise TypeError("A Result is indexed by names. For one problem use result.at(i).")
        try:
            if name in _KEYS:
                return getattr(self, name)
        except AttributeError as error:
            raise KeyError(str(error)) from None
        raise KeyError(name)

    def get(self, name: str, default: Any = None) -> Any:
        """`result[name]`, if it has that.

        Args:
            name: that of a field.
            default: for a field that this result lacks.

        Returns:
            The field, or `default`.

        Example:
            >>> print(jl.minimize(lambda x: x**2, 1.0).get("multipliers", "none"))
            none
        """
        try:
            return self[name]
        except KeyError:
            return default

    def items(self) -> list[tuple[str, Any]]:
        """Each of `keys()` with its value."""
        return [(name, self[name]) for name in self]

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __contains__(self, name: Any) -> bool:
        return name in self.keys() or (name == "hess_inv" and self._inverse_hessian is not None)

    def _residual_field(self, name: str) -> Any:
        compute = self._static.get("residuals")
        if compute is None and name not in self._fields:
            raise AttributeError(
                f"This loaded result holds no '{name}', only 'cost' and 'sse'. "
                "With a checkpoint, the same call gives it without solving again."
            )
        return self._fields[name] if compute is None else compute(name, self._fields["x"])

    def _stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        description, fields = super()._stored()
        if self._static.get("residuals") is not None:
            fields |= self._if_readable(("fun", "jac"), self._residual_field)
        if "active_mask" not in fields and not self._may_have_bounds:
            description["bounded"] = False
        return description, fields

    def _special(self, name: str, owner: str) -> Any:
        if name not in self._fields:
            raise AttributeError(f"Only a result {owner} has '{name}'.")
        return self._fields[name]

    @property
    def x(self) -> Any:
        """The answer; after a failure, the best point seen."""
        held = self._static.get("held")
        return self._fields["x"] if held is None else held.around(self._fields["x"])

    @property
    def aux(self) -> Any:
        """With `has_aux`: what the function returned besides, at `x`."""
        return self._special("aux", "with has_aux=True")

    @property
    def fun(self) -> Any:
        """The function's value at `x`; from least squares, the residuals."""
        return self._residual_field("fun")

    @property
    def grad(self) -> Any:
        """The gradient at `x` (of `cost`, from least squares); None from a values-only method."""
        return self._fields.get("grad")

    @property
    def jac(self) -> Any:
        """As in SciPy: `grad`, but from least squares the Jacobian of the residuals."""
        return self._residual_field("jac") if "cost" in self._fields else self.grad

    @property
    def njev(self) -> Any:
        """The number of iterates whose derivatives were used: the start and each accepted step."""
        return (self.nit + 1) * (self.grad is not None)

    @property
    def active_mask(self) -> Any:
        """Shaped like `x`: -1 on a lower bound, 1 on an upper one, and 0 between them."""
        if "active_mask" in self._fields:
            return self._fields["active_mask"]
        if self._may_have_bounds:
            raise AttributeError(
                "This loaded result holds no 'active_mask'. Compare x with the bounds."
            )
        return jax.tree.map(lambda x: np.zeros(np.shape(x), np.int8)[()], self._fields["x"])

    @property
    def optimality(self) -> Any:
        """The gradient's largest entry off the bounds; None from a values-only method.

        With constraints it is that of the Lagrangian.
        """
        if "violation" in self._fields or self.grad is None:
            return self._fields.get("optimality")

        def largest(slopes: Any, side: Any) -> Any:
            own = tuple(range(np.ndim(self.status), slopes.ndim))
            return (abs(slopes) * (side == 0)).max(own, initial=0)

        found = jax.tree.leaves(jax.tree.map(largest, self.grad, self.active_mask))
        return functools.reduce(found[0].__array_namespace__().maximum, found)

    @property
    def hess_inv(self) -> np.ndarray:
        """The inverse of the Hessian at `x`, or of J'J, computed when it is asked for.

        If that is not definite, the variables on bounds are held, and have 0. One that is still
        undetermined has inf on the diagonal, and 0 elsewhere. Up to 8 MB of the data are copied for
        it; if more have changed since, it raises.
        """
        if self._inverse_hessian is None:
            raise AttributeError(
                "Only a result without constraints has 'hess_inv', and only as it comes from the "
                "solver or from at()."
            )
        return np.asarray(self._inverse_hessian())

    @property
    def cost(self) -> Any:
        """From least squares: half the loss."""
        return self._special("cost", "of least_squares")

    @property
    def sse(self) -> Any:
        """From least squares: the plain sum of squares."""
        return self._special("sse", "of least_squares")

    @property
    def violation(self) -> Any:
        """With constraints: the largest amount by which one is broken at `x`."""
        return self._special("violation", "with constraints")

    @property
    def multipliers(self) -> list[Any]:
        """An array for each constraint; f + sum(multiplier * constraint) is stationary."""
        return list(self._special("multipliers", "with constraints"))

    @property
    def bound_multipliers(self) -> Any:
        """With constraints: those of the bounds, shaped like `x` and signed like `multipliers`."""
        return self._special("bound_multipliers", "with constraints")

    @property
    def runs_off(self) -> Any:
        """Shaped like `x`: true for the variables that run off while the function nears a limit."""
        if "runs_off" in self._fields:
            return self._fields["runs_off"]
        return jax.tree.map(lambda x: np.zeros(np.shape(x), bool)[()], self._fields["x"])

    @property
    def root(self) -> Any:
        """`x`, as SciPy's `root_scalar` names it."""
        return self.x

    @property
    def converged(self) -> Any:
        """`success`, likewise."""
        return self.success

    @property
    def iterations(self) -> Any:
        """`nit`, likewise."""
        return self.nit

    @property
    def function_calls(self) -> Any:
        """`nfev`, likewise."""
        return self.nfev

    @property
    def flag(self) -> str:
        """Likewise: "converged", or else the `message`."""
        return "converged" if np.all(self.success) else self.message

    @property
    def stopped(self) -> Any:
        """Why a global search ended: "no_gain", "max_evals", "max_time", "target" or "callback"."""
        codes = self._special("stopped", "of a global search")
        if not self._is_concrete():
            raise TypeError("stopped is text. Read it from the result outside of jax.jit.")
        names = np.array([reason.name.lower() for reason in Stopped])[np.asarray(codes)]
        return names if names.ndim else str(names)

    @property
    def hits(self) -> Any:
        """From a global search or `all_roots`: how many independent runs reached it."""
        return self._special("hits", "of a global search")

    @property
    def records(self) -> Records:
        """From `global_minimize`: its best value so far, `records.fun`, after `records.nfev`."""
        return Records(*self._special("records", "of global_minimize"))

    def _remarks(self) -> list[str]:
        is_unpolished = "stopped" in self._fields and np.any(self.status == Status.MAX_EVALS)
        remarks = [_UNPOLISHED] * bool(is_unpolished) + super()._remarks()
        if not any(map(np.any, jax.tree.leaves(self._fields.get("runs_off")))):
            return remarks
        columns = variable_columns(self.runs_off, np.ndim(self.status))
        names = [name for name, runs in columns if np.any(runs)]
        listed = ", ".join(names[:_MOST_NAMES]) + ", ..." * (len(names) > _MOST_NAMES)
        return [f"Running off: {listed}.", *remarks]

    @property
    def history(self) -> History | None:
        """The accepted points, if the call asked for them."""
        history: History | None = self._fields.get("history")
        return history

    def at(self, index: Any) -> "Result":
        """One problem of a batch, or those of a slice, mask or array of indices.

        Args:
            index: anything that indexes a NumPy array of the batch's shape.

        Returns:
            A `Result` of those problems.

        Raises:
            IndexError: the index lies outside of the batch.

        Example:
            >>> batch = jl.minimize_scalar_batch(lambda x, a: (x - a) ** 2, [3.0, 5.0])
            >>> print(batch.at(1).x.round(3))
            5.0
        """
        fields, static = self._fields_at(index), dict(self._static)
        if static.get("residuals") is not None:
            static["residuals"] = static["residuals"].at(index)
        if "history" in fields and self._is_concrete():
            fields["history"] = fields["history"].trimmed(fields["nit"])
        picked = Result(fields, **static)
        picked._may_have_bounds = self._may_have_bounds
        if self._inverse_hessian is not None and not isinstance(index, jax.core.Tracer):
            picked._inverse_hessian = self._inverse_hessian.at(index)
        return picked

    def _estimates(self) -> list[tuple[str, Any]]:
        names = ["cost", "sse"] if "cost" in self._fields else ["fun"]
        names += [name for name in ("violation", "nit", "nfev", "hits") if name in self._fields]
        variables = variable_columns(self._fields["x"], np.ndim(self.status))
        return [*variables, *((name, self._fields[name]) for name in names)]

    def __repr__(self) -> str:
        if not self._is_concrete():
            return f"Result({self._fields})"
        name = "cost" if "cost" in self._fields else "fun"
        value = np.asarray(self._fields[name])
        if value.ndim and "hits" in self._fields and "stopped" not in self._fields:
            with np.printoptions(threshold=60, precision=8):
                return f"{len(value):,} root{'s' * (len(value) != 1)} ({self.backend})\n{self.x}"
        if value.ndim:
            lines = [self._batch_heading("problems")]
            if np.any(self.success):
                low, middle, high = np.quantile(value[np.asarray(self.success)], [0, 0.5, 1])
                lines.append(f"  {name}: min {low:.8g}, median {middle:.8g}, max {high:.8g}")
            return "\n".join([*lines, *self._remarks(), *self._in_python()])
        with np.printoptions(threshold=20, precision=8):
            x = jax.tree.map(np.asarray, self._fields["x"])
            rows = {"x": x, name: f"{value:.10g}", "nit": self.nit, "nfev": self.nfev}
            if "violation" in self._fields:
                rows["violation"] = f"{self.violation:.3g}"
            if "stopped" in self._fields:
                rows["hits"] = f"{self.hits}; the search stopped by {self.stopped}"
            lines = [f"  {key:>4}: {entry}" for key, entry in rows.items()]
        heading = f"{describe(self.status)} ({self.backend})"
        return "\n".join([heading, *lines, *self._remarks(), *self._in_python()])


def restored_result(description: dict[str, Any], fields: dict[str, Any]) -> Result:
    if "history" in fields:
        fields = {**fields, "history": History(*fields["history"])}
    result = Result(fields, **where_it_ran(description))
    result._may_have_bounds = description.get("bounded", True)
    return result


# A pickle names the module of its class, and those of the first release name this one.
sys.modules["jaxopt_lite.core.result"] = sys.modules[__name__]
