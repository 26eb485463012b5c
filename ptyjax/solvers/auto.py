"""The default solver, and `reconstruct`."""

import dataclasses
from collections.abc import Sequence
from typing import Any, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from ..diagnostics.noise import LikelihoodName
from ..effects.modes import orthogonal_modes
from ..effects.priors import Penalty, Prior
from ..errors import InputError
from ..model.checks import as_length, is_optimizer, per_axis
from ..model.effect import Effect
from ..model.scan import Scan
from ..model.stack import Stack
from ..numerics.compiling import is_eager
from ..numerics.elementary import divide, sqrt
from ..stages.band import energy
from ..stages.general_completion import fit_object
from ..stages.inversion import Spectra
from ..units import parse_quantity
from .fitting import fit_frames, judge_again
from .lifted import Answer, solve_lifted
from .pieces import fit_pieces
from .plan import asks_for_effects
from .problem import Listener, Problem, Solver, pose
from .raster import raster_start
from .result import Result, narrowed, slices_of
from .resuming import suited_start

_NOT_LIFTED = ("poisson", "amplitude")


def _as_tuple(items: Any) -> tuple[Any, ...]:
    return tuple(items) if isinstance(items, Sequence) and not isinstance(items, str) else (items,)


def _as_thickness(value: Any) -> Any:
    metres = parse_quantity(value, "length", "'thickness'") if isinstance(value, str) else value
    return None if value is None else as_length("thickness", metres)


class Auto(Solver):
    """The default solver. Its arguments describe the experiment; there is nothing to tune.

    What is left at None is decided from the data. With a fixed probe, and under `jax.jit`, `vmap` or `grad`, that adds
    no more than a background and the frames' intensities.

    Args:
        fixed_probe: Use the probe exactly as given. A periodic scan always does; an open one otherwise refines it.
        modes: Fit the probe as this many incoherent modes. Of a given probe with more, the strongest are kept.
        refine_positions: Whether to correct the positions.
        motion: Whether the stage moves on during an exposure.
        varying_probe: Whether the beam's focus and direction change from frame to frame.
        blur: Whether the detector spreads light to the pixels nearby.
        tails: Whether the beam's tails leave the window. If so, the probe has twice the detector's side.
        slices: Fit a thick specimen as this many slices. The scan must have a wavelength and a pixel size.
        thickness: Of all slices together, in metres or as text such as "12nm". Otherwise it is fitted.
        tilt: Whether the thick specimen leans against the beam.
        source: Whether the beam is in several places at once, as from a source of finite size.
        background: Whether to fit counts that are added to every frame.
        frame_scale: Whether to fit each frame's beam intensity.
        likelihood: "poisson", "gaussian", or "amplitude" for the misfit of square roots.
        effects: Your own instances of `Effect`, to fit with the rest.
        priors: Any of `TotalVariation`, `Smoothness`, `PhaseOnly` and `NonNegativePhase`, or functions of the object
            and the probe that return minus a log probability.
        optimizer: An optax optimiser for the steps on minibatches.
        seed: Of the minibatches, and of the frames that are held out.
    """

    fixed_probe: bool = eqx.field(static=True, default=False, kw_only=True)
    modes: int | None = eqx.field(static=True, default=None, kw_only=True)
    refine_positions: bool | None = eqx.field(static=True, default=None, kw_only=True)
    motion: bool | None = eqx.field(static=True, default=None, kw_only=True)
    varying_probe: bool | None = eqx.field(static=True, default=None, kw_only=True)
    blur: bool | None = eqx.field(static=True, default=None, kw_only=True)
    tails: bool | None = eqx.field(static=True, default=None, kw_only=True)
    slices: int | None = eqx.field(static=True, default=None, kw_only=True)
    thickness: Any = eqx.field(default=None, converter=_as_thickness, kw_only=True)
    tilt: bool | None = eqx.field(static=True, default=None, kw_only=True)
    source: bool | None = eqx.field(static=True, default=None, kw_only=True)
    background: bool | None = eqx.field(static=True, default=None, kw_only=True)
    frame_scale: bool | None = eqx.field(static=True, default=None, kw_only=True)
    likelihood: LikelihoodName | None = eqx.field(static=True, default=None, kw_only=True)
    effects: Sequence[Effect] = eqx.field(default=(), converter=_as_tuple, kw_only=True)
    priors: Sequence[Prior | Penalty] = eqx.field(default=(), converter=_as_tuple, kw_only=True)
    optimizer: Any = eqx.field(static=True, default=None, kw_only=True)
    seed: int = eqx.field(static=True, default=0, kw_only=True)

    def __check_init__(self) -> None:
        if not all(isinstance(effect, Effect) for effect in self.effects):
            raise InputError(f"'effects' must be instances of subclasses of Effect, not {self.effects!r}")
        if len({type(effect).__name__ for effect in self.effects}) < len(self.effects):
            raise InputError("'effects' must be of classes with different names, which are their keys in the result")
        if not all(isinstance(p, Prior) or (callable(p) and not isinstance(p, type)) for p in self.priors):
            raise InputError(f"'priors' must be like TotalVariation(1.0), or functions, not {self.priors!r}")
        if self.optimizer is not None and not is_optimizer(self.optimizer):
            raise InputError(f"'optimizer' must be like optax.adam(0.03), not {self.optimizer!r}")
        if not isinstance(self.seed, int) or self.seed < 0:
            raise InputError(f"'seed' must be a whole number from 0 up, not {self.seed!r}")
        for name in ("modes", "slices"):
            if getattr(self, name) is not None:
                per_axis(name, getattr(self, name), 1)
        if (self.thickness is not None or self.tilt) and (self.slices or 1) == 1:
            raise InputError("'thickness' and 'tilt' need 'slices', of 2 or more")
        if self.likelihood not in (None, *get_args(LikelihoodName)):
            raise InputError(f"'likelihood' must be one of {get_args(LikelihoodName)}, not {self.likelihood!r}")

    def _streams(self, problem: Problem) -> bool:
        return not problem.has_lifted_start

    def _asked(self, start: Result | None) -> dict[str, Any]:
        """The arguments by name, with the slices and the tails of an earlier result."""
        asked = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if start is not None:
            asked["slices"] = self.slices or (len(slices_of(start)) if start.slices is not None else None)
            asked["tails"] = self.tails or start.probe.shape != narrowed(start).probe.shape or self.tails
        return asked

    def _solve(self, problem: Problem, start: Result | None, listener: Listener | None) -> Result:
        if problem.instrument.has_pieces:
            return fit_pieces(problem, self._asked(None), start, listener)
        if start is not None:
            start = narrowed(start) if self.tails is False or self.fixed_probe else start
            start = dataclasses.replace(start, probe=start.probe[: self.modes])
        asked = self._asked(start)
        if self.modes is not None and self.modes < len(problem.probe):
            problem = dataclasses.replace(problem, probe=orthogonal_modes(problem.probe)[: self.modes])
        if problem.can_be_lifted:
            start = _run_lifted(problem, None if start is None else start.object)
            counted = self.likelihood is None and problem.looks_counted()
            if not (counted or asks_for_effects(asked) or self.optimizer or self.likelihood in _NOT_LIFTED):
                return start
        elif start is None and problem.has_lifted_start:
            whole = problem.filled().interpolated()
            start = _run_lifted(whole, None) if whole.can_be_lifted else raster_start(whole)
        return fit_frames(problem, asked, start, listener)


