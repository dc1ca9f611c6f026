"""Why a solve ended."""

import enum
from typing import Any

import numpy as np

RUNNING = -1  # never part of a result


class Status(enum.IntEnum):
    """0 is converged, and `MASKED` was not tried; every other code names a reason for failing."""

    CONVERGED = 0
    MAX_STEPS = 1
    MAX_EVALS = 2
    STALLED = 3
    UNBOUNDED = 4
    FLAT = 5
    SADDLE = 6
    NONFINITE_START = 7
    NONFINITE_VALUE = 8
    NONFINITE_DERIVATIVE = 9
    NONFINITE_DATA = 10
    BAD_SIGMA = 11
    TOO_FEW_POINTS = 12
    NEGATIVE_COUNTS = 13
    INFEASIBLE = 14
    INFEASIBLE_START = 15
    MASKED = 16
    STOPPED = 17
    RUNS_OFF = 18
    NO_ROOT = 19
    NO_SIGN_CHANGE = 20

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


class Stopped(enum.IntEnum):
    """Why a global search ended. Results store these numbers."""

    RUNNING = 0
    NO_GAIN = 1
    MAX_EVALS = 2
    MAX_TIME = 3
    TARGET = 4
    CALLBACK = 5


_MESSAGES = {
    Status.CONVERGED: "Converged.",
    Status.MAX_STEPS: "Reached max_steps before converging. Raise Stop(max_steps=...), or start "
    "nearer to the answer.",
    Status.MAX_EVALS: "Reached max_evals before converging. Raise Stop(max_evals=...), or start "
    "nearer to the answer.",
    Status.STALLED: "No step improves on this point, yet it passes no convergence test. The "
    "function may have a kink, noise or an edge of its domain here, or parameters may be running "
    "away together; try bounds, another start or another method. For a penalty by abs, use l1=.",
    Status.UNBOUNDED: "The function is unbounded: it keeps improving without limit. Check its "
    "sign, or give bounds.",
    Status.FLAT: "The function or model does not respond to its parameters here, often because "
    "it underflows. Start at values of the right order of magnitude or, in a fit, use "
    "starts='auto'.",
    Status.SADDLE: "Ended on a stationary point that is not an optimum, such as a saddle. Move "
    "the start a little, or use a method that follows negative curvature.",
    Status.NONFINITE_START: "The start contains NaN or inf. Give a finite start.",
    Status.NONFINITE_VALUE: "The function is NaN or inf at the start. Start inside its domain, "
    "and check its data.",
    Status.NONFINITE_DERIVATIVE: "The function is finite but its derivative is not, even by "
    "finite differences. Start further inside its domain, or give bounds.",
    Status.NONFINITE_DATA: "The data contain inf. Replace it with NaN to mark the point missing.",
    Status.BAD_SIGMA: "A value of sigma is zero or negative. Make it positive, or NaN to mark "
    "the point missing.",
    Status.TOO_FEW_POINTS: "Too few points: there are fewer than free parameters. Add data, or "
    "fix some parameters.",
    Status.NEGATIVE_COUNTS: "The data are negative, which counts cannot be. Fit the raw counts "
    "with the background in the model, or use another loss.",
    Status.INFEASIBLE: "Infeasible: no point was found that meets the constraints, and x is the "
    "one of least violation. Check them for a contradiction, or try other starts.",
    Status.INFEASIBLE_START: "A barrier needs a strictly feasible start, and this start is "
    "infeasible or on the boundary. Start inside, or use method='sqp'.",
    Status.MASKED: "Left out by the mask.",
    Status.STOPPED: "`callback` raised `StopIteration`, which ended the solve; or, in a search "
    "of an ODE model, this start could not catch up with the best.",
    Status.RUNS_OFF: "There is no optimum this way: the function only nears a limit as variables "
    "run off. Give them bounds or a penalty, or start elsewhere.",
    Status.NO_ROOT: "No root was found: the residual is not zero here, and no step makes it "
    "smaller. This may be a minimum of its size, a pole or a jump. Try another start, or "
    "all_roots.",
    Status.NO_SIGN_CHANGE: "The function has one sign at both ends of the bracket. Widen it, or "
    "give x0.",
}


def count_statuses(status: Any) -> dict[Status, int]:
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    return {Status(code): count for code, count in zip(codes.tolist(), counts.tolist())}


def describe_counts(counts: dict[Status, int]) -> str:
    return ", ".join(f"{n:,} {status.name.lower()}" for status, n in counts.items()) or "none"


def describe(status: Any) -> str:
    """The message of one status, or of each status in a batch with its count."""
    if np.ndim(status) == 0:
        return Status(int(status)).message
    return "\n".join(f"{n:,}: {code.message}" for code, n in count_statuses(status).items())
