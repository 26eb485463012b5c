"""The command's arguments. Nothing here imports JAX, so help and usage errors come at once."""

import argparse
import dataclasses
import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..errors import InputError
from ..io.options import Options, flag

SOLVERS = ("auto", "blockpr", "completion", "wirtinger")
# The flags that describe an experiment to be designed.
INSTRUMENT = {
    "voltage": "for electrons, such as 80kV",
    "energy": "for X-rays, such as 8keV",
    "wavelength": "or for any light",
    "detector": "its side, in pixels",
    "pixel_size": "the object's pixel, such as 0.25A",
    "semi_angle": "such as 25mrad",
    "step": "between frames",
    "defocus": "(default: none)",
    "field": "the side of the scanned area (default: the window's)",
    "spiral": "the frames lie on a spiral, and not on a raster",
}
_SWITCH = {"action": argparse.BooleanOptionalAction}
_EMPTY: dict[str, Any] = {
    "nargs": "+",
    "metavar": "WHERE",
    "help": "where there is no specimen, and so a phase of 0: auto, a mask's FILE, or ROWS COLUMNS such as 0:20 0:80",
}
_VARIED = "defocus, step, semi-angle, astigmatism, coma or spherical, such as defocus=0nm:30nm"
_SPECIMEN = "atoms, cells, chip, an image of the phase in radians, or a result"


class _Parser(argparse.ArgumentParser):
    """Usage errors take one line. Flags cannot be abbreviated, so that a new flag never breaks an old script."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Let a flag take a negative quantity such as -126deg. `given` gets the names of the flags that were typed."""
        joined: list[str] = []
        for word in sys.argv[1:] if args is None else args:
            is_quantity = re.match(r"-[\d.]", word) and not re.fullmatch(r"-\d*\.?\d+", word)
            if is_quantity and joined and joined[-1].startswith("--") and "=" not in joined[-1]:
                joined[-1] += f"={word}"
            else:
                joined.append(word)
        arguments, rest = super().parse_known_args(joined, namespace)
        words = {word.partition("=")[0] for word in joined}
        given = {action.dest for action in self._actions if words & set(action.option_strings)}
        arguments.given = given | getattr(arguments, "given", set())
        return arguments, rest

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


class _Output(argparse.Action):
    """A path forgets its closing slash, which is what marks a folder."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        namespace.output = Path(values)
        namespace.to_folder = values.endswith(("/", os.sep))


class _Version(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        from ..model.kernel_check import back_end

        print(f"ptyjax {__version__}\nback end: {back_end()}")
        parser.exit()


def positive(text: str) -> int:
    """A whole number from 1 up."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to {2**32 - 1}")
    return int(text)


def refuse_flags(arguments: argparse.Namespace, names: Iterable[str], reason: str) -> None:
    """A flag that would be ignored is an error."""
    for name in names:
        if name in arguments.given:
            raise InputError(f"{flag(name)} {reason}")


