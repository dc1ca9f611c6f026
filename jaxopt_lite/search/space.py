"""The box of a search."""

from typing import NamedTuple

import numpy as np


class Space(NamedTuple):
    """The box as a unit cube, so that nothing in a search depends on the units of x."""

    lower: np.ndarray
    upper: np.ndarray
    logarithmic: np.ndarray  # for each variable

    def _warped(self, x: np.ndarray) -> np.ndarray:
        if not self.logarithmic.any():
            return np.asarray(x, float)
        return np.where(self.logarithmic, np.log(np.where(self.logarithmic, x, 1.0)), x)

    @property
    def _extent(self) -> np.ndarray:
        return np.asarray(self._warped(self.upper) - self._warped(self.lower))

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        unit: np.ndarray = self._warped(x) - self._warped(self.lower)
        unit /= np.where(self._extent > 0, self._extent, 1)
        return unit

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        x = self._warped(self.lower) + unit * self._extent
        x[..., self.logarithmic] = np.exp(x[..., self.logarithmic])
        return np.asarray(x)

    def widths(self, x: np.ndarray) -> np.ndarray:
        """How far x moves for a unit step in the cube."""
        return np.asarray(self._extent * np.where(self.logarithmic, x, 1))
