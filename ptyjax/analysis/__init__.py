"""What a scientist does with results: unwrap the phase, measure its resolution and its uncertainty, and compare."""
