"""Resolution by Fourier ring correlation of two halves of the data, in NumPy."""

import dataclasses
import functools
import math

import numpy as np
from jaxtyping import ArrayLike, Bool, Complex, Float, Int

from ..auto.auto import Auto
from ..auto.reconstruct import reconstruct
from ..data.stack import Stack, as_stack
from ..errors import InputError
from ..instruments.instrument import Instrument
from ..model.effect import rows_of
from ..model.scan import Scan, with_positions
from ..progress import Listener
from ..result.narrowing import narrowed
from ..result.rebuilding import geometry_in
from ..result.result import Result, slices_of
from ..solvers.problem import instrument_of

# The lit region fades out over this share of its side, so that its edge does not correlate with itself.
_TAPER = 0.06


@dataclasses.dataclass(frozen=True)
class Resolution:
    """A Fourier ring correlation. The resolution is half the period at which it falls below the half-bit threshold."""

    pixels: float
    """It is 1 if the correlation holds up to the highest frequency, and infinite if there is no resolution."""
    metres: float | None
    """None if the pixel size is not known."""
    frequencies: Float[np.ndarray, " rings"]
    """In cycles a pixel."""
    correlation: Float[np.ndarray, " rings"]
    threshold: Float[np.ndarray, " rings"]

    @staticmethod
    def between(first: np.ndarray, second: np.ndarray, where: np.ndarray, pixel_size: float | None) -> "Resolution":
        """From two independent images or volumes, of which the pixels `where` count."""
        frequencies, correlation, threshold = ring_correlation(first, second, lit=where)
        pixels = half_period(frequencies, correlation - threshold)
        metres = None if pixel_size is None else pixels * pixel_size
        return Resolution(pixels, metres, frequencies, correlation, threshold)

    @property
    def is_limited_by_pixel(self) -> bool:
        """Whether the correlation never falls below the threshold, so that the data may hold finer detail."""
        return self.pixels <= 1


def resolution(
    y: Float[ArrayLike, "frames *detector"] | Stack, result: Result, scan: Scan, *, progress: Listener | None = None
) -> Resolution:
    """Reconstruct two random halves of the frames afresh, and correlate them.

    The halves share the result's probe and positions, and nothing of its object. Each has half the overlap, so on a
    sparse scan the figure is cautious.
    """
    if result.illumination is not None:
        raise InputError("the resolution of an LED array's result cannot be measured")
    frames = as_stack(y)
    result = narrowed(result)
    if len(result.positions) < 4 or len(frames) != len(result.positions):
        raise InputError(f"'intensities' must hold the result's {len(result.positions)} frames, and at least 4")
    positions = np.asarray(result.positions, float)
    shape = result.object.shape
    lit = np.ones(shape, bool) if result.lit is None else np.asarray(result.lit)
    halves = []
    for half in np.array_split(np.random.default_rng(0).permutation(len(positions)), 2):
        chosen = np.sort(half)
        part = with_positions(scan, positions[chosen])
        solver = _like(result, scan, chosen)
        x = np.asarray(reconstruct(frames.pick(chosen), result.probe, solver, scan=part, progress=progress).object)
        padded = np.pad(x, [(0, whole - own) for whole, own in zip(shape, x.shape, strict=True)])
        halves.append(np.roll(padded, part.origin, range(x.ndim)))
    pixel = None if result.pixel_size is None else float(np.max(np.asarray(result.pixel_size)))
    return Resolution.between(halves[0], halves[1], lit, pixel)


def _like(result: Result, scan: Scan, chosen: Int[np.ndarray, " frames"]) -> Auto:
    """A solver for some of the frames, with the result's slices, and what is known of the instrument."""
    count = len(slices_of(result))
    instrument = instrument_of(scan)
    known = instrument.known_effects(1.0) if isinstance(instrument, Instrument) else ()
    return Auto(
        fixed_probe=True,
        background=result.background is not None,
        frame_scale=result.frame_scale is not None,
        slices=count,
        thickness=None if result.slice_spacing is None else count * result.slice_spacing,
        effects=[*(rows_of(effect, chosen) for effect in known if effect.per_frame), *geometry_in(result.effects)],
    )


def half_period(frequencies: Float[np.ndarray, " rings"], margin: Float[np.ndarray, " rings"]) -> float:
    """Half the period, in pixels, at which the correlation's margin over the threshold is lost, or infinity if none.

    The lowest rings hold few values and may fail in a good image, so the rings that pass need not begin with the first.
    They must outnumber those that fail before them, which a stray peak does not.
    """
    passes = np.convolve(np.pad(margin, 1, "edge"), np.ones(3), "valid") >= 0  # One ring may dip by chance.
    first = int(np.argmax(passes))
    run = int(np.argmin(np.append(passes[first:], False)))
    if run <= first:
        return math.inf
    return float(0.5 / np.append(frequencies, 0.5)[first + run])


def ring_correlation(
    *halves: Complex[np.ndarray, "*shape"], lit: Bool[np.ndarray, "*shape"]
) -> tuple[Float[np.ndarray, " rings"], Float[np.ndarray, " rings"], Float[np.ndarray, " rings"]]:
    """The rings' frequencies, the correlation in each, and van Heel and Schatz's half-bit threshold."""
    from scipy import ndimage

    side = lit.sum() ** (1 / lit.ndim)
    depth = ndimage.distance_transform_edt(np.pad(lit, 1))[(slice(1, -1),) * lit.ndim]
    taper = np.sin(np.pi / 2 * np.minimum(depth / (_TAPER * side + 1), 1)) ** 2
    first, second = (np.fft.fftn(taper * (x - np.average(x, weights=taper))) for x in halves)
    rings = max(4, int(side / 4))
    radius = functools.reduce(np.hypot, np.meshgrid(*map(np.fft.fftfreq, lit.shape), indexing="ij"), 0.0)
    ring = np.minimum(2 * rings * radius, rings).astype(int).ravel()

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(ring, values.ravel(), rings + 1)[:rings]

    cross = first * second.conj()
    norms = np.sqrt(total(abs(first) ** 2) * total(abs(second) ** 2))
    correlation = np.hypot(total(cross.real), total(cross.imag)) / np.maximum(norms, 1e-300)
    root = np.sqrt(np.maximum(total(np.ones(lit.shape)) * lit.mean(), 1))
    return (np.arange(rings) + 0.5) / (2 * rings), correlation, (0.2071 + 1.9102 / root) / (1.2071 + 0.9102 / root)
