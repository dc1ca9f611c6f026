"""SciPy's global solvers, with its signatures, its meanings and its `OptimizeResult`."""
