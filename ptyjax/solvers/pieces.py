"""An experiment that its instrument turns into several scans, such as the tiles of a camera's field."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..instruments.instrument import Piece
from ..numerics.compiling import in_precision, on_device
from .fitting import fit_frames
from .plan import asks_for_effects
from .problem import Listener, Problem, pose
from .result import Progress, Result

# Of these figures, the whole has the pieces' mean.
_MEANS = ("residual", "misfit", "noise_ratio", "held_out", "unexplained")


def fit_pieces(problem: Problem, asked: Mapping[str, Any], start: Result | None, listener: Listener | None) -> Result:
    """A flag that any piece raises is the whole's."""
    if problem.has_probe or asks_for_effects({**asked, "effects": ()}):
        raise InputError("an LED array takes no probe, priors or further effects: its pupil and its faults are fitted")
    pieces = problem.instrument.pieces(problem.stack or problem.frames, problem.scan, start)
    piece, figures, status, passes = next(pieces), list[list[Any]](), 0, 0

    def whole(own: Result, piece: Piece) -> Result:
        own = dataclasses.replace(own, status=own.status | status, residual_by_pixel=None, frame_scale=None)
        return dataclasses.replace(own, **on_device(in_precision(piece.whole(own), problem.frames.dtype)))

    def listen(now: Progress) -> None:
        def glance() -> Any:
            if (seen := now._glance()) is None:
                return None
            x = piece.glance(seen[0], seen[2])
            return x, np.ones(x.shape, bool), seen[2][:1]

        if listener:
            listener(
                Progress(now.stage, passes + now.passes, now.residual, lambda: whole(now.snapshot(), piece), glance)
            )
        counted[0] = now.passes

    while True:
        counted = [0]
        own = fit_frames(pose(piece.frames, None, piece.scan), {**asked, "slices": 1}, None, listen)
        figures.append([getattr(own, name) for name in _MEANS])
        status, passes = status | int(own.status), passes + counted[0]
        try:
            piece = pieces.send(own)
        except StopIteration:
            means: Any = {
                name: sum(values) / len(values)
                for name, *values in zip(_MEANS, *figures, strict=True)
                if values[0] is not None
            }
            return dataclasses.replace(whole(own, piece), **means)
