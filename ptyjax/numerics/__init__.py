"""Numerical tools that know nothing of ptychography."""
