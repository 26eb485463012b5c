"""Small scans of three instruments, and faults of a random strength to spoil them with.

A fault takes a case and a generator, and returns the case. `frames` and `positions` are what the user has. The frames
were really taken at `true_positions`.
"""

import numpy as np
from scipy import ndimage

from benchmarks.cases import cache, fourier_cases, mishap_cases, report_cases

INSTRUMENT_CASES = ("zone-plate", "mirrors", "small-focus", "beamstop", "fly-scan", "bench")


def x_rays(rng):
    """A small raster, with jitter or without."""
    case = mishap_cases.scan(rng, grid=tuple(rng.integers(11, 16, 2)), jitter=rng.choice([0, 2]))
    return _small(case) | dict(kind="scan", wavelength=mishap_cases.WAVELENGTH)


def beamline(rng):
    """One of the larger scans, which have faults of their own."""
    case = cache.instrument_case(rng.choice(INSTRUMENT_CASES), int(rng.integers(5)))
    return case | dict(kind="scan", frames=case["intensities"].astype(float))


def electrons(rng):
    grid = tuple(rng.integers(12, 17, 2).tolist())
    case = report_cases.atoms(rng, grid)
    return _small(case | dict(intensities=case["intensities"].reshape(-1, 32, 32))) | dict(kind="cube", grid=grid)


def leds(rng):
    case = fourier_cases.aligned_case(rng)
    return case | dict(kind="leds", frames=case["images"] - float(case["dark"]))


def _small(case):
    truth = dict(truth=np.angle(case["truth"])[None], true_positions=case["positions"] + 16.0, true_pixel=1)
    return truth | dict(frames=case["intensities"].astype(float), positions=case["positions"].astype(float))


def between(rng, low, high):
    """Evenly on a logarithmic scale."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _reordered(case, order):
    """Entry n holds the frame that belongs in entry order[n]."""
    moved = {key: case[key][order] for key in ("frames", "true_positions") if key in case}
    return case | moved | dict(nominal_positions=case.get("true_positions"))


def none(case, rng):
    return case


# The status was built with these in view.


def dim(case, rng):
    share = min(between(rng, 8, 3e4) / np.median(case["frames"].sum(axis=(1, 2))), 1) * (
        100 if case["kind"] == "leds" else 1
    )
    return case | dict(frames=rng.poisson(share * case["frames"].clip(0)).astype(float))


def miscounted(case, rng):
    """The frames and the positions are out of step."""
    return _reordered(case, np.roll(np.arange(len(case["frames"])), rng.integers(1, 4)))


def misplaced(case, rng):
    """The frames were taken some way from their positions."""
    order = np.argsort(np.arange(len(case["frames"])) + rng.normal(0, between(rng, 0.3, 4), len(case["frames"])))
    return _reordered(case, order)


def curved(case, rng):
    return case | dict(frames=case["frames"].clip(0) ** rng.uniform(0.35, 1.4))


def saturated(case, rng):
    return case | dict(frames=np.minimum(case["frames"], np.round(between(rng, 0.02, 0.6) * case["frames"].max())))


def uneven(case, rng):
    """Each pixel has an efficiency of its own."""
    return case | dict(frames=case["frames"] * np.exp(rng.normal(0, between(rng, 0.03, 0.6), case["frames"].shape[1:])))


def blurred(case, rng):
    return case | dict(frames=ndimage.gaussian_filter(case["frames"], (0, *[between(rng, 0.4, 2.5)] * 2)))


def shaken(case, rng):
    """The detector moves from frame to frame."""
    moves = rng.normal(0, between(rng, 0.1, 2), (len(case["frames"]), 2))
    return case | dict(
        frames=np.array(
            [ndimage.shift(*pair, order=1, mode="nearest") for pair in zip(case["frames"], moves, strict=True)]
        )
    )


def snaking(case, rng):
    """Every other line was taken backwards."""
    count = len(case["frames"])
    line = case["grid"][1] if "grid" in case else round(count**0.5)
    order = np.arange(count)
    for first in range(line, count - line + 1, 2 * line):
        order[first : first + line] = order[first : first + line][::-1]
    return _reordered(case, order)


def afterglow(case, rng):
    """Each frame keeps a share of the one before."""
    share = between(rng, 0.05, 0.8)
    return case | dict(frames=case["frames"] + share * np.roll(case["frames"], 1, axis=0))


def dead_time(case, rng):
    """A counter misses photons at a high rate."""
    frames = case["frames"].clip(0)
    return case | dict(frames=np.round(frames / (1 + between(rng, 0.2, 10) * frames / frames.max())))


def overflowing(case, rng):
    """A counter begins again at zero."""
    return case | dict(frames=case["frames"] % np.ceil(between(rng, 0.15, 0.9) * case["frames"].max()))


def dropped(case, rng):
    """One frame in the middle was not recorded, and all later ones have moved up."""
    count = len(case["frames"])
    return _reordered(case, np.r_[np.delete(np.arange(count), rng.integers(count // 4, 3 * count // 4)), count - 1])


def askew(case, rng):
    """The detector is turned by an angle that nothing states."""
    angle = between(rng, 1, 45)
    return case | dict(frames=ndimage.rotate(case["frames"], angle, (1, 2), reshape=False, order=1).round())


def half_gain(case, rng):
    """One part of the detector has another gain."""
    gain = np.ones(case["frames"].shape[1:])
    gain[:, : rng.integers(len(gain) // 3, 2 * len(gain) // 3)] = between(rng, 0.2, 0.95)
    return case | dict(frames=case["frames"] * gain)


def torn(case, rng):
    """One half of the detector is displaced against the other."""
    frames = case["frames"].copy()
    middle = frames.shape[1] // 2
    frames[:, middle:] = np.roll(frames[:, middle:], rng.integers(1, 5), axis=2)
    return case | dict(frames=frames)


def interrupted(case, rng):
    """The later frames are those of other positions, as after the specimen has slipped."""
    count = len(case["frames"])
    first = rng.integers(count // 2, 9 * count // 10)
    return _reordered(case, np.r_[:first, np.roll(np.arange(first, count), rng.integers(2, 9))])


def ghosts(case, rng):
    """A reflection adds each frame's mirror image."""
    return case | dict(frames=case["frames"] + between(rng, 0.02, 1) * case["frames"][:, ::-1])


