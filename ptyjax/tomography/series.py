"""The scans of a tomogram: checking that they belong together, and solving one after another."""

import dataclasses
import os
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Complex, Float

import ptyjax as pj

Source = pj.Dataset | pj.Result | Callable[[], pj.Dataset]
Say = Callable[[str], None]

# A scan refines the probe if it has so many counts for each of the probe's pixels, and so many frames on a pixel.
_COUNTS_A_PIXEL = 300
_OVERLAP = 2.5
# Any other is only a start for the fit of the volume, and needs no more passes over all its frames than this.
_ROUGH_PASSES = 15
# Scans are filled up to a multiple of this many frames, so that they share their programs.
_FRAMES_STEP = 16
# One frame in so many is held out.
_ONE_IN = 12
# Pixels and wavelengths agree to within this share.
_SAME = 0.02
# This share of the columns on either side is taken for air.
_AIR = 0.08
# So many scans may fail to give the first probe.
_MOST_FIRST_TRIES = 3


class Member(NamedTuple):
    """What is kept of a scan while its frames stay on disk."""

    name: str
    source: Source
    angle: float | None
    detector: tuple[int, ...]
    pixel: Float[np.ndarray, " axes"] | None
    wavelength: float | None
    positions: Float[np.ndarray, "frames 2"]
    """In pixels, on the stage."""
    counts: float

    @property
    def held_out(self) -> Bool[np.ndarray, " frames"]:
        """The frames that judge the fit of the volume to the others."""
        return np.arange(len(self.positions)) % _ONE_IN == int(self.counts) % _ONE_IN

    def dataset(self) -> pj.Dataset:
        assert not isinstance(self.source, pj.Result)
        return self.source if isinstance(self.source, pj.Dataset) else self.source()


