"""The native back end: a jaxpr becomes one SIMD kernel, with one problem in each vector lane.

jaxpr -> `lowering` (arrays as `tensor`s of `graph` nodes) -> `emitter` and `kernel` (LLVM text)
-> `machine` (machine code) -> `runner` (calls it on a chunk of problems).
"""
