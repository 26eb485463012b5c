"""What the commands print: progress on stderr, and summaries on stdout."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..analysis.resolution import Resolution
from ..analysis.volume import SENSE, Volume
from ..errors import printable
from ..instruments.instrument import Lines
from ..io.dataset import Dataset
from ..model.propagation import depth_of_field
from ..result.result import Result, detector_of, has_refined_probe, origin_of, slices_of
from ..solvers.problem import instrument_of
from ..status import Status
from ..units import format_length

_FIGURES = ("residual", "held_out", "misfit", "noise_ratio", "unexplained", "epsilon", "pixel_size", "wavelength")
_FIGURES += ("rotation", "defocus", "slice_spacing", "incidence", "wavelengths", "spectral_shares")  # type: ignore[assignment]


def dimensions(shape: tuple[int, ...]) -> str:
    """A shape as people write it."""
    return " x ".join(map(str, shape))


def describe_scan(data: Dataset) -> str:
    """The scan in a few words."""
    count, *detector = data.intensities.shape
    return f"{count} frames of {dimensions(tuple(detector))}, {'periodic' if data.scan.periodic else 'open'}"


def describe_resolution(rings: Resolution) -> str:
    """The resolution, or that there is none."""
    if np.isinf(rings.pixels):
        return "none: two halves of the frames give objects whose ring correlation does not pass the threshold"
    if rings.is_limited_by_pixel:
        pixel = "" if rings.metres is None else f" of {format_length(rings.metres)}"
        return f"limited by the pixel{pixel}: the ring correlation stays above its threshold at every frequency"
    length = "" if rings.metres is None else f", or {format_length(rings.metres)}"
    return f"{rings.pixels:.2f} pixels{length} (half-period, by ring correlation)"


def scan_lines(result: Result, data: Dataset) -> Lines:
    """The lines of a summary that need the scan. A result records them."""
    notes = [("note", note) for note in data._notes_so_far()]
    return [("scan", describe_scan(data)), *notes, *instrument_of(data.scan).summary(result)]


def summary(result: Result, rings: Resolution | None = None) -> Lines:
    """What was done and how well it fits, as labelled lines."""
    solver = result.solver + ("" if result.epsilon is None else f", epsilon {float(result.epsilon):.3g}")
    fit = f"misfit {float(result.misfit):.3g}" if result.residual is None else f"residual {float(result.residual):.4f}"
    lines = [(label, text) for label, text in origin_of(result).get("lines", ())] or _without_record(result)
    lines += [("solver", f"{solver}, {len(result.history)} step(s)")]
    lines += [("chose", ", ".join(result.choices))] if result.choices else []
    pixel = (
        "" if result.pixel_size is None else f" pixels of {format_length(float(np.max(np.asarray(result.pixel_size))))}"
    )
    lines += [("object", dimensions(result.object.shape) + pixel)]
    lines += [] if result.slices is None else [("depth", _describe_depth(result))]
    lines += _geometry_lines(result)
    lines += [("fit", f"{fit}, {float(result.noise_ratio):.2f} times the noise")]
    lines += [] if result.uncertainty is None else [("phase", _describe_uncertainty(result))]
    lines += [("warning", result.message) if int(result.status) else ("status", f"OK. {result.message}")]
    return lines + ([] if rings is None else [("resolution", describe_resolution(rings))])


def _geometry_lines(result: Result) -> Lines:
    lines = []
    if result.incidence is not None:
        height = float(np.asarray(result.wavelength)) / (4 * np.pi * np.cos(float(result.incidence)))
        pixel = " by ".join(map(format_length, np.asarray(result.pixel_size).tolist()))
        said = f"{np.degrees(float(result.incidence)):.2f}° from the normal, with pixels of {pixel} in the surface"
        lines.append(("incidence", f"{said}; a radian of phase is {format_length(height)} of height"))
    if result.wavelengths is not None:
        pairs = zip(np.asarray(result.wavelengths).tolist(), np.asarray(result.spectral_shares), strict=True)
        lines.append(("spectrum", ", ".join(f"{share:.0%} at {format_length(line)}" for line, share in pairs)))
    return lines


def _without_record(result: Result) -> Lines:
    lines = [("scan", f"{len(result.positions)} frames of {dimensions(detector_of(result))}")]
    if result.rotation is not None and result.defocus is not None:
        found = f"rotation {np.degrees(float(result.rotation)):.1f}°, defocus {format_length(float(result.defocus))}"
        lines.append(("microscope", found))
    return lines


def _describe_uncertainty(result: Result) -> str:
    lit = slice(None) if result.lit is None else np.asarray(result.lit)
    typical = np.sqrt(np.mean(np.asarray(result.uncertainty)[lit] ** 2))
    said = f"uncertain by {typical:.2g} rad RMS where it is lit, from the noise"
    if has_refined_probe(result):
        return f"{said}. That leaves out errors of the probe and the positions, and a ramp of the phase"
    return said


def _describe_depth(result: Result) -> str:
    count = len(slices_of(result))
    spacing = float(np.asarray(result.slice_spacing))
    area = float(np.mean(np.asarray(result.pixel_size, float) ** 2))
    resolved = float(depth_of_field(jax.device_get(result.probe))) * area / float(np.asarray(result.wavelength))
    slices = f"{count} slices {format_length(spacing)} apart, {format_length(count * spacing)} in all"
    return f"{slices}; the aperture resolves about {format_length(resolved)} (λ / α²), and less for coarse detail"


def print_json(
    lines: list[tuple[str, str]], result: Result, rings: Resolution | None, texts: dict[str, str], **figures: Any
) -> None:
    """One object on one line: the summary's lines by label, and the numbers behind them, in SI units."""
    found: dict[str, Any] = texts | {"status": Status(int(result.status)).name or "OK", "message": result.message}
    figures |= {"resolution_pixels": rings and rings.pixels, "resolution": rings and rings.metres}
    found |= {
        "solver": result.solver,
        "choices": result.choices,
        "shape": result.object.shape,
        "modes": len(result.probe),
    }
    for name, value in ({name: getattr(result, name) for name in _FIGURES} | figures).items():
        found[name] = None if value is None or not np.isfinite(value).all() else np.asarray(value).tolist()
    found["summary"] = _by_label(lines)
    print(json.dumps(found), flush=True)