def member_of(source: Source, name: str) -> Member:
    """Read a scan once, to see what it is."""
    if isinstance(source, pj.Result):
        pixel = None if source.pixel_size is None else np.asarray(source.pixel_size, float)
        wavelength = None if source.wavelength is None else float(source.wavelength)
        angle = None if source.angle is None else float(source.angle)
        return Member(name, source, angle, source.probe.shape[1:], pixel, wavelength, np.asarray(source.positions), 0)
    data = source if isinstance(source, pj.Dataset) else source()
    scan = data.scan
    pixel = None if scan.pixel_size is None else np.asarray(scan.pixel_size, float)
    wavelength = None if scan.wavelength is None else float(scan.wavelength)
    positions = scan.positions + scan.origin if data.stage is None or pixel is None else data.stage / pixel
    some = data.intensities[:: 1 + len(data.intensities) // 32]
    counts = float(np.nansum(some, dtype=float)) * len(positions) / len(some)
    return Member(name, source, data.angle, some.shape[1:], pixel, wavelength, positions, counts)


def require_alike(members: Sequence[Member]) -> None:
    """Refuse a scan that differs from most."""
    for member in members:
        if len(member.detector) != 2 or member.pixel is None or member.wavelength is None:
            raise pj.InputError(f"{member.name}: a volume needs images, with their pixel size and their wavelength")
        if np.ptp(member.pixel) > _SAME * member.pixel.max():
            raise pj.InputError(f"{member.name}: a volume needs square pixels; --crop makes the frames square")
    measures: dict[str, Callable[[Member], object]] = {
        "frames' shape": lambda member: member.detector,
        "pixel in metres": lambda member: member.pixel,
        "wavelength in metres": lambda member: member.wavelength,
    }
    for what, measure in measures.items():
        values = np.array([measure(member) for member in members], float).reshape(len(members), -1)
        usual = np.quantile(values, 0.5, axis=0, method="lower")
        for member, own in zip(members, values, strict=True):
            if not np.allclose(own, usual, rtol=_SAME * ("metres" in what), atol=0):
                said = [" x ".join(f"{value:.4g}" for value in some) for some in (own, usual)]
                raise pj.InputError(f"{member.name}: is of another series: its {what} is {said[0]}, and not {said[1]}")


class Solved(NamedTuple):
    """A scan's result, in which blank frames may follow the scan's own."""

    member: Member
    result: pj.Result
    has_own_probe: bool


class _Enough(Exception):
    """It ends a fit, and carries the result so far."""


def solve_series(
    members: Sequence[Member], solver: pj.Auto, folder: Path | None, say: Say
) -> tuple[dict[int, Solved], dict[int, str]]:
    """The scans that were solved, and why the others were not, by their numbers.

    The scan with the most counts chooses the effects, and finds the probe that the others begin from. That anchors
    them all, whereas a probe that is handed on from scan to scan wanders.
    """
    solved = {n: Solved(m, m.source, True) for n, m in enumerate(members) if isinstance(m.source, pj.Result)}
    failed: dict[int, str] = {}
    left = sorted(set(range(len(members))) - set(solved), key=lambda n: -members[n].counts)
    span = _span([members[n] for n in left or solved])
    first: pj.Result | None = None
    while left:
        number = left.pop(0)
        member = members[number]
        say(f"scan {len(solved) + len(failed) + 1} of {len(members)}: {member.name}")
        try:
            data = member.dataset()
            if first is None:
                result = _kept(folder, data, solver, data.reconstruct)
            else:
                result = _from_first(member, data, solver, first, span, folder)
        except pj.InputError as error:
            failed[number] = str(error)
            continue
        if result.status & pj.Status.NOT_FINITE or (
            first is None and _is_misfitted(result) and len(failed) < _MOST_FIRST_TRIES
        ):
            failed[number] = result.message
            continue
        solved[number] = Solved(member, result, "probe refined" in result.choices)
        if first is None:
            first = _as_anchor(result)
            solved[number] = solved[number]._replace(result=first)
            left.sort()
    return dict(sorted(solved.items())), failed


def _is_misfitted(result: pj.Result) -> bool:
    return bool(result.status & pj.Status.ABOVE_NOISE)


def _as_anchor(result: pj.Result) -> pj.Result:
    """With air as its zero, its probe is the true beam, and the scans that keep that probe have no ramp."""
    if any("--orientation" in words for words in result.choices):
        words = next(words for words in result.choices if "--orientation" in words)
        raise pj.InputError(f"{words.partition(';')[0]}: give that flag, so that all scans have the stage's axes")
    return pj.referenced(result, air_of(np.asarray(result.lit)))


def air_of(lit: Bool[np.ndarray, "rows columns"]) -> Bool[np.ndarray, "rows columns"]:
    """The outermost columns of the lit region, where a specimen that stays in view leaves air."""
    columns = np.flatnonzero(lit.sum(axis=0) > lit.sum(axis=0).max() / 4)
    width = max(round(_AIR * len(columns)), 2)
    return lit & np.isin(np.arange(lit.shape[1]), np.r_[columns[:width], columns[-width:]])


def _span(members: Sequence[Member]) -> Float[np.ndarray, " 2"]:
    """The span of positions that holds any of the scans."""
    return np.max([np.ptp(member.positions, axis=0) for member in members], axis=0) + 1


def _from_first(
    member: Member, data: pj.Dataset, solver: pj.Auto, first: pj.Result, span: np.ndarray, folder: Path | None
) -> pj.Result:
    probe = np.asarray(first.probe)
    if not solver.fixed_probe and _can_refine(member, probe):
        own = dataclasses.replace(data, probe=probe)
        return _kept(folder, own, solver.like(first), own.reconstruct)

    rough = pj.Auto(
        fixed_probe=True,
        likelihood=solver.likelihood,
        background=first.background is not None,
        frame_scale=first.frame_scale is not None,
    )
    filled = _filled_up(data, member.held_out, probe, span)
    passes = 0

    def stop_early(now: pj.Progress) -> None:
        nonlocal passes
        passes += now.stage == "all frames"
        if passes > _ROUGH_PASSES:
            raise _Enough(now.snapshot())

    def solve(solver: pj.Auto) -> pj.Result:
        try:
            result = filled.reconstruct(solver, progress=stop_early)
        except _Enough as enough:
            (result,) = enough.args
        moves = np.asarray(result.positions)[: len(member.positions)]
        origin = np.mean(member.positions - moves, axis=0) * member.pixel
        return dataclasses.replace(result, stage_origin=origin, stage_axes=np.diag(member.pixel))  # type: ignore[arg-type]

    return _kept(folder, filled, rough, solve)


def _can_refine(member: Member, probe: Complex[np.ndarray, "modes rows columns"]) -> bool:
    power = np.sum(abs(probe.astype(complex)) ** 2, axis=0)
    area = power.sum() ** 2 / np.sum(power**2)
    step = np.median(scipy.spatial.KDTree(member.positions).query(member.positions, 2)[0][:, 1])
    return bool(member.counts > _COUNTS_A_PIXEL * power.size and area > _OVERLAP * step**2)


def filled_count(frames: int) -> int:
    """With the blank ones, of which there is at least one."""
    return (frames // _FRAMES_STEP + 1) * _FRAMES_STEP


def _filled_up(data: pj.Dataset, held_out: np.ndarray, probe: np.ndarray, span: np.ndarray) -> pj.Dataset:
    """With blank frames, of which one lies at the far corner of the span. All such scans then have one shape.

    The held-out frames are blank too: if the volume's start had seen them, they would favour it.
    """
    scan = data.scan
    blanks = filled_count(len(scan.positions)) - len(scan.positions)
    frames = np.pad(data.intensities[:], [(0, blanks), (0, 0), (0, 0)], constant_values=np.nan)
    frames[np.flatnonzero(held_out)] = np.nan
    positions = np.vstack([scan.positions, np.tile(span, (blanks, 1))])
    names = ("centered", "mask", "propagator", "saturation", "pixel_size", "wavelength")
    return pj.Dataset(
        frames, probe, pj.Scan(positions, **{name: getattr(scan, name) for name in names}), angle=data.angle
    )


def _kept(folder: Path | None, data: pj.Dataset, solver: pj.Auto, solve: Callable[[pj.Auto], pj.Result]) -> pj.Result:
    """A result that an interrupted run has left in the folder is used again. Its name tells all that made it."""
    if folder is None:
        return solve(solver)
    parts = (
        data.intensities[:: 1 + len(data.intensities) // 64],
        data.scan.positions,
        data.scan.pixel_size,
        data.probe,
    )
    made_of = b"".join(np.asarray(part).tobytes() for part in parts if part is not None) + repr(solver).encode()
    path = folder / f"projection-{zlib.crc32(made_of):08x}{zlib.adler32(made_of):08x}.npz"
    if os.path.exists(path):
        return pj.load_result(path)
    result = solve(solver)
    folder.mkdir(exist_ok=True)
    pj.save_result(result, path)
    return result
