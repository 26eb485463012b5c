"""4D-STEM: what a cube of frames says about the microscope, and the pictures that need no fit."""
