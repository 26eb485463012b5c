"""`ptyjax design` and `ptyjax simulate`, for a real experiment."""

import json
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ..design.earlier import experiment_of
from ..design.experiment import Experiment
from ..design.rehearsal import rehearse
from ..design.search import design_experiment
from ..design.specimens import KINDS
from ..errors import InputError, naming
from ..io.containers.opening import open_store
from ..io.options import flag
from ..io.preparing.geometry import only_array
from ..io.writing.atomic import replacing
from ..io.writing.experiments import load_experiment, save_experiment
from ..io.writing.marks import Kind, Mark
from ..io.writing.names import output_name, picture_beside, require_replaceable
from ..io.writing.results import load_result, read_entries
from ..plots.experiment import plot_experiment
from ..plots.result import save_picture
from ..result.result import Result
from ..units import format_length, length_unit
from .arguments import INSTRUMENT
from .report import dimensions, print_lines

_NEEDED = ("detector", "pixel_size", "semi_angle", "step", "dose")
# A gain of less than this share is within what a prediction can tell.
_LITTLE = 0.05


def design(arguments: Namespace) -> None:
    """Write the best experiment within the limits, and its picture."""
    began = time.perf_counter()
    if arguments.output and arguments.output.suffix != ".json":
        raise InputError(f"{arguments.output}: an experiment's name must end in .json")
    if not arguments.vary:
        raise InputError("say what may change, such as --vary defocus=0nm:30nm step=0.3A:1A")
    if arguments.objective not in (None, "bound", "auto"):
        raise InputError("an experiment's --objective is bound, or auto for the default solver")
    vary = dict(map(_limits, arguments.vary))
    first, named = _first(arguments)
    named = arguments.specimen or named
    specimen = _specimen(named)
    inputs = [Path(name) for name in (arguments.source, arguments.mask, named) if name]
    source = str(arguments.source.resolve()) if arguments.source else ""
    output = output_name(arguments.output, "experiment.json", Mark(Kind.EXPERIMENT, source), inputs)
    picture_mark = Mark(Kind.DESIGN_PICTURE, owner=output.name)
    picture = picture_beside(output, picture_mark, inputs)
    objective = "solver" if arguments.objective == "auto" else "bound"
    found = design_experiment(first, vary, specimen, band=arguments.band, objective=objective)
    best = found.experiment
    before = float(found.before)
    after = float(found.after)
    assert best is not None
    kept = named if named in KINDS else str(Path(str(named)).resolve())
    more = {"predicted_error": after, "predicted_error_before": before, "specimen": kept, "source": source}
    save_experiment(best, output, more)
    save_picture(plot_experiment(first, best, vary, specimen, arguments.band), picture, picture_mark)
    unit, size = length_unit(float(first.pixel_size), atomic=True)
    lines = [
        ("dose", f"{float(first.dose) * size**2:.3g} /{unit}², over a field of {format_length(float(first.field))}")
    ]
    lines += [(name.replace("_", "-"), _change(name, first, best)) for name in vary]
    lines += [("error", f"{after:.3g} predicted, against {before:.3g} before: {_gain(before, after)}")]
    lines += [("note", note) for note in _caveats(specimen)]
    print_lines([*lines, ("wrote", f"{output} and {picture} in {time.perf_counter() - began:.1f} s")])


