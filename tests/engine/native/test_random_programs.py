import pytest

from tests.engine.native.random_programs import TOGETHER, check

pytestmark = pytest.mark.random


@pytest.mark.parametrize("first", range(0, 200, TOGETHER))
def test_native_code_agrees_with_xla(first):
    check(first)


def test_on_each_processor(processor):
    check(290)
