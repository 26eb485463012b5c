"""The effects that are built in, one to a file, each written as a user would write one. `Model` takes these."""

from .blur import Blur
from .descan import Descan
from .efficiency import Efficiency
from .motion import Motion
from .overspill import Overspill
from .reflection import Reflection
from .source import Source
from .spectrum import Band, Lines
from .tails import Tails
from .tilt import Tilt
from .varying_probe import VaryingProbe

__all__ = [
    "Band",
    "Blur",
    "Descan",
    "Efficiency",
    "Lines",
    "Motion",
    "Overspill",
    "Reflection",
    "Source",
    "Tails",
    "Tilt",
    "VaryingProbe",
]
