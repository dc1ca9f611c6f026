"""What a global search is asked to do, and the teams, pace and patience that follow from it."""

import dataclasses

import numpy as np

from ...core import draws
from ...methods.populations.cma import CovarianceAdaptation
from ...methods.populations.differential import SelfAdapting
from .teams import Pace, Populations, Starts, Team
from .terrain import Terrain
from .walkers import Walkers

# The shares of the effort in "auto". A method's place here fixes its draws.
SHARES = {"multistart": 1.0, "differential-evolution": 1.0, "cma-es": 2.0, "basin-hopping": 0.5}
_MOST_FOR_A_COVARIANCE = 100  # variables. With more, "auto" goes without
# Of a search with no budget: times (n + 1)^2, and at most.
_PATIENCE, _THRIFTY_PATIENCE = (2e5, 1e7), (1500.0, 2e5)
_IN_A_BATCH = Pace(lanes=1, walkers=2, starts=16, delay=1000, growth=1 / 2, overhead=(0, 20))
_BY_EVALUATIONS = Pace(lanes=16, walkers=16, starts=1024, delay=2e4, growth=1 / 8, overhead=(20, 2))
_BY_SECONDS = Pace(lanes=8, walkers=16, starts=4096, delay=500, growth=1 / 8, overhead=(2000, 20))


@dataclasses.dataclass(frozen=True)
class Brief:
    """`target` is a value of the function that is minimised, whatever the user's sign."""

    method: str = "auto"
    seed: int = 0
    whole: tuple[bool, ...] | None = None
    has_start: bool = False
    max_evals: int | None = None
    max_time: float | None = None
    target: float = -np.inf
    is_batch: bool = True

    def pace(self, terrain: Terrain) -> Pace:
        """Only against the clock may it follow the machine."""
        if self.is_batch:
            return _IN_A_BATCH
        if self.max_evals is not None or terrain.is_python:
            return _BY_EVALUATIONS
        if self.max_time is None:
            return _BY_SECONDS
        lanes = terrain.lanes
        return _BY_SECONDS._replace(lanes=lanes, walkers=2 * lanes)

    def patience(self, terrain: Terrain) -> float:
        """The least effort without a gain that ends the search."""
        if self.max_evals is not None or self.max_time is not None:
            return np.inf
        each, most = _THRIFTY_PATIENCE if self.is_batch or terrain.is_python else _PATIENCE
        return float(min(each * (terrain.size + 1) ** 2, most))

    def teams(self, terrain: Terrain) -> dict[str, Team]:
        names, pace = [self.method], self.pace(terrain)
        if self.method == "auto":
            unsuited = {"cma-es"} if terrain.size > _MOST_FOR_A_COVARIANCE else set()
            if self.whole is not None and all(self.whole):
                unsuited |= {"multistart", "basin-hopping"}
            names = [name for name in SHARES if name not in unsuited]

        def team(name: str) -> Team:
            key = draws.key_of(self.seed, list(SHARES).index(name))
            if name in ("multistart", "basin-hopping"):
                kind = Starts if name == "multistart" else Walkers
                return kind(terrain, key, pace, has_start=self.has_start)
            method = CovarianceAdaptation() if name == "cma-es" else SelfAdapting()
            return Populations(terrain, key, pace, method, has_start=self.has_start)

        return {name: team(name) for name in names}
