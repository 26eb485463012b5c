"""What a long fit tells a listener."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float


class Stage(enum.StrEnum):
    """What a pass over the frames is for."""

    MULTI_START = "multi-start"
    RESUMING = "resuming"
    CONTINUATION = "frequency continuation"
    MINIBATCHES = "small batches"
    TRIALS = "trying effects"
    OUTLIERS = "checking frames"
    FULL_BATCH = "all frames"
    VALIDATION = "comparing halves"


class Glance(NamedTuple):
    """A cheap look at a fit in progress."""

    object: Complex[np.ndarray, "*shape"]
    lit: Bool[np.ndarray, "*shape"]
    positions: Float[np.ndarray, "frames axes"]


@dataclasses.dataclass(frozen=True)
class Progress:
    """What a long fit reports after each pass over the frames."""

    stage: str
    passes: int
    residual: float
    snapshot: Callable[[], Any]
    """Call it before returning, for the `Result` so far, or in `fit` for the parameters."""
    _glance: Callable[[], Glance | None] = lambda: None
    remark: str = ""
    """Why the residual is not that of the fit before, if it is not."""


Listener = Callable[[Progress], None]


def with_snapshots(listener: Listener | None, convert: Callable[[Any], Any], **changes: Any) -> Listener | None:
    """The listener of a fit that stands in for another. It gets converted snapshots, and any other changes."""
    if listener is None:
        return None
    return lambda now: listener(dataclasses.replace(now, snapshot=lambda: convert(now.snapshot()), **changes))
