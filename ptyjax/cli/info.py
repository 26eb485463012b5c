"""`ptyjax info`."""

import math
from argparse import Namespace

import numpy as np

from ..auto.fitting import first_overlap
from ..errors import InputError, naming
from ..io.containers.opening import open_store
from ..io.dataset import Dataset
from ..io.formats.plain import listing
from ..io.preparing.resample import beam_centre
from ..io.writing.marks import Kind, Mark, mark_of
from ..io.writing.names import require_replaceable
from ..plots.result import save_picture
from ..plots.scan import Census, census, plot_scan
from ..solvers.problem import instrument_of, pose
from ..units import format_length
from . import show
from .arguments import build_parser, refuse_flags
from .reading import input_files, read
from .report import describe_scan, dimensions, print_lines


def run(arguments: Namespace) -> None:
    """Say what a file holds and how it was understood. Where flags are missing, say at least what it holds."""
    if mark_of(arguments.scan).kind in (Kind.RESULT, Kind.CHECKPOINT, Kind.VOLUME):
        refuse_flags(arguments, arguments.given - {"output"}, "is for a scan, and this is a result")
        picture = [f"--output={arguments.output}"] if arguments.output else []
        return show.run(build_parser().parse_args(["show", *picture, "--", str(arguments.scan)]))
    if arguments.output:
        require_replaceable(arguments.output, Kind.SCAN_PICTURE, input_files(arguments))
    try:
        data = read(arguments)
    except InputError:
        with naming(arguments.scan), open_store(arguments.scan) as store:
            print_lines([("holds", listing(store))])
        raise
    if arguments.output:
        require_replaceable(arguments.output, Kind.SCAN_PICTURE, data._sources)
    with naming(arguments.scan):
        counted = census(data)
        print_lines(_lines(data, counted))
    if arguments.output:
        save_picture(plot_scan(data, counted), arguments.output, Mark(Kind.SCAN_PICTURE, data._path))
        print_lines([("wrote", str(arguments.output))])


def _lines(data: Dataset, counted: Census) -> list[tuple[str, str]]:
    frames = data.intensities
    scan = data.scan
    known = data._instrument
    if known is None:
        dose = f"{counted.totals.min():.4g} to {counted.totals.max():.4g} counts an image"
        lines = [("format", data.source), ("scan", describe_scan(data)), *instrument_of(scan).summary(), ("dose", dose)]
        return lines + [("note", note) for note in data.notes]
    lengths = {
        "wavelength": known.wavelength,
        "distance": known.distance,
        "detector pixel": known.detector_pixel,
        "focus distance": known.focus_distance,
    }
    geometry = ["near field" if known.near_field else "far field"]
    geometry += [f"{name} {format_length(float(np.max(v)))}" for name, v in lengths.items() if v is not None]
    pixel = "not known" if known.pixel_size is None else " x ".join(map(format_length, known.pixel_size))
    totals = counted.totals
    masked = 0 if scan.mask is None else int(scan.mask.sum())
    missing = counted.missing - masked * len(frames)
    offset = beam_centre(counted.mean) - np.array(frames.shape[1:]) // 2
    negative = counted.negative / frames.size
    shared = first_overlap(pose(frames, data.probe, scan))
    return [
        ("format", data.source),
        ("scan", describe_scan(data)),
        ("geometry", ", ".join(geometry)),
        ("pixel", pixel),
        *instrument_of(scan).summary(),
        ("span", f"{dimensions(tuple(math.ceil(v) for v in np.ptp(scan.positions, axis=0)))} pixels"),
        ("probe", "none; it will be estimated" if data.probe is None else dimensions(data.probe.shape)),
        ("overlap", f"{shared:.3g} frames share a typical pixel"),
        (
            "dose",
            f"{totals.mean():.4g} counts a frame, {totals.sum():.4g} in all; {np.sum(totals == 0)} empty frame(s)",
        ),
        ("beam", f"({', '.join(f'{v:+.2f}' for v in offset)}) pixels off the centre"),
        (
            "bad",
            f"{masked} masked pixel(s), and {missing} missing value(s); {negative:.1%} are negative",
        ),
        *(("note", note) for note in data._notes_so_far()),
    ]
