"""`tomography`: from a scan at each angle to a volume."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

import ptyjax as pj

from . import inversion
from .frames import Frames
from .projections import Images, Pose, Projections, on_canvas, resized
from .refinement import Unknowns, refine
from .series import Member, Say, Solved, Source, member_of, require_alike, solve_series
from .verdict import scale_asked_for, unexplained_by, verdict
from .volume import Inversion, invert, steps_on_canvas

_FEWEST_SCANS = 8
# The volume has the rows that this share of the images has seen.
_SEEN = 0.5


def tomography(
    datasets: Sequence[Source],
    angles: Float[ArrayLike, " scans"] | None = None,
    *,
    solver: pj.Auto | None = None,
    reverse: bool = False,
    folder: str | os.PathLike | None = None,
    progress: Callable[[str], None] | None = None,
) -> pj.Volume:
    """The refractive index of a specimen that was scanned at many angles, about an axis that runs down the frames.

    Args:
        datasets: For each angle, what `load` returned, or a finished `Result`, or a function that returns the former.
            `load_series` gives such functions, with which only a few scans are in memory at once.
        angles: In radians, in place of the scans' own. A point (z, x) is seen at the column x cos θ + z sin θ.
        solver: For the scans. Unless it names a likelihood, it gets Poisson's, which keeps the finest detail.
        reverse: Whether the specimen turned the other way, which mirrors the volume. The data cannot show that.
        folder: Each scan's result is kept there, and a later call with the same scans goes on from them.
        progress: It is told of each step, in words.
    """
    say = progress or (lambda words: None)
    solver = pj.Auto() if solver is None else solver
    if not isinstance(solver, pj.Auto) or (solver.slices or 1) > 1:
        raise pj.InputError("'solver' must be Auto, for a thin specimen")
    solver = dataclasses.replace(solver, likelihood=solver.likelihood or "poisson")
    members = _members(datasets, say)
    all_angles = (-1 if reverse else 1) * _angles(members, angles)

    solved, failed = solve_series(members, solver, None if folder is None else Path(folder), say)
    if len(solved) < _FEWEST_SCANS:
        raise pj.InputError(f"only {len(solved)} scans could be solved. {next(iter(failed.values()))}")
    numbers = np.array(list(solved))
    scans = list(solved.values())
    seen = on_canvas(scans)
    sign = 1.0 if np.sum(seen.weights * seen.phase) > 0 else -1.0
    found = invert(seen, sign * seen.phase, all_angles[numbers], say)
    failed |= dict.fromkeys(numbers[~found.is_used].tolist(), "its image does not agree with the others")
    unexplained = unexplained_by(found, all_angles[numbers])
    scale = scale_asked_for(found, all_angles[numbers], unexplained)

    is_rough = np.mean([not scan.has_own_probe for scan in scans]) > 0.5
    images = _on_canvas(found, seen)
    absorption = float(np.sum(seen.weights * seen.attenuation * images) / (np.sum(seen.weights * images**2) + 1e-30))
    refined = None
    if is_rough and not any(isinstance(scan.member.source, pj.Result) for scan in scans):
        frames = Frames(scans, seen, images, sign, absorption, str(solver.likelihood), found.is_used)
        first = Unknowns(found.state.volume, found.pose, jnp.float32(absorption), frames.no_change())
        refined = refine(first, frames, found.projector, found.spread, say)
    volume, pose = (found.state.volume, found.pose) if refined is None else refined[:2]
    absorption = absorption if refined is None else float(refined.absorption)
    say("fitting the absorption")
    attenuation = _attenuation(found, seen, all_angles[numbers], absorption)

    used = ~np.isin(np.arange(len(members)), list(failed))
    moves = np.full((len(members), 2), np.nan)
    moves[numbers] = np.asarray(pose.moves) - seen.fractions
    moves[~used] = np.nan
    rows = np.asarray(inversion.covered_rows(found.steps.weights, _SEEN))
    pixel = float(np.mean(members[0].pixel))  # type: ignore[arg-type]
    wavelength = float(members[0].wavelength)  # type: ignore[arg-type]
    per_radian = np.float32(wavelength / (2 * np.pi * pixel))
    status, message = verdict(unexplained, scale, bool(is_rough), all_angles, used, _doubtful(scans))
    return pj.Volume(
        delta=np.float32(-sign) * per_radian * np.asarray(volume)[rows],
        beta=per_radian * np.asarray(absorption * volume if attenuation is None else attenuation)[rows],
        voxel_size=pixel,
        wavelength=wavelength,
        angles=all_angles,
        moves=moves,
        roll=float(pose.roll),
        used=used,
        unexplained=unexplained,
        resolution=_resolution(found, all_angles[numbers], rows, pixel),
        sinograms=_sinograms(seen, pose, all_angles[numbers], rows),
        status=status,
        message=message,
        choices=(
            "total variation, with a weight that held-out data chose",
            "fitted to the images" if refined is None else "fitted to the frames",
            "β in proportion to δ" if attenuation is None else "β from the amplitudes",
        ),
        notes=tuple(f"{members[number].name} was left out: {why}" for number, why in sorted(failed.items())),
    )


def _members(datasets: Sequence[Source], say: Say) -> list[Member]:
    if not isinstance(datasets, Sequence) or len(datasets) < _FEWEST_SCANS:
        raise pj.InputError(f"a volume needs a list of at least {_FEWEST_SCANS} scans, each at its own angle")
    members = []
    for number, source in enumerate(datasets):
        if not (isinstance(source, pj.Dataset | pj.Result) or callable(source)):
            raise pj.InputError(f"scan {number} must be a Dataset or a Result, not {type(source).__name__}")
        say(f"reading scan {number + 1} of {len(datasets)}")
        members.append(member_of(source, getattr(source, "name", "") or f"scan {number}"))
    require_alike(members)
    return members


def _angles(members: Sequence[Member], given: Float[ArrayLike, " scans"] | None) -> Float[np.ndarray, " scans"]:
    if given is None:
        if lacking := [member.name for member in members if member.angle is None]:
            raise pj.InputError(f"{lacking[0]}: has no angle, like {len(lacking) - 1} other(s): give --angles FILE")
        given = np.array([member.angle for member in members])
    angles = np.asarray(given, float)
    if angles.shape != (len(members),) or not np.isfinite(angles).all():
        raise pj.InputError(f"'angles' must hold one finite angle for each of {len(members)} scans, not {angles.size}")
    if not np.ptp(angles) > 0:
        raise pj.InputError("all scans have the same angle: give --angles FILE")
    return angles


def _doubtful(scans: Sequence[Solved]) -> list[pj.Result]:
    """A volume makes up for a scan's lack of overlap and of dose."""
    mended = pj.Status.LOW_OVERLAP | pj.Status.UNRELIABLE | pj.Status.UNFINISHED | pj.Status.DISCONNECTED
    return [scan.result for scan in scans if int(scan.result.status) & ~mended and scan.has_own_probe]


