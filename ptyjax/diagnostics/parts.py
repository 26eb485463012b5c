"""Whether dark gaps part the image of a fit on the frames, so that the phases of its parts are unrelated."""

import numpy as np
from jaxtyping import Bool, Complex, Float

from ..numerics.arrays import Scalar, Values, is_eager, namespace
from ..numerics.elementary import abs2, divide
from ..stages.band import half_lags
from ..stages.connectivity import PART, falls_apart

# Pixels are pooled in cells, of which about this many span the window.
_CELLS = 8
# A cell with this share of a typical one's light is surely linked to its like.
_BRIGHT = 0.2


def is_in_parts(
    x: Complex[Values, "*shape"],
    probe: Complex[Values, "modes *window"],
    dose: Float[Values, "*shape"],
    information: Scalar,
    periodic: bool,
) -> Bool[Values, ""]:
    """`information` is that of all frames about one lit pixel."""
    xp = namespace(x, probe, dose)
    window = probe.shape[1:]
    cell = [max(side // _CELLS, 1) for side in window]
    light = _pooled(abs2(x) * dose, cell)
    light = light * divide(light.sum(), abs2(light).sum())
    if is_eager(light) and _is_one_piece(np.asarray(light)):
        return np.zeros((), bool)

    # The strength of a lag is the share of the beam that overlaps itself there.
    doubled = [2 * side for side in window]
    axes = tuple(range(len(window)))
    overlaps = xp.fft.irfftn(abs2(xp.fft.rfftn(abs2(probe).sum(axis=0), doubled, axes)), doubled, axes)
    reach = tuple(-(-side // size) for side, size in zip(window, cell, strict=True))
    strengths = overlaps[*(half_lags(reach) * cell).T].astype(light.dtype)
    if not periodic:
        light = xp.pad(light, [(0, cells) for cells in reach])
    return falls_apart(light, strengths / strengths[0], 1 / (information + 1e-30), reach)


def _pooled(values: Float[Values, "*shape"], cell: list[int]) -> Float[Values, "*cells"]:
    padded = namespace(values).pad(values, [(0, -side % size) for side, size in zip(values.shape, cell, strict=True)])
    groups = [n for side, size in zip(padded.shape, cell, strict=True) for n in (side // size, size)]
    return padded.reshape(groups).sum(axis=tuple(range(1, len(groups), 2)))


def _is_one_piece(light: Float[np.ndarray, "*cells"]) -> bool:
    """A quick test that most images pass: their bright cells touch."""
    is_bright = light > _BRIGHT
    reached = light == light.max()
    while True:
        before = reached.sum()
        for axis in range(light.ndim):
            reached = _along_runs(reached, is_bright, axis)
        if reached.sum() == before:
            return not light[is_bright & ~reached].sum() > PART * light[is_bright].sum()


def _along_runs(reached: Bool[np.ndarray, "*cells"], is_bright: Bool[np.ndarray, "*cells"], axis: int) -> np.ndarray:
    """Every unbroken run of bright cells that has been reached. SciPy's labelling would take longer to import."""
    lines = np.moveaxis(is_bright, axis, -1)
    runs = np.cumsum(~lines | (np.arange(lines.shape[-1]) == 0)).reshape(lines.shape)
    is_hit = np.bincount(runs[np.moveaxis(reached, axis, -1) & lines], minlength=runs.size + 1) > 0
    return reached | np.moveaxis(lines & is_hit[runs], -1, axis)
