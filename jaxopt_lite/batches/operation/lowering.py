"""The operation as a call of native code, as XLA's own lanes, or on a GPU with the host's help."""

import functools
import threading
import uuid
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import mlir

from ...core.places import code_of
from ...engine.backends import ASKED_FOR_CUDA, ASKED_FOR_XLA, compiled, refusal, why_native
from ...engine.digest import digest
from ...engine.program import Signature
from ...host.callbacks import exact_callback
from ...host.devices import has_cpu_device
from ...host.jax_version import lowering_target, plain_aval
from .on_gpu import host_can_help, solve_on_gpu
from .on_host import filled, solve_on_host
from .work import Mask, Work

_FEW = 32  # problems, which are solved without the interpreter. More are worth the threads
_targets: dict[Any, tuple[str, Any]] = {}  # never emptied
_lock = threading.Lock()
_THROUGH_PYTHON = ""  # in place of the name of a target
_WITH_HOST = "the device is a gpu; second passes run on the host"


def _lowered(context: Any, function: Any, *arrays: Any) -> Any:
    """Once lowered, it no longer matters over which devices of a `shard_map` a value varies."""
    before, after = (list(map(plain_aval, a)) for a in (context.avals_in, context.avals_out))
    return mlir.lower_fun(function)(context.replace(avals_in=before, avals_out=after), *arrays)


def _to_lanes(context: Any, arrays: Any, work: Work, batched: Mask, count: Any, why: str) -> Any:
    target = lowering_target(context)

    def lanes(*arrays: Any) -> list[Any]:
        if isinstance(count, int) and not count:
            found = [jnp.zeros((0, *shape), dtype) for shape, dtype in work.outputs]
        else:
            is_remote = target.platforms != ("cpu",)
            found = work.inline(arrays, batched, count, is_remote=is_remote, shards=target.shards)
        return [*found, jnp.full(count, code_of("xla", why), np.int32)]

    return _lowered(context, lanes, *arrays)


def _goes_to_a_gpu(context: Any, work: Work, batched: Mask, count: Any) -> bool:
    """With the host at hand for second passes. It raises if the kernels cannot have that."""
    target = lowering_target(context)
    if target.is_exported:
        obstacle = "the program is exported, and second passes belong to one process"
    elif target.platforms != ("cuda",):
        obstacle = "the arguments of the compiled function do not lie on the GPU"
    elif work.backend == "auto":
        return (
            bool(count)
            and target.shards == 1
            and host_can_help(work, context.avals_in, batched, count)
        )
    elif has_cpu_device():
        return bool(count and work.backend == "cuda")
    else:
        obstacle = "second passes need JAX's CPU device, which JAX_PLATFORMS leaves out"
    if work.backend == "cuda":
        raise refusal(obstacle, "cuda")
    return False


def lower_for_any(context: Any, *arrays: Any, work: Work, batched: Mask, count: Any) -> Any:
    why = "the program is lowered for an accelerator"
    if work.backend == "native":
        raise refusal(why)
    if not _goes_to_a_gpu(context, work, batched, count):
        return _to_lanes(context, arrays, work, batched, count, why)
    place = (
        code_of("cuda", ASKED_FOR_CUDA) if work.backend == "cuda" else code_of("xla", _WITH_HOST)
    )

    def solve(*arrays: Any) -> list[Any]:
        return [*solve_on_gpu(work, arrays, batched, count), jnp.full(count, place, np.int32)]

    return _lowered(context, solve, *arrays)


def lower_for_cpu(context: Any, *arrays: Any, work: Work, batched: Mask, count: Any) -> Any:
    if work.backend == "cuda":
        return lower_for_any(context, *arrays, work=work, batched=batched, count=count)
    leaves = tuple((a.shape[k:], a.dtype, k) for a, k in zip(context.avals_in, batched))
    name, why = None, _obstacle(context, work, count)
    if why is None:
        name, why = _target(work, leaves, count <= _FEW and work.flags is not None)
    if name is None:
        if work.backend == "native" and count != 0:
            raise refusal(why)
        return _to_lanes(context, arrays, work, batched, count, why)

    def native(*arrays: Any) -> list[Any]:
        shapes = [jax.ShapeDtypeStruct((count, *shape), dtype) for shape, dtype in work.outputs]
        if name == _THROUGH_PYTHON:
            solve = functools.partial(filled, work, batched, bool(jax.enable_x64.value), shapes)
            found: Sequence[Any] = exact_callback(solve, shapes, arrays)
        else:
            found = jax.ffi.ffi_call(name, shapes)(*arrays)
        return [*found, jnp.full(count, code_of("native", why), np.int32)]

    return _lowered(context, native, *arrays)


def _obstacle(context: Any, work: Work, count: Any) -> str | None:
    if work.backend == "xla":
        return ASKED_FOR_XLA
    if lowering_target(context).is_exported:
        return "the program is exported, and native code belongs to one process"
    if not count or (work.backend == "auto" and not work.suits_native(count)):
        return "XLA's own loop is quicker for so few problems of this size"
    return None


def _target(work: Work, leaves: Any, is_direct: bool) -> tuple[str | None, str]:
    """The name by which XLA calls the work, if it has a native form, and the reason."""
    key = work, leaves, bool(jax.enable_x64.value), is_direct
    if key not in _targets:
        program, data = work.first_pass(range(len(leaves)), is_direct)
        native = compiled(Signature(program, jax.tree.structure(data), *key[1:3])).native()
        if isinstance(native, str):
            return None, native
        from ...engine.native.graph import UnsupportedError
        from ...engine.native.xla_target import Target, knows_the_frame

        if not knows_the_frame():
            return _THROUGH_PYTHON, why_native(work.backend)
        outputs = [(*shape, True) for shape in work.outputs]
        solve = functools.partial(solve_on_host, work, [own for *_, own in leaves], key[2])
        # The same in every process, which lets JAX's persistent cache find the executable.
        name = f"jaxopt_lite_{digest(key) or uuid.uuid4().hex}"
        with _lock:
            try:
                known = dict(_targets.values()).get(name)
                flags = work.flags if is_direct else None
                target = known or Target(name, native.kernel, leaves, outputs, flags, solve)
            except (UnsupportedError, jax.errors.JaxRuntimeError) as error:
                return None, f"XLA cannot call native code here ({error})"
            _targets.setdefault(key, (name, target))
    return _targets[key][0], why_native(work.backend)
