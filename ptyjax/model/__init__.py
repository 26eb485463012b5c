"""What the instrument does: windows, scans, `Model` and `misfit`, and noise."""
