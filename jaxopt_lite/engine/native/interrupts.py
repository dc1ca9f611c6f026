"""Ctrl-C for native code that XLA calls, where no Python runs that would notice it.

For as long as such a call lasts, a handler of ours comes before the process's own. It sets the
kernels' flag and passes the signal on. If the call is on the main thread, the signal is owed until
XLA has returned, since `KeyboardInterrupt` cannot pass through its frames.
"""

import ctypes
import functools
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from . import machine
from .assembler import Function, Module

_MOST_SKIPPED = 20_000  # calls, which take about a second
_SIGINT = f"i32 {signal.SIGINT.value}"


class _State(ctypes.Structure):
    _fields_ = (
        ("handler", ctypes.c_void_p),  # the process's own
        *((name, ctypes.c_int32) for name in "cancel calls lock on_main is_owed skipped".split()),
    )


_state = _State()


def _at(address: int | None) -> str:
    return f"inttoptr (i64 {address} to ptr)"


def field(name: str) -> str:
    return f"ptr {_at(ctypes.addressof(_state) + getattr(_State, name).offset)}"


def _of_python(name: str) -> str:
    return _at(ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value)


def _is_set(code: Function, name: str) -> str:
    return code.put(f"icmp ne i32 {code.put(f'load volatile i32, {field(name)}')}, 0")


def _store(code: Function, name: str, value: int) -> None:
    code.do(f"store volatile i32 {value}, {field(name)}")


def _pass_on(code: Function) -> None:
    own = code.put(f"load volatile ptr, {field('handler')}")
    # 0 and 1 stand for the default action and for none.
    with code.when(code.put(f"icmp ugt ptr {own}, {_at(1)}")):
        code.do(f"call void {own}({_SIGINT})")


def _loaded(code: Function) -> machine.MachineCode:
    code.finish("nounwind")
    processor = machine.host()
    return machine.MachineCode(machine.object_file(code.module.text(), processor), processor)


@functools.cache
def _handler() -> machine.MachineCode:
    code = Function(Module(), "run", "void @run(i32 %signal)")
    _store(code, "cancel", 1)
    with code.when(_is_set(code, "on_main")):
        _store(code, "is_owed", 1)
        _store(code, "skipped", 0)
        code.jump("done")
    _pass_on(code)
    code.continue_at("done")
    code.do("ret void")
    return _loaded(code)


@functools.cache
def _delivery() -> machine.MachineCode:
    """The interpreter calls it when it next runs, which may be within another call of ours."""
    code = Function(Module(), "run", "i32 @run(ptr %nothing)")
    with code.when(code.put(f"icmp ugt i1 {_is_set(code, 'is_owed')}, {_is_set(code, 'on_main')}")):
        _store(code, "is_owed", 0)
        _pass_on(code)
    raised = code.put(f"call i32 {_of_python('PyErr_CheckSignals')}()")
    code.do(f"ret i32 {raised}")
    return _loaded(code)


def _install(code: Function, handler: str) -> str:
    return code.put(f"call ptr {_of_python('PyOS_setsig')}({_SIGINT}, ptr {handler})")


@contextmanager
def _counting(code: Function, by: int) -> Iterator[None]:
    """Under a lock. The body runs for the first call that begins, or the last one that ends."""
    code.continue_at(top := code.name("spin"))
    taken = code.put(f"atomicrmw xchg {field('lock')}, i32 1 acquire")
    with code.when(code.put(f"icmp ne i32 {taken}, 0")):
        code.jump(top)
    before = code.put(f"load volatile i32, {field('calls')}")
    code.do(f"store volatile i32 {code.put(f'add i32 {before}, {by}')}, {field('calls')}")
    with code.when(code.put(f"icmp eq i32 {before}, {int(by < 0)}")):
        yield
    code.do(f"store atomic i32 0, {field('lock')} release, align 4")


@contextmanager
def listening(code: Function) -> Iterator[None]:
    """Around the code of a call, which must not return from within."""
    ours, word = _at(_handler().address), f"i{8 * ctypes.sizeof(ctypes.c_ulong)}"
    thread = code.put(f"call {word} {_of_python('PyThread_get_thread_ident')}()")
    is_main = code.put(f"icmp eq {word} {thread}, {threading.main_thread().ident}")
    with code.when(is_main):
        _store(code, "on_main", 1)
    with _counting(code, 1):
        owed = code.put(f"load volatile i32, {field('is_owed')}")
        code.do(f"store volatile i32 {owed}, {field('cancel')}")
        own = _install(code, ours)
        code.do(f"store volatile ptr {own}, {field('handler')}")
        with code.when(code.put(f"icmp ule ptr {own}, {_at(1)}")):
            _install(code, own)
    yield
    with _counting(code, -1):
        found = _install(code, code.put(f"load volatile ptr, {field('handler')}"))
        with code.when(code.put(f"icmp ne ptr {found}, {ours}")):  # it was set anew meanwhile
            _install(code, found)
    with code.when(is_main):
        _store(code, "on_main", 0)
        with code.when(_is_set(code, "is_owed")):
            delivery = _at(_delivery().address)
            code.put(f"call i32 {_of_python('Py_AddPendingCall')}(ptr {delivery}, ptr null)")


def raise_if_interrupted() -> None:
    """From Python within such a call. A handler of the user's own does not end the work."""
    if _state.cancel and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        raise KeyboardInterrupt


def may_skip_call() -> bool:
    """Whether the main thread is sure to raise before anyone sees the results.

    An error of XLA's would come before the interrupt, so it is kept for a loop that does not end.
    """
    _state.skipped = (_state.skipped + 1) % _MOST_SKIPPED
    return bool(_state.is_owed and _state.skipped)
