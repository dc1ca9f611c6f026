"""Which calls of the operation enter Python."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxopt_lite.batches.operation.primitive import apply
from jaxopt_lite.batches.operation.work import RowFunction


@dataclasses.dataclass(frozen=True)
class Doubled(RowFunction):
    """Its second stage adds one."""

    flags: tuple | None = ()

    def of_row(self, operands):
        return [2 * operands[0]]

    def now(self, leaves, outputs, execution):
        super().now(leaves, outputs, execution)
        outputs[0] += 1


@pytest.mark.parametrize(
    ("flags", "count", "added"), [((), 3, 0), ((), 40, 1), (None, 3, 1), (None, 40, 1)]
)
def test_work_without_flags_is_never_left_at_its_first_pass(flags, count, added):
    x = np.arange(count, dtype=np.float32)
    work = Doubled((((), x.dtype),), "native", None, flags)
    found = jax.jit(lambda x: apply(work, [x], (True,), count)[0])(x)
    assert_array_equal(found, 2 * x + added)
