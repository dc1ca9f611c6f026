"""Calls of every kind against the CPU's answers. Only `make test-cuda` collects this file."""

import jax
import pytest

from benchmarks.gpu import answers, cases
from tests.engine.cuda import counts


@pytest.mark.parametrize("name", cases.CASES)
def test_it_agrees_with_native_code(name):
    is_right, line = answers.compare(name, "cuda")
    assert is_right and "| cuda |" in line, line


@pytest.mark.parametrize("name", ["gauss", "rosen2"])
def test_xla_compiles_the_launch_and_the_lanes_for_a_card(name):
    with jax.enable_x64(True):
        code = counts.compiled_for(name)
        assert counts.launch_for_a_card(code).count("__gpu$xla.gpu.ptx") >= 2
        assert counts.kernels_in_a_step(code) > 0
