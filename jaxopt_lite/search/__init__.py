"""Global search from many starts."""