def _on_canvas(found: Inversion, seen: Projections) -> Images:
    projections = resized(found.projector.project(found.state.volume), seen.phase.shape[2])
    return np.asarray(jax.jit(Pose.to_canvas)(found.pose, projections))


def _attenuation(found: Inversion, seen: Projections, angles: np.ndarray, absorption: float) -> jax.Array | None:
    """That of each voxel, if it predicts the held-out amplitudes better than one in proportion to the phase does."""
    values, weights = steps_on_canvas(seen.attenuation, seen.weights)
    steps = inversion.in_volume_s_frame(
        values, weights, found.pose, found.steps.shares, 0.0, found.steps.values.shape[2]
    )
    held_out = inversion.held_out_angles(angles)
    start = inversion.empty(*found.state.volume.shape[:2])
    spread = abs(absorption) * found.spread
    state, weight = inversion.choose_weight(start, found.projector, steps, found.curvature, held_out, spread)
    candidates = (found.projector.project(state.volume), absorption * found.predicted)
    own, proportional = (inversion.misfit_of(images, steps.only(held_out)) for images in candidates)
    if not own < proportional:
        return None
    return inversion.iterate(state, found.projector, steps, found.curvature, weight, 10).volume


def _resolution(found: Inversion, angles: np.ndarray, rows: np.ndarray, pixel: float) -> pj.Resolution:
    """Every other angle goes to each half. They have no prior, which would make them alike."""
    is_first = np.argsort(np.argsort(angles % np.pi)) % 2 == 0
    first, second = (
        np.asarray(inversion.filtered_back_projection(found.projector, found.steps.only(half)))[rows]
        for half in (is_first, ~is_first)
    )
    return pj.Resolution.between(
        first, second, np.broadcast_to(inversion.inside(found.projector.side), first.shape), pixel
    )


def _sinograms(seen: Projections, pose: Pose, angles: np.ndarray, rows: np.ndarray) -> np.ndarray:
    row = int(np.flatnonzero(rows).mean())
    phases, weights = ([own, np.asarray(jax.jit(Pose.from_canvas)(pose, own))] for own in (seen.phase, seen.weights))
    both = np.stack(
        [np.where(weight[:, row] > 0.2, phase[:, row], np.nan) for phase, weight in zip(phases, weights, strict=True)]
    )
    return both[:, np.argsort(angles)]
