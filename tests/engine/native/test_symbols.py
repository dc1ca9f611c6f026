"""No kernel runs unless everything that it calls is there."""

import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest

import jaxopt_lite as jl
from jaxopt_lite.engine.native import machine
from jaxopt_lite.engine.native.graph import UnsupportedError
from jaxopt_lite.engine.native.symbols import external_symbols

# The code generator turns `frem` into a call of fmod, which the text does not declare.
CALLER = """
declare double @absent(double)
declare double @never_called(double)
define double @own(double %x) noinline {
  %y = call double @absent(double %x)
  ret double %y
}
define void @run(ptr %work, ptr %arrays, i64 %count, ptr %cancel) {
  %x = load double, ptr %work
  %y = call double @own(double %x)
  %z = frem double %x, %y
  store double %z, ptr %work
  ret void
}
"""


def compiled_for(triple):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return machine.object_file(CALLER, machine.Processor(triple, "", ""))


@pytest.mark.parametrize(
    "triple",
    [
        "x86_64-unknown-linux-gnu",
        "aarch64-unknown-linux-gnu",
        "x86_64-pc-windows-msvc-elf",
        "x86_64-apple-darwin",
        "arm64-apple-darwin",
    ],
)
def test_what_code_calls_is_listed_for_each_system(triple):
    assert external_symbols(compiled_for(triple)) == ["absent", "fmod"]


def test_code_that_cannot_be_checked_is_refused():
    with pytest.raises(UnsupportedError, match="object format"):
        external_symbols(compiled_for("powerpc64-unknown-linux-gnu"))


def test_code_with_a_missing_symbol_is_not_linked():
    with pytest.raises(UnsupportedError, match="call 'absent', which"):
        machine.MachineCode(machine.object_file(CALLER, machine.host()), machine.host())


def test_without_a_function_of_the_c_library_auto_means_xla(monkeypatch):
    def fun(x):
        return (jnp.tan(x) - 0.75) ** 2

    find = llvm.address_of_symbol
    monkeypatch.setattr(llvm, "address_of_symbol", lambda name: name != "tan" and find(name))
    found = jl.minimize_scalar(fun, bounds=(0, 1))
    assert found.backend == "xla" and "'tan'" in found.backend_reason
    assert found.x == pytest.approx(np.arctan(0.75))
    with pytest.raises(ValueError, match="'tan'"):
        jl.minimize_scalar(fun, bounds=(0, 1), backend="native")
