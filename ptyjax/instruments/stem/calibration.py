"""Calibrating a microscope from its own frames: the disc, the descan, the optics, and the half turn."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import ArrayLike, Float, Int

from ...data.stack import Stack, as_stack
from ...errors import InputError
from ...model.optics import electron_wavelength
from ...model.pupil import LOW_ABERRATIONS
from ...units import parse_quantity
from ..signs import sign_under_electrons
from .aperture import steadied_mean, with_measured_beam
from .disc import Disc, Moments, descan_of, find_disc, moments
from .microscope import NO_TURN, Calibration
from .optics import OpticsFit, fit_optics
from .sidebands import BrightField, bright_field, single_sideband

# The fewest steps along each side of a raster that shows its optics.
_SMALLEST_RASTER = 6
# The optics must explain this many times the noise, and fix the rotation this well.
_CLEAR = 8.0
_LOOSEST_TURN = math.radians(20)
# A mirrored detector with a saddle for a focus looks much like a plain one with a defocus. These weigh against both.
_MIRRORED = 0.95
_SADDLE = 0.7
# Radii that differ by less than this share, or by less than three standard errors, are those of a circle.
_ROUND = 0.015
# What is stated is contradicted when the pixel differs by this share, or the optics explain this many times less.
_OTHER_PIXEL = 0.05
_OTHER_OPTICS = 1.3


class Stated(NamedTuple):
    """What is known beforehand. None is to be found."""

    wavelength: float
    semi_angle: float
    step: float
    pixel_size: Float[np.ndarray, " 2"] | None = None
    rotation: float | None = None
    defocus: float | None = None
    may_mirror: bool = True
    by_flag: tuple[str, ...] = ()
    """Which of the pixel, the rotation and the orientation a flag has settled. What a file states can be overruled."""
    aspect: Any = 1.0
    """The steps down and across, over `step`."""


def calibrate(
    cube: Float[ArrayLike, "rows columns height width"], voltage: Any, semi_angle: Any, step: Any
) -> Calibration:
    """Find the pixel, descan, rotation and aberrations of a 4D-STEM cube, whose frames have the beam near the middle.

    The quantities are numbers in SI units, or text such as "80kV", "25mrad" and "0.35A". `load` does this by itself for
    a file, takes what else is known, and keeps the answer as `Dataset.calibration`.
    """
    cube = np.asarray(cube)
    if cube.ndim != 4 or cube.dtype.kind not in "uif" or not cube.size:
        raise InputError(f"'cube' must be real, with two axes of the raster and two of a frame, not {cube.shape}")
    given = {"voltage": (voltage, "voltage"), "semi_angle": (semi_angle, "angle"), "step": (step, "length")}
    volts, *others = values = [parse_quantity(value, kind, f"'{name}'") for name, (value, kind) in given.items()]
    if min(values) <= 0:
        raise InputError(f"'{list(given)[np.argmin(values)]}' must be positive")
    cells = np.indices(cube.shape[:2]).reshape(2, -1).T
    frames = Stack(lambda some: cube[*cells[some].T].astype("f4"), (len(cells), *cube.shape[2:]), np.dtype("f4"))
    return calibrate_frames(frames, cells, Stated(electron_wavelength(volts), others[0], others[1]), [])


def calibrate_frames(frames: Any, cells: Int[np.ndarray, "frames 2"], stated: Stated, notes: list[str]) -> Calibration:
    """For centred frames at these cells of a raster. Contradictions are added to the notes."""
    frames = as_stack(frames)
    cells = cells - cells.min(axis=0)
    seen = moments(frames)
    sides = np.array(frames.shape[1:])
    radius_a_metre = stated.semi_angle / stated.wavelength * sides
    radii, contradictions = None if stated.pixel_size is None else stated.pixel_size * radius_a_metre, []  # type: ignore[var-annotated]
    disc, errors = _disc(seen, radii, contradictions)
    if contradictions and "pixel_size" not in stated.by_flag:
        notes.append(f"{contradictions[0]}. What they show was used; --pixel-size overrules that")
        return calibrate_frames(frames, cells, stated._replace(pixel_size=None), notes)
    descan, wander = descan_of(seen.centres, cells)
    field = bright_field(
        frames, cells, disc, descan, stated.wavelength / stated.semi_angle / stated.step / stated.aspect
    )
    earlier = len(contradictions)
    optics, mirrored = _optics(field, disc, stated, seen.totals.mean(), notes, contradictions)
    if len(contradictions) > earlier and not {"rotation", "orientation"} & set(stated.by_flag):
        notes.append(f"{contradictions[-1]}. What they show was used; --rotation overrules that")
        return calibrate_frames(frames, cells, stated._replace(rotation=None, may_mirror=True), notes)
    notes += [f"{contradiction}. The stated value was used" for contradiction in contradictions]
    order = slice(None, None, -1 if mirrored else 1)
    pixel = disc.radii / radius_a_metre
    metres = stated.wavelength / np.pi / stated.semi_angle**2
    sizes = {"rotation": optics.errors[0], "defocus": metres * optics.errors[1], "pixel_size": errors * pixel.mean()}
    sizes["astigmatism"] = metres * optics.errors[2:4].mean()
    sizes["coma"] = 1.5 * metres / stated.semi_angle * optics.errors[4:].mean()
    known = Calibration(
        wavelength=np.asarray(stated.wavelength),
        semi_angle=np.asarray(stated.semi_angle),
        step=np.asarray(stated.step),
        pixel_size=pixel[order],
        centre=(disc.centre - sides // 2)[order],
        descan=descan[:, order],
        rotation=np.asarray(math.remainder(optics.values[0], 2 * np.pi)),
        _aberrations=optics.values[1:],
        errors={name: np.asarray(size) for name, size in sizes.items() if size},
        mirrored=mirrored,
        _raster=tuple((cells.max(axis=0) + 1).tolist()),  # type: ignore[arg-type]
        _cells=cells.astype(np.float32),
        _stated=tuple(name for name in ("pixel_size", "rotation", "defocus") if getattr(stated, name) is not None),
        _by_flag=stated.by_flag,
        _contradiction=f"T{contradictions[0][1:]}. Try without that flag." if contradictions else "",
        _aspect=np.ones(2) * stated.aspect,
        _wander=wander,
        _descans=bool(descan.any()),
    )
    mean = steadied_mean(frames, (cells - cells.mean(axis=0)) @ descan) if descan.any() else seen.mean
    return with_measured_beam(known, mean.T if mirrored else mean, field.contrast())


def _disc(seen: Moments, radii: Float[np.ndarray, " 2"] | None, contradictions: list[str]) -> tuple[Disc, float]:
    """With the stated radii, if there are any, and the relative error of those that were found."""
    disc = find_disc(seen.mean)
    sides = np.array(seen.mean.shape)
    if radii is not None:
        if disc is not None and np.abs(np.log(disc.radii / radii)).max() > _OTHER_PIXEL + 3 * disc.error:
            contradictions.append(
                f"the frames contradict the stated pixel or semi-angle: the bright disc's radius is "
                f"{disc.radii.mean():.1f} pixels, not {radii.mean():.1f}"
            )
        middle = np.array(scipy.ndimage.center_of_mass(np.nan_to_num(seen.mean).clip(0)))
        return Disc(middle if disc is None else disc.centre, radii, 0.0), 0.0
    advice = "so the pixel cannot be found: give --pixel-size or --pixel-angle"
    mean = np.nan_to_num(seen.mean)
    rim = max(np.sort(line)[-3:].mean() for line in (mean[0], mean[-1], mean[:, 0], mean[:, -1]))
    if disc is None and seen.totals.sum() < 3 * mean.size:
        raise InputError(f"the frames hold too few electrons to show the bright disc, {advice}")
    if disc is None:
        is_cut = rim > 0.5 * np.quantile(mean, 0.95) > 2 * np.quantile(mean, 0.03)
    else:
        is_cut = np.any(np.abs(disc.centre - (sides - 1) / 2) + 0.95 * disc.radii > sides / 2 + 1)
    if is_cut:
        raise InputError(f"the detector's edge cuts the bright disc, {advice}")
    if disc is None:
        raise InputError(f"the mean frame shows no bright disc with a sharp rim, {advice}")
    is_round = abs(np.log(disc.radii[0] / disc.radii[1])) < max(_ROUND, 3 * disc.error)
    return disc._replace(radii=np.full(2, disc.radii.mean())) if is_round else disc, disc.error


def _optics(
    field: BrightField, disc: Disc, stated: Stated, dose: float, notes: list[str], contradictions: list[str]
) -> tuple[OpticsFit, bool]:
    """What is stated, and for the rest what explains the bright field; and whether the detector is mirrored."""
    radians = np.pi * stated.semi_angle**2 / stated.wavelength
    given = np.array([stated.rotation or 0, radians * (stated.defocus or 0), *[0] * (LOW_ABERRATIONS - 1)])
    most = np.pi / 2 * disc.radii.min() + abs(given[1]) / 4  # Then the probe fills its window.
    small = min(field.values.shape[:2]) < _SMALLEST_RASTER or len(field.angles) < 5
    fits = [] if small else [fit_optics(oriented, most) for oriented in (field, field.mirrored())]
    merits = [_merit(fit) * weight for fit, weight in zip(fits, (1, _MIRRORED), strict=False)]
    best = fits[int(np.argmax(merits))] if fits else None
    if best is None or best.explained < _CLEAR or best.errors[0] > _LOOSEST_TURN:
        cause = "the raster is too small" if small else f"there is too little contrast, at {dose:.3g} counts a frame,"
        _without_optics(stated, cause, notes)
        return OpticsFit(given, 0 * given, 0.0), False
    mirrored = best is fits[1]
    if mirrored and not (stated.may_mirror and stated.rotation is None):
        if merits[1] > _OTHER_OPTICS * merits[0]:
            contradictions.append(
                "the frames contradict the stated orientation or rotation: they fit better when transposed"
            )
        mirrored = False
    field, best = (field.mirrored(), fits[1]) if mirrored else (field, fits[0])
    if stated.rotation is None:
        best = _half_turn(field, best, None if stated.defocus is None else given[1], stated)
    else:
        free = best
        best = fit_optics(field, most, stated.rotation)
        if free.explained > _OTHER_OPTICS * best.explained:
            angle = math.degrees(stated.rotation + math.remainder(free.values[0] - stated.rotation, np.pi))
            contradictions.append(f"the frames contradict the stated rotation: they show {angle:.1f}°")
        elif "rotation" not in stated.by_flag and _sign_of_matter(field, best, stated) < 0:
            contradictions.append(
                "the frames contradict the stated rotation: matter comes out dark, as it does 180° off"
            )
    if stated.defocus is None:
        return best, mirrored
    if abs(best.values[1] - given[1]) > 2 + 0.25 * abs(given[1]) + 3 * best.errors[1]:
        shown = 1e9 * best.values[1] / radians
        notes.append(f"the frames contradict the stated defocus: they show {shown:.3g} nm. The stated one was used")
    others = np.arange(len(given)) != 1
    return OpticsFit(np.where(others, best.values, given), others * best.errors, best.explained), mirrored


def _merit(optics: OpticsFit) -> float:
    return optics.explained * (_SADDLE if np.hypot(*optics.values[2:4]) > max(abs(optics.values[1]), 1.5) else 1)


def _without_optics(stated: Stated, cause: str, notes: list[str]) -> None:
    lacking = " and ".join(name for name in ("rotation", "defocus") if getattr(stated, name) is None)
    said = f"{cause} to find the {lacking}: give --{lacking.replace('and ', 'and --')}"
    if lacking and stated.pixel_size is None:
        raise InputError(said)
    notes += [f"{said}. Zero was used"] if lacking else []


def _sign_of_matter(field: BrightField, optics: OpticsFit, stated: Stated) -> int:
    """+1 if the single-sideband image gives matter the higher phase, −1 if the lower, and 0 if it does not show."""
    transmitted = (field.bright + field.dark).clip(0)
    x = np.sqrt(transmitted) * np.exp(1j * single_sideband(field, optics.values))
    return sign_under_electrons(x, transmitted > 0, stated.wavelength / stated.semi_angle, stated.step)


def _skew(field: BrightField, optics: OpticsFit) -> float:
    """Of the sharpened phase. Unsharpened, the holes of a honeycomb look like atoms."""
    phase = single_sideband(field, optics.values)
    taper = np.outer(*(np.hanning(n + 2)[1:-1] for n in phase.shape)) ** 0.5
    cycles = np.stack(np.meshgrid(*map(np.fft.fftfreq, phase.shape), indexing="ij"), -1)
    q = np.linalg.norm(field.unit * cycles, axis=-1)
    sharp = np.fft.ifft2(np.fft.fft2(taper * (phase - phase.mean())) * q * np.exp(-(q**2) / 4)).real
    return float(np.mean(sharp**3))


def _half_turn(field: BrightField, optics: OpticsFit, defocus: float | None, stated: Stated) -> OpticsFit:
    """Choose between twins: by the stated defocus, the specimen, the raster's own axes, or else by a guess.

    Matter is more often sparse than holey, so the guess is an upward skew. The fitted image is judged again.
    """
    rotation = math.remainder(optics.values[0], np.pi)
    optics = optics if abs(math.remainder(rotation - optics.values[0], 2 * np.pi)) < 1 else _turned(optics)
    if defocus is not None and min(abs(defocus), abs(optics.values[1])) > 1:
        return optics if defocus * optics.values[1] > 0 else _turned(optics)
    sign = _sign_of_matter(field, optics, stated) or abs(rotation) < NO_TURN or _skew(field, optics)
    return optics if sign > 0 else _turned(optics)


def _turned(optics: OpticsFit) -> OpticsFit:
    return optics._replace(values=np.r_[optics.values[0] + np.pi, -optics.values[1:]])
