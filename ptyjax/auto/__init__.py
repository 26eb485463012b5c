"""The default solver's policy, with a file for each step. It knows no instrument or effect by name.

Read it from `on_host.py`: `starts`, `signs`, `selection`, `outliers` and `finish` follow one another. They take their
passes through `training.py`, and make and change their models through `objectives.py`. `recipe.py` serves `jax.jit`.
"""
