"""What the instrument does: windows, scan geometry, the forward measurement and noise."""
