"""An experiment that its instrument turns into several scans, such as the tiles of a camera's field."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ..instruments.instrument import Tile, TiledInstrument
from ..numerics.arrays import in_precision, on_device
from ..progress import Glance, Listener, Progress
from ..result.result import Result, is_finite
from ..solvers.problem import Problem, pose

# Of these figures, the whole has the tiles' mean.
_MEANS = ("residual", "misfit", "noise_ratio", "held_out", "unexplained")


def fit_tiles(
    problem: Problem,
    instrument: TiledInstrument,
    fit: Callable[[Problem, Listener | None], Result],
    start: Result | None,
    listener: Listener | None,
) -> Result:
    """Fit one tile after another. A flag that any of them raises is the whole's, and one that diverges ends all."""
    tiles = instrument.tiles(problem.stack or problem.frames, problem.scan, start)
    tally = _Tally(listener, problem.frames.dtype, next(tiles))
    while True:
        result = fit(pose(tally.tile.frames, None, tally.tile.scan), tally.listen)
        tally.add(result)
        if not is_finite(result):
            return result
        try:
            tally.tile = tiles.send(result)
        except StopIteration:
            return dataclasses.replace(tally.whole(result), **tally.means())


@dataclasses.dataclass
class _Tally:
    """What the finished tiles add to the one that is being fitted."""

    listener: Listener | None
    real: np.dtype
    tile: Tile
    status: int = 0
    earlier_passes: int = 0
    passes: int = 0
    figures: list[dict[str, np.ndarray]] = dataclasses.field(default_factory=list)

    def add(self, result: Result) -> None:
        self.status |= int(result.status)
        self.earlier_passes = self.passes
        self.figures.append(
            {name: np.asarray(value) for name in _MEANS if (value := getattr(result, name)) is not None}
        )

    def means(self) -> dict:
        return on_device(
            {name: np.mean([own[name] for own in self.figures], dtype=self.real) for name in self.figures[0]}
        )

    def whole(self, own: Result) -> Result:
        status = on_device(np.int32(int(own.status) | self.status))
        own = dataclasses.replace(own, status=status, residual_by_pixel=None, frame_scale=None)
        return dataclasses.replace(own, **on_device(in_precision(self.tile.whole(own), self.real)))

    def listen(self, now: Progress) -> None:
        self.passes = self.earlier_passes + now.passes

        def glance() -> Glance | None:
            if (seen := now._glance()) is None:
                return None
            x = self.tile.specimen(seen)
            return Glance(x, np.ones(x.shape, bool), seen.positions[:1])

        def snapshot() -> Result:
            own = now.snapshot()
            return self.whole(own) if is_finite(own) else own

        if self.listener:
            remark = f"of tile {len(self.figures) + 1}, which images join from the centre outwards"
            self.listener(Progress(now.stage, self.passes, now.residual, snapshot, glance, remark))
