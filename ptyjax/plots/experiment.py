"""The picture of a designed experiment."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from ..design.experiment import Experiment
from ..design.prediction import Forecast, predict
from ..design.search import as_band, predicted_terms, space_of
from ..design.specimens import RINGS, ensemble_of, logarithm_of
from ..units import length_unit
from .panels import add_scale_bar, colour_limits, new_figure, show_complex, show_real

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 8
_SIDE = 96


def plot_experiment(first: Experiment, best: Experiment, vary: Mapping[str, Any], specimen: Any, band: Any) -> "Figure":
    """The error against each parameter, the information against frequency, and images before and after."""
    space = space_of(best, vary)
    widths = as_band(band, best)
    pixel = float(best.pixel_size)
    ensemble = ensemble_of(specimen, best.detector, pixel, float(best.wavelength))
    count = len(space.names)
    figure, (top, bottom) = new_figure(2, max(count + 1, 4), 3.4)
    own = np.array([getattr(best, name) for name in space.names], float) - space.ends[:, 0]
    own = np.r_[
        own / (np.ptp(space.ends, axis=1) + 1e-300),
        np.asarray(best.phase_plate).ravel() / (2 * np.pi) if space.points else [],
    ]
    for n, (axes, name) in enumerate(zip(top, space.names, strict=False)):
        shares = np.sort(np.r_[np.linspace(0, 1, _POINTS), own[n]])
        points = [np.where(np.arange(len(own)) == n, share, own) for share in shares]
        _, errors, crowding = np.array([predicted_terms(point, space, ensemble, widths) for point in points]).T
        values = space.ends[n, 0] + shares * np.ptp(space.ends[n])
        _show_curve(axes, name, values, np.where(crowding <= 1, errors, np.nan), first, best)
    predictions = {"before": predict(first, ensemble, widths), "after": predict(best, ensemble, widths)}
    _show_information(top[count], predictions, pixel)
    phase = logarithm_of(specimen, _SIDE, pixel, float(best.wavelength)).imag
    images = {"specimen": phase} | {f"{when}: error {p.error:.2g}": _image(phase, p) for when, p in predictions.items()}
    for axes, (title, image) in zip(bottom, images.items(), strict=False):
        show_real(axes, image - image.mean(), title, "cividis", limits=colour_limits(phase - phase.mean()))
        add_scale_bar(axes, _SIDE, np.full(2, pixel))
    show_complex(bottom[3], np.asarray(best.probe()), "probe")
    for axes in (*top[count + 1 :], *bottom[4:]):
        axes.remove()
    return figure


def _show_curve(
    axes: "Axes", name: str, values: np.ndarray, errors: np.ndarray, first: Experiment, best: Experiment
) -> None:
    """Where the detector cannot sample the beam, there is no curve."""
    unit, size = ("mrad", 1e-3) if name == "semi_angle" else length_unit(np.abs(values).max(), atomic=True)
    axes.plot(values / size, errors, ".-")
    for label, experiment, style in (("before", first, ":"), ("after", best, "-")):
        axes.axvline(float(getattr(experiment, name)) / size, color="gray", linestyle=style, label=label)
    axes.set(xlabel=f"{name.replace('_', '-')} ({unit})", ylabel="predicted error", ylim=(0, 1.15 * np.nanmax(errors)))
    axes.legend(loc="lower right")


def _show_information(axes: "Axes", predictions: Mapping[str, Forecast], pixel: float) -> None:
    (unit, size) = length_unit(pixel, atomic=True)
    shown = RINGS < 0.5
    for label, prediction in predictions.items():
        axes.plot(RINGS[shown] * size / pixel, np.asarray(prediction.information)[shown], label=label)
    axes.set(title="information, over the most possible", xlabel=f"frequency (1/{unit})", ylim=(0, None))
    axes.legend()


def _image(phase: Float[np.ndarray, "side side"], prediction: Forecast) -> Float[np.ndarray, "side side"]:
    """The specimen through the predicted transfer, with noise of the predicted spectrum."""
    radii = np.hypot(*np.ix_(*map(np.fft.fftfreq, phase.shape)))
    transfer, noise = (np.interp(radii, RINGS, values) for values in (prediction.transfer, prediction.noise))
    white = np.random.default_rng(0).normal(size=phase.shape)
    return np.fft.ifft2(transfer * np.fft.fft2(phase) + np.sqrt(noise) * (radii > 0) * np.fft.fft2(white)).real
