"""The accepted points of a solve."""

from typing import Any, NamedTuple

import jax
import numpy as np

_SHOWN_ROWS, _SHOWN_VARIABLES = 60, 6


class History(NamedTuple):
    """Row k is the point after k steps. In a batch or under `jit`, rows past `nit` are NaN.

    Attributes:
        x: the points.
        fun: their values; from least squares, the cost.
        grad_norm: the 2-norm of the gradient over the free variables; NaN without a gradient.
        step: the 2-norm of the step that led to each point; 0 for the start.
    """

    x: Any
    fun: Any
    grad_norm: Any
    step: Any

    def trimmed(self, nit: Any) -> "History":
        """Without the rows that no problem reached."""
        rows = (slice(None),) * np.ndim(nit) + (slice(int(np.max(np.asarray(nit), initial=0)) + 1),)
        history: History = jax.tree.map(lambda a: a[rows], self)
        return history

    def order(self) -> Any:
        """An estimate of q in `e[k+1] = C e[k]^q`: 1 is linear and 2 quadratic. NaN if too short.

        The steps stand in for the errors. Those lost in rounding are left out, and a line through
        the logarithms of the last few gives q.
        """
        steps, batch = np.asarray(self.step, float), np.shape(self.step)[:-1]
        floor = 1e3 * np.finfo(self.step.dtype).eps * np.linalg.norm(self._flat_x(), axis=-1)
        orders = np.full(batch, np.nan)
        for index in np.ndindex(batch):
            logs = np.log(steps[index][steps[index] > floor[index]])
            if len(logs) >= 3:
                # The last eight decades of the error, or at least 3 steps.
                far = np.flatnonzero(logs > logs[-1] + 8 * np.log(10))
                tail = logs[min(far[-1] if len(far) else 0, len(logs) - 3) :]
                # A zigzag alternates long and short steps, so a long tail is read in pairs.
                lag = 2 if len(tail) > 12 else 1
                if np.ptp(tail[:-lag]) > 0:
                    orders[index] = max(np.polyfit(tail[:-lag], tail[lag:], 1)[0], 0) ** (1 / lag)
        return orders[()]

    def _flat_x(self) -> np.ndarray:
        shape = np.shape(self.fun)
        leaves = [np.asarray(leaf).reshape(*shape, -1) for leaf in jax.tree.leaves(self.x)]
        return np.concatenate(leaves, axis=-1)

    def __str__(self) -> str:
        if np.ndim(self.fun) != 1:
            return f"History of shape {np.shape(self.fun)}; print result.at(i).history for a table"
        x, rows = self._flat_x(), np.flatnonzero(~np.isnan(self.step)).tolist()
        lines = [f"{'k':>5} {'fun':>16} {'grad_norm':>10} {'step':>10}  x"]
        for k in rows:
            if min(k, len(rows) - 1 - k) < _SHOWN_ROWS // 2:
                point = " ".join(f"{value:>15.9g}" for value in x[k, :_SHOWN_VARIABLES])
                point += " ..." * (x.shape[1] > _SHOWN_VARIABLES)
                lines.append(
                    f"{k:>5} {self.fun[k]:>16.9g} {self.grad_norm[k]:>10.3g} "
                    f"{self.step[k]:>10.3g}  {point}"
                )
            elif k == _SHOWN_ROWS // 2:
                lines.append(f"{'...':>5}")
        return "\n".join(lines)
