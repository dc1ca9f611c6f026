"""What follows the rounds of one global search: its records, its callback and its checkpoint."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ..batches.checkpoint import Checkpoint
from ..batches.identity import Identity
from ..batches.progress import SearchProgress
from ..core.status import Stopped
from ..plan.exploration.search import Search
from ..results.archive import DamagedError, check_format, read_archive, write_archive

_FORMAT, _VERSION = "jaxopt-lite search", 1
# Raised whenever a team's state changes its meaning. Its runs then begin anew; the record stays.
_TEAMS_VERSION = 1
_SAVING_SECONDS = 1.0
_SAME_VALUE = 0.5  # a power of eps
# Hears of the best x and its value, the evaluations and the rounds. True stops the search.
Hear = Callable[[np.ndarray, float, int, int], bool]


class Watcher:
    def __init__(
        self, search: Search, progress: SearchProgress, hear: Hear | None, saved: Checkpoint | None
    ) -> None:
        self._search, self._progress, self._hear, self._saved = search, progress, hear, saved
        self.records: list[tuple[int, float]] = []  # the evaluations at each new best value
        self.rounds, self._due = 0, 0.0
        self._unsaved: tuple[dict[str, Any], dict[str, np.ndarray]] | None = None

    def note(self, value: float) -> None:
        if value < (self.records[-1][1] if self.records else np.inf):
            self.records.append((int(self._search.record.nfev[0]), value))

    def after_round(self) -> None:
        search, record = self._search, self._search.record
        value, nfev = float(record.merit.value[0]), int(record.nfev[0])
        self.note(float(record.merit.if_feasible()[0]))
        self.rounds += 1
        if self._saved is not None:
            self._unsaved = self._snapshot()
            if time.monotonic() >= self._due:
                self._save()
        self._progress.update(nfev, search.seconds, self.records[-1][1] if self.records else np.nan)
        if self._hear is not None and self._hear(record.x[0], value, nfev, self.rounds):
            search.stopped[:] = Stopped.CALLBACK

    @contextlib.contextmanager
    def saving(self) -> Iterator[None]:
        """Whatever ends the search, its last whole round is kept."""
        try:
            yield
        finally:
            self._save()

    def _parts(self) -> dict[str, Any]:
        search = self._search
        teams = {name: team.state for name, team in search.teams.items()}
        return {"record": search.record, "ledger": search.ledger, **teams}

    def _snapshot(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        arrays = {name: np.copy(leaf) for name, leaf in _named(self._parts()).items()}
        header = {"format": _FORMAT, "version": _VERSION, "teams": _TEAMS_VERSION}
        counts = {"rounds": self.rounds, "seconds": self._search.seconds}
        return header | counts, arrays | {"records": np.reshape(self.records, (-1, 2))}

    def _save(self) -> None:
        if self._saved is not None and self._unsaved is not None:
            header, arrays = self._unsaved
            write_archive(
                self._saved.search_path, header | {"id": self._saved.manifest["id"]}, arrays
            )
            self._unsaved, self._due = None, time.monotonic() + _SAVING_SECONDS

    def resume(self, identity: Identity, sign: int) -> None:
        """A file that is missing, torn or another's leaves the search at its beginning."""
        assert self._saved is not None
        try:
            header, arrays = read_archive(path := self._saved.search_path)
        except (FileNotFoundError, DamagedError):
            return
        check_format(header, _FORMAT, _VERSION, path)
        if header["id"] != self._saved.manifest["id"]:
            return
        for name, leaf in _named(self._parts()).items():
            if name.startswith(("record", "ledger")) or header["teams"] == _TEAMS_VERSION:
                lanes = min(len(leaf), len(arrays[name]))  # which follow the budget and the machine
                leaf[:lanes] = arrays[name][:lanes]
        self.rounds, self._search.earlier_seconds = header["rounds"], header["seconds"]
        self.records = [(int(nfev), value) for nfev, value in arrays["records"].tolist()]
        record = self._search.record
        then, now = record.merit.value[0], sign * identity.evaluate(np.zeros(1, int), record.x)[0]
        size = abs(then) + np.quantile(identity.probes[:, 0], 0.25)
        if then < np.inf and not abs(now - then) <= np.finfo(then).eps ** _SAME_VALUE * size:
            raise ValueError(
                f"The checkpoint in {self._saved.folder} belongs to a call with another function: "
                "its value at the best point differs. It is left as it is: use another folder, or "
                "delete this one."
            )


def _named(parts: dict[str, Any]) -> dict[str, np.ndarray]:
    return {
        part + jax.tree_util.keystr(path): leaf
        for part, tree in parts.items()
        for path, leaf in jax.tree.leaves_with_path(tree)
    }
