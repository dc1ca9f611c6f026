"""The result of `multistart`."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..core.status import Status, describe_counts
from ..host.files import LockedError, PathLike
from ..results.archive import DamagedError, read_archive
from ..results.result import Result, restored_result
from ..results.saving import save_tree
from ..results.tables import Columns, Tabular, variable_columns

FINISHED_SEARCH = "minima.npz"  # in the folder of a checkpoint
_SHOWN = 10
_ARRAYS = ("x", "fun", "hits", "kind", "saddles", "saddle_fun", "unfinished")


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Minima(Tabular):
    """The distinct optima of a search, best first.

    Attributes:
        x: the optima, with shape (k, n).
        fun: their values.
        hits: how many starts ended at each.
        kind: "minimum", "maximum", or "flat" for one point of a valley of equal optima.
        best: the local search that ended at the best optimum. If there is none, or one of the
            `unfinished` is clearly better, it is the best failure.
        saddles: the saddles on which starts ended before they were pushed off, shape (s, n).
        saddle_fun: their values.
        n_starts: how many starts were made.
        failures: how many of them failed, by `Status`.
        unfinished: for a function that integrates ODEs, the finite values at which those ended,
            best first. It is empty for others.
        unseen: the estimated share of the box that leads to an optimum not yet found.
        stopped: why the search ended: "unseen", "n_starts", "max_starts", "no_gain",
            "max_time", "target" or "callback".
    """

    x: Any
    fun: Any
    hits: Any
    kind: np.ndarray
    best: Result
    saddles: Any
    saddle_fun: Any
    n_starts: int
    failures: dict[Status, int]
    unseen: float
    stopped: str
    unfinished: Any = dataclasses.field(default_factory=lambda: np.zeros(0))

    @property
    def failed(self) -> int:
        """How many starts ended at no optimum."""
        return sum(self.failures.values())

    @property
    def backend(self) -> str:
        """Where the local searches ran: "native", "xla", "cuda" or "python"."""
        return self.best.backend

    @property
    def backend_reason(self) -> str:
        """Why they ran there."""
        return self.best.backend_reason

    def save(self, path: PathLike) -> None:
        """Write it to a file that `jl.load` opens: a NumPy `.npz` archive, without pickle.

        Args:
            path: the file, under exactly this name. An old one stays until the new one is whole.

        Raises:
            OSError: the file cannot be written.

        Example:
            >>> jl.multistart(lambda x: np.cos(x[0]), [(0, 12)]).save("minima.npz")
            >>> print(len(jl.load("minima.npz").x))
            2
        """
        described, best = self.best._stored()
        description = {
            "kind": "Minima",
            "best": described,
            "n_starts": int(self.n_starts),
            "failures": [[int(status), int(count)] for status, count in self.failures.items()],
            "unseen": self.unseen,
            "stopped": self.stopped,
        }
        fields = {name: getattr(self, name) for name in _ARRAYS}
        save_tree(path, description, {**fields, "best": best})

    def __len__(self) -> int:
        return len(self.fun)

    def _columns(self, rows: np.ndarray | None) -> Columns:
        own = [(name, np.asarray(getattr(self, name))) for name in ("fun", "hits", "kind")]
        columns = [*variable_columns(self.x, 1), *own]
        return columns if rows is None else [(name, values[rows]) for name, values in columns]

    def _summary(self) -> tuple[int, str]:
        found = f"{len(self):,} {'optimum' if len(self) == 1 else 'optima'}"
        text = f"{found} from {self.n_starts:,} starts ({self.backend}); "
        text += f"stopped by {self.stopped}, unseen {self.unseen:.2g}"
        text += f"; saddles: {len(self.saddle_fun):,}" * bool(len(self.saddle_fun))
        return len(self), text + f"; failed: {describe_counts(self.failures)}" * bool(self.failed)

    def __repr__(self) -> str:
        lines = [self._summary()[1]]
        with np.printoptions(precision=6, threshold=10, suppress=False):
            for k in range(min(len(self), _SHOWN)):
                x = jax.tree.map(lambda leaf, k=k: np.asarray(leaf[k]), self.x)
                lines.append(
                    f"  {self.kind[k]:<7} {self.fun[k]:>16.9g} {self.hits[k]:>9,} hits  at {x}"
                )
        if len(self) > _SHOWN:
            lines.append(f"  and {len(self) - _SHOWN:,} more")
        if len(self) and not self.best.success:
            lines.append(
                f"A start that did not converge is better, at {self.best.fun:.9g}: see `best`."
            )
        return "\n".join([*lines, *self.best._remarks(), *self.best._in_python()])


def save_finished(found: Minima | Result, folder: Path) -> None:
    """Another run of the search may have finished first, and its file may be open."""
    path = folder / FINISHED_SEARCH
    try:
        found.save(path)
    except LockedError:
        if not _is_intact(path):
            raise


def _is_intact(path: Path) -> bool:
    try:
        read_archive(path)
    except DamagedError:
        return False
    return True


def restored_minima(description: dict[str, Any], fields: dict[str, Any]) -> Minima:
    return Minima(
        **{name: fields[name] for name in _ARRAYS if name in fields},
        **{name: description[name] for name in ("n_starts", "unseen", "stopped")},
        best=restored_result(description["best"], fields["best"]),
        failures={Status(status): count for status, count in description["failures"]},
    )
