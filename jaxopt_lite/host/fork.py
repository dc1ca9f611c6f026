"""XLA's threads do not survive a fork, so in such a worker it would wait for them for ever."""

import os
import traceback
from typing import Any

import jax

from .jax_version import has_started_xla

_PACKAGE = __name__.partition(".")[0]
_is_lost = False


def refuse_xla_after_fork() -> None:
    if _is_lost:
        raise RuntimeError(
            "This call needs XLA, which does not work in a process that was made by fork after "
            'JAX had started. Make the workers by "spawn", as in '
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )


def _before_compiling(event: str, *_: Any, **__: Any) -> None:
    """A user's function may call JAX while we run it. What the user does apart from us stays."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    if "backend_compile" in event and any(
        m.startswith(_PACKAGE) and m != __name__ for m in modules
    ):
        refuse_xla_after_fork()


def _in_the_child() -> None:
    global _is_lost
    if not _is_lost and has_started_xla():
        _is_lost = True
        jax.monitoring.register_scalar_listener(_before_compiling)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_in_the_child)