def print_lines(lines: list[tuple[str, str]]) -> None:
    """Print labelled lines in two columns."""
    print("\n".join(f"{label:<10} {printable(text)}" for label, text in lines))


def table(rows: Sequence[Sequence[str]]) -> str:
    """In columns that line up."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def print_volume(volume: Volume, path: Path, more: Lines, as_json: bool) -> None:
    """Its summary, and then more lines."""
    angles = np.degrees(volume.angles[volume.used])
    moves = np.nanstd(volume.moves, axis=0)
    lines = [("scans", f"{volume.used.sum()} of {len(volume.used)}, from {angles.min():.1f}° to {angles.max():.1f}°")]
    lines += [("note", note) for note in volume.notes]
    lines += [
        ("sense", f"{SENSE}; --reverse mirrors the volume"),
        ("chose", ", ".join(volume.choices)),
        ("volume", f"{dimensions(volume.delta.shape)} voxels of {format_length(volume.voxel_size)}"),
        ("moves", f"{moves[0]:.2f} voxels RMS down, {moves[1]:.2f} across; a roll of {np.degrees(volume.roll):.2f}°"),
        ("resolution", describe_resolution(volume.resolution).replace("pixel", "voxel").replace("ring", "shell")),
        ("warning", volume.message) if volume.status else ("status", f"OK. {volume.message}"),
        *more,
    ]
    if not as_json:
        return print_lines(lines)
    found = {"result": str(path), "status": volume.status.name or "OK", "message": volume.message}
    figures = {name: getattr(volume, name) for name in ("voxel_size", "roll", "unexplained", "notes")}
    print(json.dumps(found | figures | {"shape": volume.delta.shape, "summary": _by_label(lines)}), flush=True)


def _by_label(lines: Lines) -> dict[str, list[str]]:
    return {label: [text for own, text in lines if own == label] for label, _ in lines}
