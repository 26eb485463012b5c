"""What a scientist does with a result: unwrap its phase, and measure its resolution."""