@eqx.filter_jit
def _run_lifted(problem: Problem, start: Complex[Array, "*shape"] | None) -> Result:
    _, unit, brightness = problem.normalised()

    def complete_and_refine(spectra: Spectra) -> Answer:
        scaled = None if start is None else (start * (brightness / jnp.sqrt(unit))).astype(spectra.data.dtype)
        x, values = fit_object(spectra, start=scaled)
        return Answer(x, sqrt(divide(2 * values, energy(spectra.data))))

    return solve_lifted(problem, "Auto", complete_and_refine)


def residual_by_frame(y: Any, window: Any, scan: Scan, result: Result) -> Float[np.ndarray, " frames"]:
    """That of a result on these frames of its scan, which it need not have seen."""
    return judge_again(pose(y, window, scan), Auto()._asked(result), result)


def reconstruct(
    y: Float[ArrayLike, "..."] | Stack,
    window: Inexact[ArrayLike, "*window"] | None,
    solver: Solver | None = None,
    *,
    scan: Scan | None = None,
    start: Result | None = None,
    progress: Listener | None = None,
) -> Result:
    """Recover the object from intensities, in the precision of `y`.

    Args:
        y: The intensities, as `measure` returns them: object.shape + detector, or (frames, *detector) with a scan.
            NaN marks a value that was not measured.
        window: The window, or probe. For an open scan, None has it estimated from the data.
        solver: By default `Auto()`.
        scan: The geometry, unless it is the paper's: every cyclic shift, zero frequency first.
        start: An earlier result of the same scan, from any solver, to go on from.
        progress: Called after each pass of a fit on the frames, outside `jax.jit`.
    """
    solver = Auto() if solver is None else solver
    if not isinstance(solver, Solver):
        raise InputError(f"'solver' must be a solver such as BlockPR(), not {solver!r}")
    problem = pose(y, window, scan)
    if problem.stack and not (solver._streams(problem) and is_eager(problem, solver, start)):
        problem = pose(problem.stack[:], window, scan)
    if problem.instrument.has_pieces:
        if not isinstance(solver, Auto) or solver.fixed_probe:
            raise InputError("an LED array needs the default solver, with a pupil that is fitted")
    elif start is not None:
        problem, start = suited_start(problem, start, problem.has_probe and getattr(solver, "fixed_probe", True))
    return solver._solve(problem, start, progress)
