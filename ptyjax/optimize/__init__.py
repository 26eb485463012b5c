"""Lowering the misfit of any pytree. Nothing here knows an effect, an instrument or a policy.

An `Objective` says what the unknowns are, and gives a `Preconditioner` for them. `leaves/` has those whose unknowns are
a model's own arrays, and `tree/` those for any pytree from which a model is built. `minibatches.py` and `full_batch.py`
take the steps for either, `derivative.py` differentiates the minimum, and `fit.py` puts them together for users.
"""
