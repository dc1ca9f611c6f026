"""How a loop is laid out for a kind of device."""

import math
from typing import NamedTuple

from ..program import Stages, total_bytes

# The bytes of a step's largest array, and the most lanes. On a CPU it should stay in the cache.
_ON_A_CPU, _ON_AN_ACCELERATOR = (1 << 18, 512), (1 << 26, 1 << 16)


def power_of_two_above(number: float) -> int:
    return 1 << max(math.ceil(number) - 1, 0).bit_length()


class Style(NamedTuple):
    """On an accelerator each test of a loop waits for the host, which costs more than idle work."""

    lanes: int
    is_straight: bool  # work that is rarely needed is done anyway, unless it is long

    @staticmethod
    def of(stages: Stages, is_remote: bool) -> "Style":
        equations = (eqn for jaxpr in (stages.step, stages.finish) for eqn in jaxpr.eqns)
        largest = max((total_bytes([v.aval]) for e in equations for v in e.outvars), default=1)
        room, most = _ON_AN_ACCELERATOR if is_remote else _ON_A_CPU
        lanes = min(power_of_two_above(room / largest), most)
        return Style(lanes, is_remote)
