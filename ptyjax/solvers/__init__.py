"""What all solvers share, and the paper's: each is an immutable module, and `reconstruct` runs one."""
