"""Which frames go with which positions."""

import math

import numpy as np
import scipy
from jaxtyping import Float, Int

from ...errors import InputError, some_of
from ..formats.description import Description
from ..options import Options

# A position is an outlier if no other is within this many times the distance that most have to their nearest.
_APART = 20.0
_MOST_OUTLIERS = 0.05


def pair_up(found: Description, options: Options, scan_shape: tuple[int, ...]) -> Int[np.ndarray, " frames"]:
    """The rising numbers of the frames to read. The description is left with a position for each."""
    count = math.prod(scan_shape)
    listed = found.positions is not None
    chosen = np.sort(np.arange(count)[options.frames or slice(None)])
    if not len(chosen):
        raise InputError(f"--frames picks none of the {count} frames")
    stored = tuple(n for n in scan_shape if n > 1)
    if found.positions is not None and found.gaps:
        inner = sum(gap < len(found.positions) for gap in found.gaps)
        if inner <= (lacking := count - len(found.positions)) <= len(found.gaps):
            found.positions = np.insert(found.positions, list(found.gaps[:lacking]), np.nan, axis=0)
    if listed and (options.rotation is not None or options.raster is not None):
        raise InputError("--rotation and --raster describe a raster: give its --step too, in place of the positions")
    raster, region = (stored, options.region) if listed else _raster(found, options, stored)
    assert found.positions is not None
    entries = _raster_cells(found, chosen, count, None if listed else raster, options.frames is not None)
    if region is not None:
        if len(raster) != 2 or math.prod(raster) != len(found.positions):
            raise InputError("--region needs a raster: frames with two axes of the scan, or --step and --raster")
        inside = np.isin(entries, np.arange(math.prod(raster)).reshape(raster)[*region])
        if not inside.any():
            raise InputError(f"--region picks nothing of the raster of {raster[0]} x {raster[1]}")
        chosen = chosen[inside]
        entries = entries[inside]
    missing = ~np.isfinite(found.positions[entries]).all(axis=1)
    # A few among a file's own positions are put between their neighbours, as any outlier is.
    if missing.any() and (found.gaps is not None or missing.mean() > _MOST_OUTLIERS):
        if missing.mean() > 0.5:
            raise InputError("most of the 'positions' are empty, NaN or infinite")
        found.notes.append(f"the file's frame(s) {some_of(chosen[missing])} have no position, and were left out")
        chosen = chosen[~missing]
        entries = entries[~missing]
    found.positions = found.positions[entries]
    found.cells = None if found.cells is None else found.cells[entries]
    return chosen


def _raster_cells(
    found: Description, chosen: Int[np.ndarray, " n"], count: int, raster: tuple[int, ...] | None, picked: bool
) -> Int[np.ndarray, " n"]:
    """The number of each chosen frame's position."""
    assert found.positions is not None
    listed = len(found.positions)
    if listed != count and len(chosen) == listed:
        return np.arange(listed)
    if raster and listed / 2 <= count < listed:
        found.notes.append(f"the raster has {listed} positions, and the file ends early, after {count} frames")
    elif listed != count and not (picked and chosen[-1] < listed):
        theirs = f"the raster of {raster[0]} x {raster[1]}" if raster else "'positions'"
        advice = f"--frames START:STOP, such as 0:{min(count, listed)}, picks those that belong together"
        if raster and count % raster[0] == 0 and count > listed:
            flags = f"--raster {raster[0]} {count // raster[0]} and --region : :{raster[1]}"
            advice += f"; if lines end with flyback, give {flags}"
        raise InputError(f"'{found.frames}' has {count} frames, but {theirs} has {listed}: {advice}")
    return chosen


def _raster(
    found: Description, options: Options, stored: tuple[int, ...]
) -> tuple[tuple[int, ...], tuple[slice, ...] | None]:
    """Make positions from a step and a rotation, and return the raster as it is stored, and the part that is wanted."""
    step, found.position_unit = options.step or (found.step, "m")
    if step is None:
        raise InputError("the key 'positions' is missing: give --positions FILE, or a raster's --step")
    counts = tuple(options.raster or found.raster or stored)
    region = options.region
    if len(counts) != 2 or math.prod(counts) > 4 * math.prod(stored) + 2**16:
        raise InputError(f"--raster ROWS COLUMNS must say how the {math.prod(stored)} frames fill the raster")
    longer = (counts[0], counts[1] + 1)
    one_more = options.raster and (found.raster == longer or math.prod(longer) == math.prod(stored))
    if (found.flyback is not False and one_more) or (found.flyback and counts == found.raster and not options.raster):
        counts = longer if one_more else counts
        rows, columns = region or (slice(None), slice(None))
        region = (rows, np.arange(counts[1] - 1)[columns])  # type: ignore[assignment]
        found.notes.append("the last frame of each line is flyback, and was left out")
    rotation = options.rotation
    if rotation is None and found.rotation:
        rotation = found.rotation
        found.notes.append(
            f"the file's rotation was applied, as --rotation {math.degrees(rotation):.6g}deg; that flag overrides it"
        )
    cos = np.cos(rotation or 0)
    sin = np.sin(rotation or 0)
    found.step = step
    found.rotation = rotation
    found.cells = np.indices(counts).reshape(2, -1).T
    found.positions = np.multiply(step, found.cells) @ np.array([[cos, sin], [-sin, cos]])
    return counts, region


def without_outliers(positions: Float[np.ndarray, "frames axes"], notes: list[str]) -> Float[np.ndarray, "frames axes"]:
    """Put a few positions that are not finite, or far from all others, between those before and after them."""
    good = (np.abs(positions) < 1e150).all(axis=1)
    if good.sum() * _MOST_OUTLIERS >= 1:
        low, high = np.quantile(positions[good], [_MOST_OUTLIERS, 1 - _MOST_OUTLIERS], axis=0)
        outside = good & (np.abs(positions - (low + high) / 2) > 1.5 * np.max(high - low)).any(axis=1)
        if outside.any() and np.max(high - low) > 0:
            inner = np.unique(positions[good & ~outside], axis=0)
            tree = scipy.spatial.KDTree(inner)
            apart = _APART * np.median(tree.query(inner[:: 1 + len(inner) // 1000], 2)[0][:, 1])
            good[outside] = tree.query(positions[outside])[0] < apart
    if good.all():
        return positions
    if np.mean(~good) > _MOST_OUTLIERS:
        return positions
    numbers = np.arange(len(good))
    notes.append(
        f"the position of frame(s) {some_of(numbers[~good])} is far from the scan, and was put between its neighbours"
    )
    return np.stack([np.interp(numbers, numbers[good], along[good]) for along in positions.T], axis=1)
