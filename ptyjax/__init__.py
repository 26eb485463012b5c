"""Differentiable ptychographic phase retrieval in JAX.

The public names are those in `__all__`. They load when first used, so that `ptyjax --help` need not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

_EXPORTS = {
    "errors": ["InputError"],
    "model.windows": ["exponential_window", "gaussian_window"],
    "model.objects": ["random_object", "random_specimen"],
    "model.scan": ["Scan"],
    "model.propagation": ["FarField", "NearField"],
    "model.detector": ["Detector"],
    "model.optics": ["aperture_probe", "electron_wavelength", "focused_probe"],
    "instruments.stem.microscope": ["Calibration"],
    "instruments.stem.calibration": ["calibrate"],
    "instruments.leds.building": ["led_array"],
    "model.effect": ["Effect"],
    "effects.priors": ["NonNegativePhase", "PhaseOnly", "Smoothness", "TotalVariation"],
    "model.forward": ["measure"],
    "model.noise": ["add_gaussian_noise", "add_poisson_noise"],
    "model.metrics": ["relative_error"],
    "stages": ["Band", "Inverse", "complete", "complete_general", "invert", "lift", "magnitudes", "synchronize"],
    "stages.inversion": ["singular_values"],
    "solvers.auto": ["Auto", "reconstruct"],
    "solvers.direct": ["BlockPR", "SubspaceCompletion"],
    "solvers.wirtinger": ["WirtingerFlow"],
    "solvers.result": ["Result"],
    "diagnostics.status": ["Status"],
    "analysis.unwrap": ["unwrapped_phase"],
    "analysis.resolution": ["Resolution", "resolution"],
    "design.bound": ["cramer_rao", "estimate_error"],
    "design.experiment": ["Experiment"],
    "design.search": ["design_experiment", "predict_error"],
    "design.tuning": ["Design", "design_window", "tune_epsilon"],
    "io.dataset": ["Dataset"],
    "io.load": ["load"],
    "io.writing.export": ["export"],
    "io.writing.results": ["load_result", "save_result"],
    "plots.live": ["LiveView"],
    "plots.result": ["plot"],
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULE_OF)

if TYPE_CHECKING:
    from .analysis.resolution import Resolution, resolution
    from .analysis.unwrap import unwrapped_phase
    from .design.bound import cramer_rao, estimate_error
    from .design.experiment import Experiment
    from .design.search import design_experiment, predict_error
    from .design.tuning import Design, design_window, tune_epsilon
    from .diagnostics.status import Status
    from .effects.priors import NonNegativePhase, PhaseOnly, Smoothness, TotalVariation
    from .errors import InputError
    from .instruments.leds.building import led_array
    from .instruments.stem.calibration import calibrate
    from .instruments.stem.microscope import Calibration
    from .io.dataset import Dataset
    from .io.load import load
    from .io.writing.export import export
    from .io.writing.results import load_result, save_result
    from .model.detector import Detector
    from .model.effect import Effect
    from .model.forward import measure
    from .model.metrics import relative_error
    from .model.noise import add_gaussian_noise, add_poisson_noise
    from .model.objects import random_object, random_specimen
    from .model.optics import aperture_probe, electron_wavelength, focused_probe
    from .model.propagation import FarField, NearField
    from .model.scan import Scan
    from .model.windows import exponential_window, gaussian_window
    from .plots.live import LiveView
    from .plots.result import plot
    from .solvers.auto import Auto, reconstruct
    from .solvers.direct import BlockPR, SubspaceCompletion
    from .solvers.result import Result
    from .solvers.wirtinger import WirtingerFlow
    from .stages import Band, Inverse, complete, complete_general, invert, lift, magnitudes, synchronize
    from .stages.inversion import singular_values


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'ptyjax' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_MODULE_OF[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
