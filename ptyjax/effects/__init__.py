"""The effects and priors that are built in, one to a file. `model/effect.py` says what each may do."""
