"""Holds every solver to AVX2 on a processor with AVX-512, to compare the two on one machine."""

import dataclasses
import importlib
import os

from . import compiled_peers


def hold_to_avx2(*, with_baseline: bool = True) -> None:
    """Before anything is compiled."""
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_max_isa=AVX2"
    compiled_peers.FLAGS.append("-mno-avx512f")
    baseline = with_baseline and compiled_peers.baseline()
    for package in ["jaxopt_lite", baseline.__name__] if baseline else ["jaxopt_lite"]:
        machine = importlib.import_module(f"{package}.engine.native.machine")
        host = machine.host()
        narrow = dataclasses.replace(host, features=host.features.replace("+avx512", "-avx512"))
        machine.host = lambda narrow=narrow: narrow
