"""The camera's field in overlapping tiles, and the way from a tile's spectrum to the specimen and back."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ...numerics.elementary import abs2, cis, divide, fast_length, filtered, frequency_grid

# In the camera's pixels: the largest field that is fitted whole, a tile's side, and the least overlap of two.
_WHOLE = 144
_SIDE = 112
_OVERLAP = 20
# The specimen goes on beyond the images, and is fitted this far.
_MARGIN = 16
# The spectrum's power is pooled over this many of its pixels.
_POOLED = 2.5


class Part(NamedTuple):
    """Of the camera's field."""

    corner: tuple[int, ...]
    shape: tuple[int, ...]

    @property
    def window(self) -> tuple[int, ...]:
        """With the margin."""
        return tuple(fast_length(side + 2 * _MARGIN) for side in self.shape)

    @property
    def margins(self) -> list[tuple[int, int]]:
        return [((n - side) // 2, n - side - (n - side) // 2) for side, n in zip(self.shape, self.window, strict=True)]

    def pixels(self, upsampling: int = 1) -> tuple[slice, ...]:
        return tuple(
            slice(upsampling * at, upsampling * (at + n)) for at, n in zip(self.corner, self.shape, strict=True)
        )

    def centre(self, field: tuple[int, ...]) -> Float[np.ndarray, " 2"]:
        """From that of the field."""
        return np.add(self.corner, np.subtract(self.shape, field) / 2)


def parts_of(field: tuple[int, ...]) -> list[Part]:
    """Row by row, and back and forth, so that each is beside the one before."""
    sides = [side if side <= _WHOLE else _SIDE for side in field]
    counts = [math.ceil((n - side) / (_SIDE - _OVERLAP)) + 1 for n, side in zip(field, sides, strict=True)]
    rows, columns = (
        np.linspace(0, n - side, count).round().astype(int).tolist()
        for n, side, count in zip(field, sides, counts, strict=True)
    )
    return [Part((row, column), tuple(sides)) for n, row in enumerate(rows) for column in columns[:: (-1) ** n]]


def _waves(part: Part, upsampling: int, zero: Any, shape: tuple[int, ...], margin: bool) -> list[Any]:
    """For each axis, from a spectrum whose zero frequency is at this index to the finer pixels of the specimen."""
    found = []
    for side, n, (before, _), centre, count in zip(part.shape, part.window, part.margins, zero, shape, strict=True):
        coordinates = (
            (np.arange(upsampling * (n if margin else side)) + 0.5) / upsampling - 0.5 + before * (not margin) - n // 2
        )
        frequencies = np.arange(count) - centre
        found.append(
            cis(2 * np.pi * coordinates[:, None] * frequencies / n) * (abs(frequencies) < upsampling * n / 2) / n**0.5
        )
    return found


def to_specimen(
    spectrum: Complex[Any, "rows columns"], zero: Any, part: Part, upsampling: int
) -> Complex[Any, "height width"]:
    rows, columns = (waves.astype(spectrum.dtype) for waves in _waves(part, upsampling, zero, spectrum.shape, False))
    return rows @ spectrum.conj() @ columns.T


def to_spectrum(
    x: Complex[np.ndarray, "height width"], zero: Any, part: Part, shape: tuple[int, ...]
) -> Complex[np.ndarray, "rows columns"]:
    """The inverse, for a specimen that goes on as its mirror image."""
    upsampling = len(x) // part.shape[0]
    rows, columns = _waves(part, upsampling, zero, shape, True)
    return rows.T @ np.pad(x, upsampling * np.array(part.margins), "symmetric").conj() @ columns / upsampling**2


def without_noise(
    spectrum: Complex[Any, "rows columns"], variance: Float[Any, "rows columns"]
) -> Complex[Any, "rows columns"]:
    """A Wiener filter, which takes the signal's power from the pixels around."""
    squared = sum(k**2 for k in frequency_grid(spectrum.shape, variance.dtype))
    ratio = np.minimum(abs2(spectrum) / variance, 1e3)
    pooled = filtered(ratio, np.exp(-2 * (np.pi * _POOLED) ** 2 * squared))  # type: ignore[arg-type]
    return spectrum * (1 - 1 / np.maximum(pooled, 1.001))


def bowl_in(x: Complex[np.ndarray, "height width"], lag: int, most: float) -> Complex[np.ndarray, "height width"]:
    """An LED's wave is a sphere, whose curvature ends up in the phase unless the optics undo it.

    It is the median of what the steps of the phase show, in radians a squared pixel, up to `most`.
    """
    coordinates = np.indices(x.shape) - (np.array(x.shape)[:, None, None] - 1) / 2
    steps = np.r_[np.angle(x[lag:] * x[:-lag].conj()).ravel(), np.angle(x[:, lag:] * x[:, :-lag].conj()).ravel()]
    levers = lag * (2 * np.r_[coordinates[0, :-lag].ravel(), coordinates[1, :, :-lag].ravel()] + lag)
    curvature = np.quantile(divide(steps, levers), 0.5, weights=abs(levers), method="inverted_cdf")
    return np.exp(1j * np.clip(curvature, -most, most) * (coordinates**2).sum(axis=0)).astype(x.dtype)


class Mosaic:
    """Tiles are matched to those before them in their overlap, and fade into each other."""

    def __init__(self, field: tuple[int, ...], upsampling: int) -> None:
        self._upsampling = upsampling
        shape = [upsampling * side for side in field]
        self._picture = np.zeros(shape, np.complex64)
        self._weight = np.zeros(shape, np.float32)

    def add(self, part: Part, x: Complex[np.ndarray, "height width"]) -> None:
        inside = part.pixels(self._upsampling)
        self._picture = self._picture.astype(x.dtype, copy=False)
        self._picture[inside], self._weight[inside] = self._blended(inside, x)

    def with_tile(self, part: Part, x: Complex[np.ndarray, "height width"]) -> Complex[np.ndarray, "rows columns"]:
        """The picture as it would be with one more."""
        picture = self._picture.astype(x.dtype)
        inside = part.pixels(self._upsampling)
        picture[inside] = self._blended(inside, x)[0]
        return picture

    def _blended(self, inside: tuple[slice, ...], x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        old = self._picture[inside]
        weight = self._weight[inside]
        width = _OVERLAP * self._upsampling
        edges = (np.minimum(np.arange(side), np.arange(side)[::-1]) + 0.5 for side in x.shape)
        fade = np.outer(*(np.sin(np.pi / 2 * np.minimum(d / width, 1)) ** 4 + 1e-9 for d in edges))
        return (weight * old + fade * x * _match(old, x, fade * weight)) / (weight + fade), weight + fade


def _match(old: np.ndarray, new: np.ndarray, weight: np.ndarray) -> Any:
    """The factor, with a ramp of the phase as far as the overlap is wide enough to show one."""
    if not (weight > 0).any():
        return 1.0
    weight = weight / weight.sum()
    products = old * new.conj()
    turn = np.angle(np.sum(weight * products))
    points = np.moveaxis(np.indices(new.shape), 0, -1)
    points = (points - np.average(points, (0, 1), weight)) / max(new.shape)
    moments = np.tensordot(weight[..., None] * points, points, ((0, 1), (0, 1))) + 0.005 * np.eye(2)
    ramp = np.linalg.solve(moments, np.tensordot(weight * np.angle(products * cis(-turn)), points, 2))
    return np.sum(weight * abs(old)) / np.sum(weight * abs(new)) * cis(turn + points @ ramp)
