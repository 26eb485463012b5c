"""Fitting any pytree from which models are built. Its curvature is measured by random signs alone."""
