"""Methods that use values only, and never differentiate the function."""
