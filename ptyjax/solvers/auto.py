"""The default solver, and `reconstruct`."""

import dataclasses
from collections.abc import Sequence
from typing import Any, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from ..effects.background import Background
from ..effects.blur import Blur
from ..effects.descan import descan_of
from ..effects.frame_scale import FrameScale
from ..effects.modes import Modes, orthogonal_modes
from ..effects.motion import Motion
from ..effects.positions import Positions
from ..effects.priors import OwnPrior, Penalty, Prior
from ..effects.pupil import Pupil
from ..effects.raster import raster_of
from ..effects.slices import Slices, require_room, require_spacing
from ..effects.source import Source
from ..effects.specimen import Specimen
from ..effects.tails import Tails
from ..effects.tilt import COLUMNS, Tilt
from ..effects.varying_probe import VaryingProbe
from ..errors import InputError
from ..fitting.state import LikelihoodName, Plan
from ..model.checks import as_length, per_axis
from ..model.effect import Effect
from ..model.propagation import FarField
from ..model.scan import Scan
from ..model.stack import Stack
from ..numerics.control import is_eager
from ..numerics.elementary import divide, sqrt
from ..stages.band import energy
from ..stages.general_completion import fit_object
from ..stages.inversion import Spectra
from ..units import parse_quantity
from .lifted import Answer, solve_lifted
from .on_frames import fit_frames
from .problem import Listener, Problem, Solver, pose
from .raster import raster_start
from .result import Result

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
        optimizer: An optax optimiser for the steps on small batches.
        seed: Of the random batches.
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
    optimizer: optax.GradientTransformation | None = eqx.field(static=True, default=None, kw_only=True)
    seed: int = eqx.field(static=True, default=0, kw_only=True)

    def __check_init__(self) -> None:
        if not all(isinstance(effect, Effect) for effect in self.effects):
            raise InputError(f"'effects' must be instances of subclasses of Effect, not {self.effects!r}")
        if len({type(effect).__name__ for effect in self.effects}) < len(self.effects):
            raise InputError("'effects' must be of classes with different names, which are their keys in the result")
        if not all(isinstance(p, Prior) or (callable(p) and not isinstance(p, type)) for p in self.priors):
            raise InputError(f"'priors' must be like TotalVariation(1.0), or functions, not {self.priors!r}")
        if not isinstance(self.optimizer, optax.GradientTransformation | None):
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

    def _plan(self, problem: Problem, start: Result | None) -> Plan:
        free, given, raster = not (self.fixed_probe or problem.scan.periodic), len(problem.probe), problem.scan._raster
        if not free:
            problem.require_probe("a fixed probe")
        if self.tails and not (free and isinstance(problem.scan.propagator, FarField)):
            raise InputError("'tails' needs a probe that is refined, and frames in the far field")
        modes = self.modes or (len(start.probe) if start is not None and free else given)
        if modes > given and not free:
            raise InputError(
                f"'modes' is {modes}, but 'window' has {given}: only a probe that is refined can gain modes"
            )
        period = raster.steps if raster and max(raster.steps) > 1 and not self.refine_positions else None
        priors = [p if isinstance(p, Prior) else OwnPrior(jax.tree_util.Partial(p)) for p in self.priors]
        known = problem.scan._calibration
        # A probe that is free in every pixel can imitate a background, which hides the evidence. So it gets one.
        # But a background would hide the evidence for depth.
        slices = self._slices(problem, start, free, modes)
        background = ((free and known is None and not slices) or None) if self.background is None else self.background
        wishes = [(Modes(modes), free), (FrameScale(), self.frame_scale), (Background(), background)]
        wishes += [(effect, True) for effect in (*self.effects, *priors, *slices, *self._microscope(problem, free))]
        count = slices[0].count if slices else 1
        usual = None if known is None else False  # Under a calibrated electron beam these are not tried.
        optional = [
            (Slices(2), False if self.slices else None),
            (Tilt(), known is not None and free and count >= COLUMNS if self.tilt is None else self.tilt),
            (Source(), self.source if known is not None or self.source else False),
            (Pupil(holds=False), False if known is None else None),
            (Positions(), self.refine_positions),
            (Motion(), self.motion or (usual if self.motion is None else False)),
            (Blur(), self.blur),
            (VaryingProbe(), self.varying_probe or (usual if self.varying_probe is None else False)),
            (Modes(modes + 1), None if self.modes is None else False),
            (Tails(), self.tails or (usual if self.tails is None else False)),
        ]
        wishes = [wish for wish in wishes if wish[1] is not False] + [wish for wish in optional if wish[1]]
        effects, wanted = zip(*sorted(wishes, key=lambda wish: wish[0]._order), strict=True) if wishes else ((), ())
        trials = tuple(effect for effect, wish in optional if wish is None and free)
        spare = (Background,) if background and self.background is None else ()
        return Plan(effects, wanted, trials, spare, free, modes, self.likelihood, period, self.optimizer, self.seed)

    def _microscope(self, problem: Problem, free: bool) -> list[Effect]:
        """What the calibration of an electron microscope calls for."""
        known = problem.scan._calibration
        if known is None or not free:
            return [] if known is None else [*descan_of(known)]
        turns = None if self.refine_positions is False else raster_of(known, problem.scan.positions)
        whole = problem.window_shape == problem.detector and not self.tails
        effects = [*descan_of(known), turns, Pupil() if whole else None, None if self.priors else Specimen()]
        return [effect for effect in effects if effect is not None]

    def _slices(self, problem: Problem, start: Result | None, free: bool, modes: int) -> list[Slices]:
        """As many as are asked for, or as an earlier result has."""
        count = self.slices or (1 if start is None else len(start._stack()))
        if count == 1:
            return []
        unit = problem.scan._depth_unit()
        require_room(count, modes, problem.shape, problem.window_shape, problem.probe.dtype)
        if self.thickness is None:
            return [Slices(count, midway=free)]
        spacing = self.thickness / count / unit
        require_spacing(spacing, self.thickness, count, problem.window_shape)
        return [Slices(count, spacing, midway=free)]

    def _streams(self, problem: Problem) -> bool:
        return not problem.has_lifted_start

    def _solve(self, problem: Problem, start: Result | None, listener: Listener | None) -> Result:
        start = start._narrowed() if start is not None and (self.tails is False or self.fixed_probe) else start
        if self.modes is not None and self.modes < len(problem.probe):
            problem = dataclasses.replace(problem, probe=orthogonal_modes(problem.probe)[: self.modes])
        plan = self._plan(problem, start)
        if problem.can_be_lifted:
            start = _run_lifted(problem, None if start is None else start.object)
            counted = self.likelihood is None and problem.looks_counted()
            if not (counted or True in plan.wanted or self.optimizer or self.likelihood in _NOT_LIFTED):
                return start
        elif start is None and problem.has_lifted_start:
            whole = problem.filled().interpolated()
            start = _run_lifted(whole, None) if whole.can_be_lifted else raster_start(whole)
        return fit_frames(problem, plan, start, listener)


@eqx.filter_jit
def _run_lifted(problem: Problem, start: Complex[Array, "*shape"] | None) -> Result:
    _, unit, brightness = problem.normalised()

    def complete_and_refine(spectra: Spectra) -> Answer:
        scaled = None if start is None else (start * (brightness / jnp.sqrt(unit))).astype(spectra.data.dtype)
        x, values = fit_object(spectra, start=scaled)
        return Answer(x, sqrt(divide(2 * values, energy(spectra.data))))

    return solve_lifted(problem, "Auto", complete_and_refine)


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
    if start is not None:
        problem.require_start(start)
    return solver._solve(problem, start, progress)
