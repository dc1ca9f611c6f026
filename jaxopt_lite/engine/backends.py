"""The compiled forms of a program, the choice between them, and their cache."""

import contextlib
import functools
import threading
from collections import OrderedDict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax

from ..host.collector import collector_paused
from ..host.compile_clock import COMPILING
from ..host.devices import cuda_devices, default_devices
from .program import Backend, Prelude, Results, Signature, Stages
from .python.backend import PythonBackend
from .xla.backend import XlaBackend

if TYPE_CHECKING:
    from .cuda.backend import CudaProgram
    from .native.backend import NativeBackend

_CACHED_PROGRAMS = 64
_LANES_IN_XLA = 16
ASKED_FOR_XLA, NATIVE_BY_DEFAULT = "backend='xla' was asked for", "the default on a CPU"
ASKED_FOR_CUDA = "backend='cuda' was asked for"


@functools.lru_cache(8)
def _traced(signature: Signature) -> Stages:
    """`jax.vmap` changes which leaves have rows, and that needs no new trace."""
    with jax.enable_x64(signature.x64), collector_paused(), COMPILING.running():
        return Stages.trace(signature)


class Compiled:
    """A program's stages and its back ends, each made when it is first asked for."""

    def __init__(self, program: Signature | Stages) -> None:
        self._program, self._lock = program, threading.RLock()
        self._stages = program if isinstance(program, Stages) else None
        self._native: dict[int, NativeBackend | str] = {}
        self._xla: dict[tuple[Any, ...], XlaBackend] = {}
        self._cuda: dict[tuple[Any, ...], XlaBackend] = {}
        self._cuda_program: CudaProgram | None = None

    @property
    def stages(self) -> Stages:
        with self._lock:
            if self._stages is None:
                signature: Any = self._program
                leaves = tuple((shape, dtype, False) for shape, dtype, _ in signature.leaves)
                stages = _traced(signature._replace(leaves=leaves))
                self._stages = stages._replace(batched=signature.batched)
            return self._stages

    @property
    def results(self) -> Results:
        """Without a trace, if the kernel came from the disk."""
        native = self._native.get(1, "")
        return self.stages.results if isinstance(native, str) else native.results

    def xla(self, devices: Sequence[Any] = ()) -> XlaBackend:
        devices = tuple(devices or default_devices())
        with self._lock:
            if devices not in self._xla:
                self._xla[devices] = XlaBackend(self.stages, devices)
            return self._xla[devices]

    def cuda(self, devices: Sequence[Any] = ()) -> XlaBackend:
        from .cuda.backend import CudaBackend

        devices = cuda_devices(devices)
        with self._lock:
            if devices not in self._cuda:
                self._cuda[devices] = CudaBackend(self.stages, self.cuda_program(), devices)
            return self._cuda[devices]

    def cuda_program(self) -> "CudaProgram":
        from .cuda.backend import CudaProgram
        from .cuda.kernels import compile_kernels
        from .native.graph import UnsupportedError

        with self._lock, collector_paused(), COMPILING.running():
            if self._cuda_program is None:
                try:
                    kernels = compile_kernels(self.stages, self._prelude())
                except UnsupportedError as error:
                    raise refusal(str(error), "cuda") from None
                self._cuda_program = CudaProgram(kernels, self.stages.batched)
            return self._cuda_program

    @functools.cached_property
    def python(self) -> PythonBackend:
        return PythonBackend(self.stages, _for_this_processor)

    def native(self, size_factor: int = 1) -> "NativeBackend | str":
        """Or the reason why there is none. `size_factor` multiplies the limits of its size."""
        with self._lock:
            for level in (1, size_factor):
                if level not in self._native:
                    with collector_paused(), COMPILING.running():
                        self._native[level] = self._recalled_or_compiled(level)
                if not isinstance(self._native[level], str):
                    break
            return self._native[level]

    def _recalled_or_compiled(self, size_factor: int) -> "NativeBackend | str":
        from .native.graph import UnsupportedError

        try:
            from .native import image  # LLVM takes a while to load
            from .native.backend import NativeBackend
        except (ImportError, OSError) as error:
            return f"llvmlite cannot be loaded ({error})"
        key = None
        with contextlib.suppress(Exception):  # whatever is wrong with a file costs a compilation
            if isinstance(self._program, Signature) and size_factor == 1:
                key = image.key_of(self._program)
            if key and (found := image.recalled(key)):
                return NativeBackend(found)
        stages = self.stages
        try:
            from .native.compiler import compile_image

            backend = NativeBackend(made := compile_image(stages, self._prelude(), size_factor))
        except UnsupportedError as error:
            return str(error)
        except Exception as error:  # a newer JAX may change what a known parameter holds
            return (
                f"no native code could be made with JAX {jax.__version__} "
                f"({type(error).__name__}: {error})"
            )
        if key:
            image.keep(key, made)
        return backend

    def _prelude(self) -> Prelude | None:
        if not isinstance(self._program, Signature):
            return None
        with jax.enable_x64(self._program.x64):
            return self.stages.prelude(self._program)

    def choose(
        self, backend: str, devices: Sequence[Any] = (), size_factor: int = 1, on_host: bool = False
    ) -> tuple[Backend, str]:
        """The back end to use, and why. `on_host` prefers native code to an accelerator."""
        if on_host and backend in ("auto", "cuda"):
            if not isinstance(native := self.native(size_factor), str):
                return native, NATIVE_BY_DEFAULT
            backend = "auto"
        if backend == "cuda":
            return self.cuda(devices), ASKED_FOR_CUDA
        if backend == "xla":
            return self.xla(devices), ASKED_FOR_XLA
        if backend == "auto" and (kind := (devices or default_devices())[0].platform) != "cpu":
            return self.xla(devices), f"the device is a {kind}"
        native = self.native(size_factor)
        if not isinstance(native, str):
            return native, why_native(backend)
        if backend == "native":
            raise refusal(native)
        return self.xla(devices), native


def vector_lanes(dtype: Any, backend: str) -> int:
    """About how many problems one thread solves side by side."""
    if backend != "xla" and default_devices()[0].platform == "cpu":
        with contextlib.suppress(Exception):  # whatever keeps native code from running
            from .native.machine import host

            return int(host().vector_bytes // dtype.itemsize)
    return _LANES_IN_XLA


def why_native(backend: str) -> str:
    return NATIVE_BY_DEFAULT if backend == "auto" else "backend='native' was asked for"


def refusal(reason: str, backend: str = "native") -> ValueError:
    return ValueError(f"backend={backend!r} cannot run this: {reason}. Use backend='auto'.")


def _for_this_processor(stages: Stages) -> Backend:
    """Between two calls in Python, a trip to an accelerator would cost more than it gains."""
    code = Compiled(stages)
    native = code.native()
    return code.xla() if isinstance(native, str) else native


_cache: OrderedDict[Signature, Compiled] = OrderedDict()
_cache_lock = threading.RLock()


def compiled(signature: Signature) -> Compiled:
    with _cache_lock:
        found = _cache.get(signature)
        if found is None:
            found = _cache[signature] = Compiled(signature)
            if len(_cache) > _CACHED_PROGRAMS:
                _cache.popitem(last=False)
        else:
            _cache.move_to_end(signature)
        return found
