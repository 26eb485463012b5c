"""`ptyjax simulate`."""

from argparse import Namespace

import jax
import numpy as np

from ..errors import InputError
from ..io.dataset import Dataset, write_scan
from ..io.writing.marks import Kind
from ..io.writing.names import require_replaceable
from ..model.checks import require_fit
from ..model.forward import measure
from ..model.noise import add_gaussian_noise, add_poisson_noise
from ..model.objects import random_object, random_specimen
from ..model.scan import Scan, full_scan
from ..model.windows import exponential_window, gaussian_window
from .arguments import refuse_flags
from .report import describe_scan, print_lines

_OF_PLAIN_SCAN = ("shape", "object", "phase_range", "window", "size", "frequencies", "step", "snr", "dose")


def run(arguments: Namespace) -> None:
    """Write a simulated scan, with its truth."""
    if arguments.output.suffix.lower() != ".npz":
        raise InputError(f"{arguments.output}: a simulated scan's name must end in .npz")
    if arguments.experiment:
        from . import experiment

        refuse_flags(arguments, _OF_PLAIN_SCAN, f"is not for an experiment, which {arguments.experiment} describes")
        return experiment.simulate(arguments)
    if arguments.specimen:
        raise InputError("--specimen is for an experiment from `ptyjax design`; otherwise see --object")
    if arguments.object == "white":
        refuse_flags(arguments, ["phase_range"], "is for --object specimen: a white object has every phase")
    require_replaceable(arguments.output, Kind.SIMULATION)
    data = simulate(arguments)
    write_scan(arguments.output, data)
    print_lines([("scan", describe_scan(data)), ("wrote", str(arguments.output))])


def simulate(arguments: Namespace) -> Dataset:
    """The scan that the arguments of `ptyjax simulate` describe."""
    shape = tuple(arguments.shape)
    size = (arguments.size,) * len(shape)
    require_fit(size, shape, "--size")
    window = gaussian_window(size) if arguments.window == "gaussian" else exponential_window(size)
    if arguments.step is None:
        scan = full_scan(shape)
    else:
        counts = [(d - arguments.size) // arguments.step + 1 for d in shape]
        scan = Scan(arguments.step * np.indices(counts).reshape(len(shape), -1).T, centered=True)

    object_key, noise_key = jax.random.split(jax.random.key(arguments.seed))
    shape = scan.object_shape(size)
    if arguments.object == "white":
        truth = random_object(object_key, shape)
    else:
        truth = random_specimen(object_key, shape, arguments.phase_range)
    y = measure(truth, window, scan, frequencies=arguments.frequencies)
    if arguments.dose is None:
        y = add_gaussian_noise(noise_key, y, arguments.snr)
    else:
        y = (add_poisson_noise(noise_key, y, arguments.dose) * arguments.dose).round()
        window = window * np.sqrt(arguments.dose)
    return Dataset(np.asarray(y), np.asarray(window), scan, np.asarray(truth))
