"""A program whose function is Python's, as a back end."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..program import Backend, Stages, total_bytes
from .answers import Answers
from .caller import Operand, Refusals
from .interpreter import Among, Schedule, repeat
from .segments import Compiler

_PORTION_BYTES, _MOST_PROBLEMS = 1 << 24, 4096


class PythonBackend:
    def __init__(self, stages: Stages, compile: Callable[[Stages], Backend]) -> None:
        compiler = Compiler(compile, stages.variables)
        self._start, self._step, self._finish = (Schedule(stage, compiler) for stage in stages[:3])
        self._batched = stages.batched
        arrays = [v for stage in stages[:3] for eqn in stage.eqns for v in eqn.outvars]
        largest = max((total_bytes([v.aval]) for v in arrays), default=1)
        size = largest * (stages.variables + 1) + total_bytes(stages.step.in_avals)
        self.largest_portion = int(np.clip(_PORTION_BYTES // size, 1, _MOST_PROBLEMS))

    def solve(
        self,
        inputs: Sequence[Any],
        outputs: Sequence[np.ndarray],
        log: Refusals,
        on_step: Callable[[], None],
    ) -> None:
        """Fill the rows of `outputs`, on the calling thread."""

        def advance(state: list[Operand], data: list[Operand], among: Among) -> Any:
            on_step()
            *after, done = self._step([*state, *data], among)
            return after, Operand(~done.array, done.own)

        count = len(outputs[0])
        data, among = (
            list(map(Operand, inputs, self._batched)),
            Among(np.arange(count), Answers(count, log)),
        )
        state = repeat(advance, self._start(data, among), data, np.ones(count, bool), among)
        for output, found in zip(outputs, self._finish([*state, *data], among)):
            output[...] = found.array
