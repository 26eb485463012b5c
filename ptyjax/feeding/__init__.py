"""Feeding frames to a fit: minibatches, streaming, devices and processes. Nothing here optimises."""
