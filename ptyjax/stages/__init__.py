"""The steps of the lifted solvers, in the order of use. Each is pure, jitted and usable alone."""

from .band import Band, lift
from .completion import complete
from .first_step import invert
from .general_completion import complete_general
from .inversion import Inverse
from .magnitude import magnitudes
from .synchronization import synchronize

__all__ = ["Band", "Inverse", "complete", "complete_general", "invert", "lift", "magnitudes", "synchronize"]
