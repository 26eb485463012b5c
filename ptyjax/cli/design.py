"""`ptyjax design`."""

import functools
import sys
from argparse import Namespace

import jax
import jax.numpy as jnp
import numpy as np

from ..auto.auto import Auto
from ..design.trials import Objective, Objects, Trials
from ..design.tuning import design_window
from ..errors import InputError, naming
from ..io.preparing.geometry import only_array
from ..io.writing.atomic import replacing
from ..io.writing.marks import Kind, Mark
from ..io.writing.names import output_name, picture_beside
from ..model.checks import as_numbers
from ..model.objects import random_object
from ..model.windows import gaussian_window
from ..plots.design import plot_design
from ..plots.result import save_picture
from . import experiment
from .arguments import INSTRUMENT, refuse_flags
from .report import print_lines
from .solving import choose_solver

_OF_WINDOW = ("start", "size", "shape", "objects", "epsilon", "constraint", "steps", "seed", "snr")


def run(arguments: Namespace) -> None:
    """Design an experiment, or else a window for the paper's scan."""
    if arguments.source or arguments.given & {"vary", "specimen", "band", "mask", *INSTRUMENT}:
        refuse_flags(arguments, _OF_WINDOW, "is for the design of a window, and not of an experiment")
        return experiment.design(arguments)
    if isinstance(arguments.dose, str):
        raise InputError("a window's --dose is a number of photons a frame. For an experiment, give --vary")
    arguments.objective = arguments.objective or "auto"
    return _design_window(arguments)


def _design_window(arguments: Namespace) -> None:
    if arguments.output and arguments.output.suffix != ".npy":
        raise InputError(f"{arguments.output}: a window's name must end in .npy")
    inputs = [path for path in (arguments.start, arguments.objects) if path]
    output = output_name(arguments.output, "window.npy", Mark(Kind.WINDOW), inputs)
    picture_mark = Mark(Kind.DESIGN_PICTURE, owner=output.name)
    picture = picture_beside(output, picture_mark, inputs)
    shape = tuple(arguments.shape)
    objects: Objects = functools.partial(random_object, shape=shape)
    if arguments.objects:
        with naming(arguments.objects):
            objects = only_array(arguments.objects, "objects")
            shape = objects.shape[1:]
    start = gaussian_window((arguments.size,) * max(len(shape), 1))
    if arguments.start:
        refuse_flags(arguments, ["size"], "is that of the Gaussian, which --start replaces")
        with naming(arguments.start):
            start = as_numbers("window", only_array(arguments.start, "probe"))
    epsilon = 0.0 if arguments.epsilon is None and arguments.objective == "completion" else arguments.epsilon
    solver = choose_solver(arguments.objective, epsilon, Auto())
    objective: Objective = "bound" if arguments.objective == "bound" else solver
    snr, dose = (arguments.snr, None) if arguments.dose is None else (None, arguments.dose)
    trials = Trials(objects, start, snr, dose)

    print(f"designing: {arguments.steps} steps", file=sys.stderr)
    design_key, curve_key = jax.random.split(jax.random.key(arguments.seed))
    design = design_window(
        start,
        objects,
        snr=snr,
        dose=dose,
        objective=objective,
        constraint=arguments.constraint,
        steps=arguments.steps,
        key=design_key,
    )
    with replacing(output) as file:
        np.save(file, design.window)

    levels = np.arange(20.0, 81, 15) if dose is None else dose * np.logspace(-2, 2, 5)
    validator = trials.validator()
    windows = {"before": start.astype(jnp.result_type(start, design.window)), "after": design.window}
    curves = {
        name: [float(validator(w, objective, curve_key, True, jnp.asarray(v, float))) for v in levels]
        for name, w in windows.items()
    }
    save_picture(plot_design(windows, shape, levels, curves, poisson=dose is not None), picture, picture_mark)
    gain = f"{float(design.before):.3g} before, {float(design.after):.3g} after: {float(design.gain):.3g} times lower"
    print_lines([("error", f"{gain}, on trials not trained on"), ("wrote", f"{output} and {picture}")])
