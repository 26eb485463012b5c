"""Fourier ptychography: an array of LEDs under a microscope. The spectrum is the object, and the pupil the probe."""
