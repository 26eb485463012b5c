"""A scanning transmission electron microscope: what a 4D-STEM cube says of it, and what it tells the solvers."""
