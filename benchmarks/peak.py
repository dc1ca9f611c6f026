"""Each workload's share of the processor's measured peak: `python -m benchmarks.peak`.

The peak is that of independent fused multiply-adds in registers, on all threads. A workload's
operations are counted by a copy of its kernels, in every lane, idle or not. A fused multiply-add
counts as two, and an operation in float32 as half of one. The time is that of the whole call.
"""

import ctypes
import itertools
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

from jaxopt_lite.engine.native import machine

from .speed import COUNTS, head, ours
from .timing import figure, in_turns, without_kept_kernels
from .workloads import WORKLOADS

_CHAINS, _TURNS, _COUNTED = 12, 20_000_000, 2048
_ARITHMETIC = re.compile(
    r"^ *%\S+ = (?:f(?:add|sub|mul|div) [a-z ]*|call [a-z ]*(?=.*@llvm\.(?:(fma|fmuladd)|sqrt)\.))"
    r"<(\d+) x (double|float)>",
    re.MULTILINE,
)


def _multiply_adds(width: int) -> machine.MachineCode:
    vector, chains = f"<{width} x double>", range(_CHAINS)
    fma = f"{vector} @llvm.fmuladd.v{width}f64"
    lines = [
        f"declare {fma}({vector}, {vector}, {vector})",
        "define void @run(ptr %cell, ptr %unused, i64 %turns, ptr %idle)",
        f'"min-legal-vector-width"="{64 * width}" {{\nentry:',
        *(f"%first{k} = load volatile {vector}, ptr %cell, align 8" for k in chains),
        "br label %loop\nloop:\n%turn = phi i64 [0, %entry], [%next, %loop]",
        *(f"%a{k} = phi {vector} [%first{k}, %entry], [%b{k}, %loop]" for k in chains),
        *(
            f"%b{k} = call {fma}({vector} %first0, {vector} %first0, {vector} %a{k})"
            for k in chains
        ),
        "%next = add i64 %turn, 1\n%more = icmp slt i64 %next, %turns",
        "br i1 %more, label %loop, label %end\nend:",
        *(f"store volatile {vector} %b{k}, ptr %cell, align 8" for k in chains),
        "ret void\n}",
    ]
    host = machine.host()
    return machine.MachineCode(machine.object_file("\n".join(lines), host), host)


def operations(name: str) -> float:
    """For one problem. The kernels must not have been compiled before."""
    halves, numbers, compiled = ctypes.c_int64(), itertools.count(), machine.object_file

    def counted(found: re.Match[str]) -> str:
        fused, width, dtype = found.groups()
        weight = int(width) * (2 if fused else 1) * (2 if dtype == "double" else 1)
        cell = f"ptr inttoptr (i64 {ctypes.addressof(halves)} to ptr)"
        return f"%count.{next(numbers)} = atomicrmw add {cell}, i64 {weight} monotonic\n{found[0]}"

    with mock.patch.object(
        machine, "object_file", lambda text, host: compiled(_ARITHMETIC.sub(counted, text), host)
    ):
        ours(head(WORKLOADS[name](COUNTS[name]), _COUNTED), "native", threads=1)()
    return halves.value / 2 / _COUNTED


def main() -> None:
    threads, width = os.cpu_count() or 1, machine.host().vector_bytes // 8
    code, cell = _multiply_adds(width), (ctypes.c_double * width)()
    print("| workload | operations a problem | GFLOP/s | peak | share |\n" + "|---" * 5 + "|")
    with ThreadPoolExecutor(threads) as pool:

        def at_peak() -> None:
            list(pool.map(lambda _: code.run(cell, None, _TURNS, None), range(threads)))

        for name, count in COUNTS.items():
            command = [sys.executable, "-m", "benchmarks.peak", name]
            each = float(subprocess.check_output(command, env=without_kept_kernels()))
            calls = {"ours": ours(WORKLOADS[name](count), "native"), "peak": at_peak}
            call, chains = in_turns(calls, 7).values()
            rate = each * count / call.best / 1e9
            peak = 2 * width * _CHAINS * _TURNS * threads / chains.best / 1e9
            print(f"| {name} | {figure(each)} | {rate:.1f} | {peak:.0f} | {rate / peak:.0%} |")


if __name__ == "__main__":
    print(operations(sys.argv[1])) if sys.argv[1:] else main()
