"""A GPU's answers against the CPU's, and its speed beside Optimistix: `make bench-gpu`."""
