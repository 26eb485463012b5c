"""A folder for each kind of instrument. `instrument.py` says what one supplies; none knows how a fit is run."""
