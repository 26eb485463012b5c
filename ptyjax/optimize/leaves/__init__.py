"""Fitting a model's own arrays: the object, the probe and its effects. Their curvature has a known form."""
