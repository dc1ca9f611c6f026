"""The user's function as one that the engine can run, and the check that it is the same."""
