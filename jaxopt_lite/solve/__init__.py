"""The solvers: each checks its call, builds a problem and runs it."""
