"""What the frames, and a fit's residual, say: the noise, frames that are bad, and the status."""
