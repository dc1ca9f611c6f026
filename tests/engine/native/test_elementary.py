import numpy as np
import pytest

from tests.engine.native.accuracy import FUNCTIONS, worst_error

pytestmark = pytest.mark.random


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_error_is_at_most_two_units_in_the_last_place(name, dtype, processor):
    assert worst_error(name, dtype, 1000) <= 2
