"""Methods for nonlinear constraints. Their states also have `multipliers`."""
