"""Holds every solver to AVX2 on a processor with AVX-512, to compare the two on one machine."""

import dataclasses
import importlib
import os

from . import compiled_peers


def hold_to_avx2(*, with_release: bool = True) -> None:
    """Before anything is compiled."""
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_max_isa=AVX2"
    compiled_peers.FLAGS.append("-mno-avx512f")
    release = with_release and compiled_peers.release()
    for package in ["jaxopt_lite", release.__name__] if release else ["jaxopt_lite"]:
        machine = importlib.import_module(f"{package}.engine.native.machine")
        host = machine.host()
        narrow = dataclasses.replace(host, features=host.features.replace("+avx512", "-avx512"))
        machine.host = lambda narrow=narrow: narrow
