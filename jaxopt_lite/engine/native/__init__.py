"""The native back end: a jaxpr becomes one SIMD kernel, with one problem in each vector lane.

jaxpr -> `lowering` (arrays as `tensor`s of `graph` nodes) -> `emitter` and `kernel` (LLVM text)
-> `machine` (machine code) -> `image` (kept on disk) -> `runner` (calls it on some problems).
`compiler` takes those steps in turn, and `xla_target` lets XLA call the result.
"""
