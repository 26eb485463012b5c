"""Feeding frames to a fit: batches, streaming, threads, devices and processes. Nothing here optimises."""
