"""The parts of a `Fit`: its estimates, and what is computed from them on request."""
