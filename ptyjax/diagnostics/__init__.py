"""What the frames, and a model's residual, say: the noise, outliers, cross-validation, and the status."""