def build_parser() -> argparse.ArgumentParser:
    """Each command is run by the module of its name."""
    parser = _Parser(prog="ptyjax", description="Ptychographic phase retrieval in JAX.")
    parser.add_argument(
        "--version",
        action=_Version,
        nargs=0,
        default=argparse.SUPPRESS,
        help="show the version, and the back end that computes",
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_arguments in (
        ("reconstruct", "turn a scan into an object, a probe and a picture", _reconstruct),
        ("tomography", "turn a scan at each of many angles into a volume", _tomography),
        ("info", "say what a scan's file holds, and how it is understood", _info),
        ("show", "summarise, draw or export stored results, with no new fit", _show),
        ("compare", "run every solver on one scan, for a table and a picture", _compare),
        ("design", "find the experiment, or the window, with the least error at the same dose", _design),
        ("simulate", "write a simulated scan", _simulate),
        ("demo", "simulate two scans, solve them, and picture the answers beside the truth", _demo),
    ):
        add_arguments(commands.add_parser(name, help=summary, description=f"{summary.capitalize()}."))
    return parser


def _add_scan(parser: argparse.ArgumentParser, nargs: str | None = None) -> None:
    """The scan, and a flag for each of the reader's options."""
    parser.add_argument(
        "scan", type=Path, nargs=nargs, metavar="SCAN", help="a file of any known format, or a folder of frames"
    )
    groups = {
        name: parser.add_argument_group(name) for name in ("frames", "positions", "geometry", "probe", "LED array")
    }
    for field in dataclasses.fields(Options):
        details = {
            key: value
            for key, value in field.metadata.items()
            if key in ("help", "metavar", "type", "nargs", "choices")
        }
        if field.metadata.get("switch"):
            details = {"help": details["help"], "action": argparse.BooleanOptionalAction}
        groups[field.metadata["group"]].add_argument(flag(field.name), **details)


def _add_model(parser: argparse.ArgumentParser) -> None:
    """A flag for each argument of `Auto`."""
    add = parser.add_argument_group("what to fit", "What is not given is decided from the data.").add_argument
    either = argparse.BooleanOptionalAction
    add("--fixed-probe", action="store_true", help="use the probe exactly as given")
    add("--modes", type=positive, metavar="M", help="fit the probe as M incoherent modes")
    add("--refine-positions", action=either, help="correct the positions")
    add("--motion", action=either, help="the stage moves on during an exposure")
    add("--varying-probe", action=either, help="the beam's focus and direction change from frame to frame")
    add("--blur", action=either, help="the detector spreads light to the pixels nearby")
    add("--tails", action=either, help="the beam's tails leave the window")
    add("--source", action=either, help="the beam is at several positions at once, as from a source of finite size")
    add("--slices", type=positive, metavar="N", help="fit a thick specimen as N slices")
    add("--thickness", metavar="LENGTH", help="of all slices together, such as 12nm; otherwise it is fitted")
    add("--tilt", action=either, help="the thick specimen leans against the beam")
    add("--overspill", action=either, help="it scatters electrons beyond the detector, and so needs finer pixels")
    add("--background", action=either, help="counts added to every frame")
    add("--frame-scale", action=either, help="each frame's beam intensity")
    add("--likelihood", choices=["amplitude", "poisson", "gaussian"], help="how frames are compared")
    add("--seed", type=_seed, default=0, help="of the random batches (default: 0)")


def _reconstruct(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    where = ".h5 or .npz; a .png is saved beside it. For a series, a folder"
    add("-o", "--output", action=_Output, required=True, metavar="RESULT", help=where)
    add("--export", type=Path, action="append", default=[], metavar="FILE", help="also write a .cxi or a .tif")
    add("--solver", choices=SOLVERS, default="auto")
    add("--epsilon", type=float, metavar="E", help="threshold of blockpr or completion, relative to the largest value")
    add("--start", type=Path, metavar="RESULT", help="go on from an earlier result of this scan")
    add("--settings", type=Path, metavar="RESULT", help="use the flags that made this result, unless given here")
    add("--empty", **_EMPTY)
    add("--resume", action="store_true", help="go on from this output's checkpoint, if there is one")
    add("--checkpoint-every", type=float, default=30.0, metavar="SECONDS", help="(default: 30)")
    add("--resolution", action="store_true", help="measure it by ring correlation of two halves of the frames")
    add("--uncertainty", action="store_true", help="map the standard deviation of the phase, by some more fits")
    add("--estimate-error", action="store_true", help="estimate the error from the Cramér–Rao bound")
    add("--double", action="store_true", help="compute in double precision")
    add("--json", action="store_true", help="print the summary as JSON, one line for each scan")
    add("-q", "--quiet", action="store_true", help="show no progress")
    add = parser.add_argument_group("several machines, each of which runs this command").add_argument
    add("--distributed", action="store_true", help="find the other processes through Slurm, Open MPI or a TPU pod")
    add("--coordinator", metavar="HOST:PORT", help="or name process 0's machine, and a free port on it")
    add("--processes", type=positive, metavar="N", help="how many there are")
    add("--process", type=int, metavar="I", help="which this is, from 0")
    _add_model(parser)
    _add_scan(parser, "?")
    parser.add_argument("more", type=Path, nargs="*", default=[], metavar="MORE", help="further scans of a series")


def _tomography(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="VOLUME", help=".h5 or .npz; a .png is saved beside it")
    add("--export", type=Path, action="append", default=[], metavar="FILE", help="also write δ as a .tif stack")
    add("--angles", type=Path, metavar="FILE", help="one for each scan, in their order, in place of the files' own")
    add("--angle-unit", choices=["deg", "rad"], help="if the list or the files do not state it rightly")
    add("--reverse", action="store_true", help="the specimen turned the other way, which mirrors the volume")
    add("--resume", action="store_true", help="go on from the scans that a run has solved, which it does unasked too")
    add("--json", action="store_true", help="print the summary as JSON")
    add("-q", "--quiet", action="store_true", help="show no progress")
    _add_model(parser)
    _add_scan(parser)
    add("more", type=Path, nargs="*", default=[], metavar="MORE", help="the other scans, or their finished results")


def _info(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, metavar="PICTURE.png", help="also draw the frames and positions")
    _add_scan(parser)


def _show(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("results", type=Path, nargs="+", metavar="RESULT", help="several give a table, and one sheet of pictures")
    add("-o", "--output", type=Path, metavar="PICTURE", help="draw it as .png, .pdf or .svg")
    add("--export", type=Path, action="append", default=[], metavar="FILE", help="write a .cxi or a .tif")
    add("--cmap", "--colour-map", "--colormap", default="gray", metavar="NAME", help="Matplotlib's (default: gray)")
    add("--limits", type=float, nargs=2, metavar=("LOW", "HIGH"), help="of the phase's colours, in radians")
    add("--region", nargs=2, metavar=("ROWS", "COLUMNS"), help="draw this part of the object, such as 20:80 40:100")
    add("--empty", **_EMPTY)
    add("--save", type=Path, metavar="RESULT", help="store the result with that zero")
    add("--json", action="store_true", help="print the summary as JSON, one line for each result")


def _compare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, help="the picture (default: compare.png)")
    add("--epsilon", type=float, metavar="E", help="completion's threshold (default: chosen from the data)")
    _add_model(parser)
    _add_scan(parser)


def _dose(text: str) -> float | str:
    """A number, or text with a unit."""
    return text if "/" in text else float(text)


def _design(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "source",
        type=Path,
        nargs="?",
        metavar="RESULT",
        help="start from this result's experiment, or a design's .json",
    )
    add("-o", "--output", type=Path, help="(default: experiment.json, or window.npy); a .png is saved beside it")
    add("--vary", nargs="+", metavar="NAME=LOW:HIGH", help=f"{_VARIED}; or phase-plate=POINTS")
    add("--specimen", help=_SPECIMEN)
    add("--band", nargs=2, metavar=("FINE", "COARSE"), help="the detail that counts (default: 1 and 12 pixels)")
    objectives = "what is lowered (default: bound for an experiment, and auto's error for a window)"
    add("--objective", choices=["bound", *SOLVERS], help=objectives)
    noise = parser.add_mutually_exclusive_group().add_argument
    noise("--dose", type=_dose, help="on a unit of area, such as 4000/A2; for a window, photons a frame")
    noise("--snr", type=float, default=40.0, metavar="DB", help="Gaussian noise, for a window (default: 40)")
    add = parser.add_argument_group("the experiment", "These overrule what a result shows.").add_argument
    for name, meaning in INSTRUMENT.items():
        add(flag(name), help=meaning, **{"detector": {"type": positive}, "spiral": _SWITCH}.get(name, {}))  # type: ignore[arg-type]
    add("--mask", type=Path, metavar="FILE", help="true in the bad pixels of a centred frame")
    parser = parser.add_argument_group("a window for the paper's scan, if no experiment is given")  # type: ignore[assignment]
    add = parser.add_argument
    add("--start", type=Path, metavar="FILE", help="the window to improve (.npy); by default a Gaussian")
    add("--size", type=positive, default=8, help="the Gaussian's side (default: 8)")
    objects = parser.add_mutually_exclusive_group().add_argument
    objects("--shape", type=positive, nargs="+", default=[64], metavar="D", help="draw white objects (default: 64)")
    objects("--objects", type=Path, metavar="FILE", help="a stack of objects (.npy)")
    add("--epsilon", type=float, metavar="E", help="threshold of blockpr or completion (default: 0)")
    add("--constraint", choices=["complex", "real", "nonnegative", "phase"], default="complex")
    add("--steps", type=positive, default=300)
    add("--seed", type=_seed, default=0)


def _simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("experiment", type=Path, nargs="?", metavar="EXPERIMENT.json", help="carry out what `ptyjax design` found")
    add("-o", "--output", type=Path, required=True, metavar="SCAN.npz")
    add("--specimen", help=f"for that experiment: {_SPECIMEN} (default: the design's)")
    add("--shape", type=positive, nargs="+", default=[64, 64], metavar="D", help="the object's shape (default: 64 64)")
    add("--object", choices=["specimen", "white"], default="specimen", help="natural-looking, or the paper's")
    add("--phase-range", type=float, default=3.0, metavar="RAD", help="the specimen's range of phase (default: 3)")
    add("--window", choices=["gaussian", "exponential"], default="gaussian")
    add("--size", type=positive, default=8, help="the window's side (default: 8)")
    add("--frequencies", type=positive, metavar="K", help="the detector's side (default: twice the window's, less 1)")
    add("--step", type=positive, help="scan an open raster with this step (default: every cyclic shift)")
    noise = parser.add_mutually_exclusive_group().add_argument
    noise("--snr", type=float, default=60.0, metavar="DB", help="Gaussian noise (default: 60; inf for none)")
    noise("--dose", type=float, metavar="PHOTONS", help="Poisson noise, with this many photons a frame")
    add("--seed", type=_seed, default=0)


def _demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, help="the picture (default: demo.png)")
