"""The solvers. Each is an immutable module that composes stages, and `reconstruct` runs one."""