def simulate(arguments: Namespace) -> None:
    """Write the scan of a designed experiment, with no more than its user would know."""
    experiment, named = load_experiment(arguments.experiment)
    named = arguments.specimen or named
    require_replaceable(arguments.output, Kind.SIMULATION, [name for name in (arguments.experiment, named) if name])
    frames, scan, truth = rehearse(experiment, _specimen(named), arguments.seed)
    arrays: dict[str, Any] = {"truth": truth, "true_positions": scan.positions}
    if experiment.voltage is not None and not experiment.spiral and experiment.phase_plate is None:
        side = round(len(frames) ** 0.5)
        arrays |= {"datacube": np.where(experiment.mask, np.nan, frames).reshape(side, side, *frames.shape[1:])}
        arrays |= {name: getattr(experiment, name) for name in ("voltage", "semi_angle", "step")}
    else:
        arrays |= {"intensities": frames, "positions": scan.positions, "centered": True, "mask": experiment.mask}
        arrays |= {name: getattr(experiment, name) for name in ("wavelength", "pixel_size")}
        arrays |= {} if experiment.phase_plate is None else {"probe": experiment.probe()}
    with replacing(arguments.output) as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)
    counts = (
        f"{len(frames)} frames of {dimensions(frames.shape[1:])}, with {frames.sum() / len(frames):.3g} counts each"
    )
    print_lines([("scan", counts), ("wrote", str(arguments.output))])


def _limits(text: str) -> tuple[str, Any]:
    name, _, ends = text.partition("=")
    name = name.replace("-", "_")
    if name == "phase_plate":
        return name, int(ends) if ends.isdecimal() else ends or 8
    if ends.count(":") != 1:
        raise InputError(f"--vary needs NAME=LOW:HIGH, such as defocus=0nm:30nm, not {text!r}")
    return name, tuple("0m" if end == "0" else end for end in ends.split(":"))


def _first(arguments: Namespace) -> tuple[Experiment, str | None]:
    """The experiment to start from, and the specimen that comes with it. Flags overrule a file."""
    stated = {name: value for name in (*INSTRUMENT, "dose") if (value := getattr(arguments, name)) is not None}
    if isinstance(stated.get("dose"), float):
        raise InputError("an experiment's --dose is on a unit of area, such as 4000/A2 or 50/nm2")
    stated |= {} if arguments.mask is None else {"mask": only_array(arguments.mask, "mask")}
    if (source := arguments.source) is None:
        if missing := [flag(name) for name in _NEEDED if name not in stated]:
            raise InputError(f"give an earlier result, or else describe the experiment: it needs {', '.join(missing)}")
        return Experiment(**stated), None
    if source.suffix == ".json":
        return load_experiment(source, **stated)
    result = load_result(source)
    with naming(source):
        centered = json.loads(read_entries(source)["settings"]).get("centered")
        return experiment_of(result, centered is not False, **stated), str(source)


def _specimen(name: str | None) -> Any:
    if name is None or not (name in KINDS or Path(name).exists()):
        said = "is needed" if name is None else f"{name!r} is no kind and no file"
        raise InputError(f"--specimen {said}: give {', '.join(KINDS)}, an image or a result")
    if name in KINDS:
        return name
    with naming(Path(name)), open_store(Path(name)) as store:
        is_result = "format_version" in store.arrays
    return load_result(name) if is_result else np.squeeze(only_array(Path(name), "object"))


def _change(name: str, first: Experiment, best: Experiment) -> str:
    if name == "phase_plate":
        plate = np.asarray(best.phase_plate)
        return f"{dimensions(plate.shape)} points, with {plate.std():.2g} rad RMS"
    values = [float(getattr(experiment, name)) for experiment in (best, first)]
    now, before = (
        f"{1e3 * value:.3g} mrad" if name == "semi_angle" else format_length(value, True) for value in values
    )
    return f"{now}, from {before}"


def _gain(before: float, after: float) -> str:
    if after > before * (1 + _LITTLE):
        return "the first experiment lies outside these limits"
    if after > before * (1 - _LITTLE):
        return "there is little to gain"
    return f"about what {(before / after) ** 2:.2g} times the dose would gain"


def _caveats(specimen: Any) -> list[str]:
    if not isinstance(specimen, Result):
        return []
    partly = len(specimen.probe) > 1 or "Source.size" in specimen.effects or specimen.slices is not None
    notes = []
    if partly:
        notes.append("a prediction takes the beam as coherent and the specimen as thin, so it is hopeful here")
    if specimen.status:
        notes.append("the result is not OK, so what was read from it may be wrong")
    return notes
