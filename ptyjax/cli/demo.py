"""`ptyjax demo`."""

from argparse import Namespace

import jax
import numpy as np
from jaxtyping import Complex

from ..analysis.unwrap import unwrapped_phase
from ..analysis.view import view_for
from ..design.experiment import Experiment
from ..design.rehearsal import rehearse
from ..io.dataset import Dataset
from ..io.writing.marks import Kind, Mark
from ..io.writing.names import output_name
from ..model.forward import measure
from ..model.noise import add_gaussian_noise
from ..model.scan import full_scan
from ..model.windows import gaussian_window
from ..plots.comparison import show_phases
from ..plots.panels import new_figure, show_complex, show_object
from ..plots.result import save_picture
from ..solvers.direct import SubspaceCompletion
from ..solvers.wirtinger import WirtingerFlow
from .compare import print_comparison
from .progress import progress
from .report import describe_scan, print_lines, summary

_SIDE = 96
_SPOKES = 14


def run(arguments: Namespace) -> None:
    """The paper's method beside Wirtinger Flow, and then an X-ray scan whose probe is not known."""
    mark = Mark(Kind.DEMONSTRATION)
    output = output_name(arguments.output, "demo.png", mark)
    figure, (top, bottom) = new_figure(2, 3, side=4.4)
    x = _star()
    window = np.asarray(gaussian_window((4, 4)))
    y = np.asarray(add_gaussian_noise(jax.random.key(0), measure(x, window), snr=60))
    data = Dataset(y.reshape(-1, *y.shape[2:]), window, full_scan(x.shape), x)
    print(f"The paper's setting: {describe_scan(data)}, with a known Gaussian window, at 60 dB.")
    show_phases(list(top), print_comparison(data, [SubspaceCompletion(1e-3), WirtingerFlow(steps=200)]))

    optics = {"energy": "8keV", "pixel_size": "20nm", "semi_angle": "1.35mrad", "defocus": "200um"}
    experiment = Experiment(**optics, detector=64, step="160nm", field="4um", dose="100/nm2", spiral=True)  # type: ignore[arg-type]
    counts, scan, x = rehearse(experiment, "chip", 0)
    data = Dataset(counts, None, scan)
    print("\nA chip under X-rays, with counting noise and no probe given.")
    with progress(quiet=False) as listener:
        result = data.reconstruct(progress=listener)
    print_lines(summary(result))
    view = view_for(result)
    truth = np.pad(np.angle(x), [(0, max(n - m, 0)) for n, m in zip(result.object.shape, x.shape, strict=True)])
    show_object(bottom[0], truth, "a chip\nphase (rad)", view)
    show_object(bottom[1], unwrapped_phase(result), "the default solver, with no probe given\nphase (rad)", view)
    show_complex(bottom[2], np.asarray(result.probe[0]), "the probe that it found")
    save_picture(figure, output, mark)
    print_lines([("wrote", str(output))])


def _star() -> Complex[np.ndarray, "rows columns"]:
    rows, columns = np.indices((_SIDE, _SIDE)) - (_SIDE - 1) / 2
    radius = np.hypot(rows, columns)
    spokes = np.clip(0.5 + radius / _SPOKES * np.sin(_SPOKES * np.arctan2(rows, columns)), 0, 1)
    return np.exp((2j - 0.3) * spokes * np.clip(0.46 * _SIDE - radius, 0, 1)).astype(np.complex64)
