"""Designing the experiment: the Cramér–Rao bound, and tuning ε or the window by their gradients."""
