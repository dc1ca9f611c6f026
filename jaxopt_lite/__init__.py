"""Very many small optimization problems at once. Use as `import jaxopt_lite as jl`."""

from .core.bounds import Box
from .core.result import Result
from .core.status import Status
from .core.stop import Stop
from .solve.least_squares import least_squares, least_squares_batch
from .solve.minimize import maximize, maximize_batch, minimize, minimize_batch
