"""Frames for a fit: minibatches, streaming, devices and processes. Nothing here optimises."""
