"""A likelihood and constraints in a fit: the functions, their solver and the covariance."""
