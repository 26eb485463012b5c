"""The default solver's policy, with a file for each step. It knows no instrument or effect by name.

Read it from `on_host.py`: `starts`, `signs`, `selection`, `outliers` and `finish` follow one another. They take their
passes through `training.py`, and make and change their models through `objectives.py`. `recipe.py` serves `jax.jit`.

A *pass* visits every frame once. An *effect* is an optional part of the model, such as a background. A *clear* object
is 1 everywhere. To *settle* a fit is to cut its patches anew, and to put its effects into their standard form. The
*gauge* is what no frame shows, such as a ramp of the phase that the probe makes up for.
"""
