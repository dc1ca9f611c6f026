"""The CUDA back end: the graph of the native one at one lane, with a thread for each problem.

`thread` (LLVM text) -> `ptx` (for the driver) and `twin` (the same for this processor) ->
`launch` (by XLA, on arrays that lie on the card). `backend` takes those steps in turn.
"""
