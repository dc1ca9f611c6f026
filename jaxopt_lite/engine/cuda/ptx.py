"""From the text of a thread to PTX, which the driver compiles for whatever card there is."""

import functools
import importlib.util
import os
import re
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

from ..native.graph import UnsupportedError
from ..native.symbols import FROM_SCIPY
from .thread import Source

BLOCK = 64  # threads
_OLDEST_CARD = "sm_75"
# The driver sets this much aside for every thread that the card can hold: 4 GB on a large one.
_MOST_STACK = 1 << 14
_MOST_ARRAYS = 500  # a kernel's parameters have 4 KB
_VOTE = """
declare i32 @llvm.nvvm.vote.ballot.sync(i32, i1)
declare i32 @llvm.ctpop.i32(i32)
define internal i32 @count_in_warp(i1 %condition) alwaysinline convergent {
  %votes = call i32 @llvm.nvvm.vote.ballot.sync(i32 -1, i1 %condition)
  %count = call i32 @llvm.ctpop.i32(i32 %votes)
  ret i32 %count
}
"""


def library_calls(source: Source) -> list[str]:
    return re.findall(r"^declare .* @(?!llvm\.)([\w.]+)\(", source.text, re.M)


@functools.cache
def _libdevice() -> str:
    """NVIDIA's own mathematics, from the places where XLA looks for it too."""
    wheels = importlib.util.find_spec("nvidia")
    folders = (wheels and wheels.submodule_search_locations) or ()
    roots = [package for folder in folders for package in Path(folder).iterdir()]
    roots += [Path(os.environ.get(name, "/usr/local/cuda")) for name in ("CUDA_ROOT", "CUDA_HOME")]
    for root in roots:
        if (path := root / "nvvm" / "libdevice" / "libdevice.10.bc").is_file():
            bitcode = path.read_bytes()
            with llvm.create_context() as context, llvm.parse_bitcode(bitcode, context) as library:
                return str(library).replace("noinline", "alwaysinline")
    raise UnsupportedError(
        "it needs libdevice.10.bc; set CUDA_HOME to the folder of CUDA's toolkit"
    )


def _link_library(module: Any, context: Any) -> None:
    library = llvm.parse_assembly(_libdevice(), context)
    library.triple, library.data_layout = module.triple, module.data_layout
    module.link_in(library)
    for function in module.functions:
        if function.name != "run" and not function.is_declaration:
            function.linkage = "internal"


def _with_entry(source: Source) -> str:
    """XLA gives it the arrays in their order, and last the counter again, as an output."""
    names = [f"%a{k}" for k in range(source.arrays)]
    own = "".join(f"ptr noalias {name}, " for name in names[1:])
    given = ", ".join(f"ptr {name}" for name in names)
    return (
        f"{source.text}{_VOTE}define ptx_kernel void @run(ptr %a0, {own}ptr %again) {{\n"
        f"call void @solve({given})\nret void\n}}"
    )


def to_ptx(source: Source) -> str:
    if source.arrays > _MOST_ARRAYS:
        raise UnsupportedError(f"a kernel takes at most {_MOST_ARRAYS} arrays")
    text = _with_entry(source)
    for name in (calls := library_calls(source)):
        if name.startswith(FROM_SCIPY):
            function = re.sub(r".*fuse_\d+(_\d+)*", "", name.removeprefix(FROM_SCIPY))
            raise UnsupportedError(f"scipy.special.{function} is C code, which a GPU cannot call")
        text = text.replace(f"@{name}(", f"@__nv_{name}(")
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target = llvm.Target.from_triple("nvptx64-nvidia-cuda")
    with (
        llvm.create_context() as context,
        target.create_target_machine(cpu=_OLDEST_CARD, features="+ptx70", opt=2) as card,
        llvm.parse_assembly(f'target datalayout = "{card.target_data}"\n{text}', context) as module,
    ):
        module.triple = card.triple
        if calls:
            _link_library(module, context)
        module.verify()
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
        builder = llvm.create_pass_builder(card, tuning)
        builder.getModulePassManager().run(module, builder)
        ptx: str = card.emit_assembly(module)
    if (stack := stack_bytes(ptx)) > _MOST_STACK:
        raise UnsupportedError(
            f"a thread would need {stack // 1024} KB of stack, and may have {_MOST_STACK // 1024}. "
            "It grows with the variables, with long tables, and with a history's max_steps"
        )
    # The driver may not contract what has a rounding mode.
    return re.sub(r"\b(add|sub|mul)\.(f32|f64)", r"\1.rn.\2", ptx)


def stack_bytes(ptx: str) -> int:
    return sum(map(int, re.findall(r"__local_depot\d+\[(\d+)\]", ptx)))
