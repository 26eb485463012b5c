"""Other readings of a file, which its frames suggest: a curve, or another pairing with the positions.

A hint costs little, and can mislead. So a reading is taken only if a short fit of the first frames gains clearly by it.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...auto.auto import Auto
from ...data.stack import Stack, as_stack, sample_of
from ...diagnostics.linearity import may_be_compressed
from ...diagnostics.pairing import Pairing, frames_to_look_at, line_length, other_pairing, step_directions
from ...errors import InputError
from ...model.model import masked
from ..dataset import Dataset
from ..formats.description import Description
from ..options import Options
from .response import USUAL_RESPONSES

# Another reading must leave less than this share of the residual.
_CLEARLY_LESS = 0.85
# A short fit has this many frames, or this many pixels a side of an LED array's images.
_FRAMES = 400
_FIELD = 96
_SHORT_FIT = Auto(modes=1, refine_positions=False, motion=False, varying_probe=False, blur=False, source=False)


class Reading(NamedTuple):
    """How a file is read."""

    options: Options
    offset: int = 0
    """As in `Pairing`."""
    note: str = ""


Read = Callable[[Reading], Dataset]


def better_response(frames: Stack, stated: Reading, part: dict[str, object], read: Read) -> Reading | None:
    """One under which the frames are counts, if they are not. The options in `part` select those of a short fit."""
    if stated.options.response is not None or len(frames.shape) != 3:
        return None
    if not may_be_compressed(frames[sample_of(frames.shape)]):
        return None
    names = {2.0: "square roots of the counts", "srgb": "made for a screen", "log": "logarithms of the counts"}
    readings = []
    for response in USUAL_RESPONSES:
        name = names.get(response, "not linear in the counts")
        note = f"the frames are {name}, and were read with --response {response}"
        readings.append(Reading(dataclasses.replace(stated.options, response=response), stated.offset, note))
    return _best(stated, readings, part, read)


def better_pairing(
    frames: Stack, chosen: np.ndarray, found: Description, stated: Reading, read: Read
) -> Reading | None:
    """One in which a raster's frames are in step with its positions, if they are not."""
    assert found.positions is not None
    directions = step_directions(found.positions) if np.ptp(chosen) < len(chosen) else None
    if directions is None or len(frames.shape) != 3 or found.periodic:
        return None
    line = line_length(directions)
    count = frames_to_look_at(directions)
    is_from_step = found.cells is not None and chosen[0] == 0
    widths = [n for n in range(4, count // 2) if n != line and (len(chosen) % n == 0 or line / 2 <= n <= 2 * line)]
    pairing = other_pairing(frames[:count], directions, tuple(widths) if is_from_step else ())
    if pairing is None:
        return None
    return _best(stated, [_paired(stated.options, pairing, chosen)], first_frames(chosen, count), read)


def _paired(options: Options, pairing: Pairing, chosen: np.ndarray) -> Reading:
    if pairing.width:
        raster = (-(-len(chosen) // pairing.width), pairing.width)
        note = f"{pairing}, so they were read with --raster {raster[0]} {raster[1]}"
        return Reading(dataclasses.replace(options, raster=raster), 0, note)
    fate = "the raster was continued at its end" if pairing.offset > 0 else "the first of them were left out"
    return Reading(options, pairing.offset, f"{pairing}. Each was given its own, and {fate}")


def first_frames(chosen: np.ndarray, count: int = _FRAMES) -> dict[str, object]:
    """The option that reads no more than so many of these."""
    step = int(np.gcd.reduce(np.diff(chosen))) or 1
    return {"frames": slice(int(chosen[0]), int(chosen[:count][-1]) + 1, step)}


def middle_of_field(shape: tuple[int, ...]) -> dict[str, object]:
    """The option that reads a small part of an LED array's images."""
    return {"crop": min(_FIELD, *shape)}


def in_step(found: Description, chosen: np.ndarray, offset: int) -> np.ndarray:
    """Give frame n the position n + offset, and return the frames that then have one."""
    assert found.positions is not None
    directions = step_directions(found.positions)
    period = 1 if directions is None else 2 * line_length(directions)

    def shifted(values: np.ndarray) -> np.ndarray:
        if offset < 0:
            return values[:offset]
        advance = np.median(values[period:] - values[:-period], axis=0).astype(values.dtype)
        return np.concatenate([values[offset:], values[-period:][:offset] + advance])

    found.positions = shifted(found.positions)
    found.cells = None if found.cells is None else shifted(found.cells)
    return chosen[max(-offset, 0) :]


def _best(stated: Reading, others: Sequence[Reading], part: dict[str, object], read: Read) -> Reading | None:
    """The others are alike, so if the first gains nothing, the rest are not tried."""

    def short_fit(reading: Reading) -> tuple[np.ndarray, np.ndarray] | None:
        try:
            return _fitted_and_seen(read(reading._replace(options=dataclasses.replace(reading.options, **part))))  # type: ignore[arg-type]
        except InputError:
            return None

    own = short_fit(stated)
    least = np.inf if own is None else _residual(*own, own[1])
    enough = _CLEARLY_LESS * least
    best = None
    for reading in others:
        other = short_fit(reading)
        residual = np.inf if other is None else _residual(*other, (own or other)[1])
        if residual < least:
            least = residual
            best = reading
        elif best is None:
            break
    return best if least < enough else None


def _fitted_and_seen(data: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The model's value and the count of each pixel that was measured."""
    result = data.reconstruct(_SHORT_FIT if data._instrument else None)
    numbers = sample_of(data.intensities.shape)
    model = result.model
    seen = as_stack(data.intensities)[numbers]
    seen = np.asarray(seen if model.mask is None else masked(seen, model))
    is_measured = seen < (np.inf if data.scan.saturation is None else float(data.scan.saturation))
    return np.asarray(model.frames(numbers))[is_measured], seen[is_measured]


def _residual(fitted: np.ndarray, seen: np.ndarray, stated: np.ndarray) -> float:
    """In the values of the stated reading, which have the same order as these. So no curve has an advantage."""
    ranks = np.linspace(0, 1, 1001)
    own, common = np.quantile(seen, ranks), np.quantile(stated, ranks)
    expected, counts = (np.interp(values, own, common) for values in (fitted, seen))
    return float(np.linalg.norm(expected - counts) / np.linalg.norm(counts))