def thresholded(case, rng):
    """Faint counts were set to zero."""
    level = between(rng, 0.002, 0.3) * np.quantile(case["frames"], 0.99)
    return case | dict(frames=np.where(case["frames"] > level, case["frames"], 0))


def flickering(case, rng):
    """Each frame has an offset of its own."""
    offsets = between(rng, 0.02, 3) * case["frames"].mean() * rng.random((len(case["frames"]), 1, 1))
    return case | dict(frames=case["frames"] + rng.poisson(offsets, case["frames"].shape))


SEEN = (dim, miscounted, misplaced, curved, saturated, uneven, blurred, shaken, snaking, afterglow)
SEEN += (dead_time, overflowing, dropped, askew, half_gain, torn, interrupted, ghosts, thresholded, flickering)


# These were written once its rules were fixed, and serve to measure it.


def late_gain(case, rng):
    """From some time on, the camera reads with another gain and offset."""
    frames = case["frames"].copy()
    first = rng.integers(len(frames) // 3, 5 * len(frames) // 6)
    frames[first:] = between(rng, 0.3, 3) * frames[first:] + between(rng, 0.01, 1) * frames.mean()
    return case | dict(frames=frames)


def smeared(case, rng):
    """Light goes on falling while the camera is read out, which draws each column into a streak."""
    return case | dict(frames=case["frames"] + between(rng, 0.02, 2) * case["frames"].mean(axis=1, keepdims=True))


def coarse(case, rng):
    """The frames were saved with too few levels."""
    level = case["frames"].max() / between(rng, 3, 300)
    return case | dict(frames=np.round(case["frames"] / level))


def stale(case, rng):
    """Now and then the camera gives its last frame again."""
    numbers = np.arange(len(case["frames"]))
    order = np.maximum.accumulate(np.where(rng.random(len(numbers)) < between(rng, 0.02, 0.7), 0, numbers))
    return case | dict(frames=case["frames"][order])


def line_twice(case, rng):
    """A stretch of the scan was taken twice, and the end is missing."""
    count = len(case["frames"])
    first, length = rng.integers(count // 3, 2 * count // 3), rng.integers(2, count // 6)
    return _reordered(case, np.r_[:first, first - length : count - length])


def over_subtracted(case, rng):
    """Too much was taken for the dark, and the rest was clipped at zero."""
    level = between(rng, 0.002, 0.5) * np.quantile(case["frames"], 0.99)
    return case | dict(frames=(case["frames"] - level).clip(0))


def swapped_chips(case, rng):
    """Two strips of the detector were put together in the wrong order."""
    frames = case["frames"].copy()
    side = frames.shape[2]
    width = max(round(between(rng, 0.03, 0.25) * side), 1)
    strips = slice(side // 2 - width, side // 2 + width)
    frames[:, :, strips] = np.roll(frames[:, :, strips], width, axis=2)
    return case | dict(frames=frames)


def double_exposed(case, rng):
    """Each frame also holds light from a position far away, as from a second beam."""
    other = np.roll(case["frames"], len(case["frames"]) // 3, axis=0)
    return case | dict(frames=case["frames"] + between(rng, 0.02, 1.5) * other)


def noisy_camera(case, rng):
    """Each row of each frame has an offset of its own."""
    size = between(rng, 0.02, 5) * case["frames"].mean()
    return case | dict(frames=case["frames"] + size * rng.normal(size=(*case["frames"].shape[:2], 1)))


def shuffled(case, rng):
    """The files were sorted by name, so that 10 comes before 2. That may hold for a part of them only."""
    count = len(case["frames"])
    part = round(count * min(between(rng, 0.1, 2), 1))
    return _reordered(case, np.r_[sorted(range(part), key=str), part:count])


UNSEEN = (
    *(late_gain, smeared, coarse, stale, line_twice),
    *(over_subtracted, swapped_chips, double_exposed, noisy_camera, shuffled),
)
