"""The default solver, and `reconstruct`."""

from collections.abc import Sequence
from typing import Any, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from ..effects.background import Background
from ..effects.blur import Blur
from ..effects.descan import Descan
from ..effects.frame_scale import FrameScale
from ..effects.modes import Modes
from ..effects.motion import Motion
from ..effects.positions import Positions
from ..effects.priors import OwnPrior, Penalty, Prior
from ..effects.raster import raster_of
from ..effects.pupil import Pupil
from ..effects.slices import Slices
from ..effects.source import Source
from ..effects.tilt import Tilt
from ..effects.tails import Tails
from ..effects.varying_probe import VaryingProbe
from ..errors import InputError
from ..fitting.state import LikelihoodName, Plan
from ..model.checks import per_axis
from ..model.effect import Effect
from ..model.propagation import FarField
from ..model.scan import Scan
from ..model.stack import Stack
from ..numerics.control import is_eager
from ..numerics.elementary import divide, sqrt
from ..stages.band import energy
from ..stages.general_completion import fit_object
from ..stages.inversion import Spectra
from .lifted import Answer, solve_lifted
from .on_frames import fit_frames
from .problem import Listener, Problem, Solver, pose
from .raster import raster_start
from .result import Result

_NOT_LIFTED = ("poisson", "amplitude")


def _as_tuple(items: Any) -> tuple[Any, ...]:
    return tuple(items) if isinstance(items, Sequence) and not isinstance(items, str) else (items,)


class Auto(Solver):
    """The default solver. Its arguments describe the experiment; there is nothing to tune.

    What is left at None is decided from the data. With a fixed probe, and under `jax.jit`, `vmap` or `grad`, that adds
    no more than a background and the frames' intensities.

    Args:
        fixed_probe: Use the probe exactly as given. A periodic scan always does; an open one otherwise refines it.
        modes: Fit the probe as this many incoherent modes. 
        refine_positions: Whether to correct the positions.
        motion: Whether the stage moves on during an exposure.
        varying_probe: Whether the beam's focus and direction change from frame to frame.
        blur: Whether the detector spreads light to the pixels nearby.
        tails: Whether the beam's tails leave the window. If so, the probe has twice the detector's side.
        background: Whether to fit counts that are added to every frame.
        frame_scale: Whether to fit each frame's beam intensity.
        likelihood: "poisson", "gaussian", or "amplitude" for the misfit of square roots.
        effects: Your own instances of `Effect`, to fit with the rest.
        priors: Any of `TotalVariation`, `Smoothness`, `PhaseOnly` and `NonNegativePhase`, or functions of the object and
            the probe that return minus a log probability.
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
    thickness: float | str | None = eqx.field(static=True, default=None, kw_only=True)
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
        if self.modes is not None:
            per_axis("modes", self.modes, 1)
        if self.likelihood not in (None, *get_args(LikelihoodName)):
            raise InputError(f"'likelihood' must be one of {get_args(LikelihoodName)}, not {self.likelihood!r}")

    def _plan(self, problem: Problem, start: Result | None) -> Plan:
        free, given, raster = not (self.fixed_probe or problem.scan.periodic), len(problem.probe), problem.scan._raster
        if not free:
            problem.require_probe("a fixed probe")
        if self.tails and not (free and isinstance(problem.scan.propagator, FarField)):
            raise InputError("'tails' needs a probe that is refined, and frames in the far field")
        modes = self.modes or (len(start.probe) if start is not None and free else given)
        if modes < given or (modes > given and not free):
            raise InputError(
                f"'modes' is {modes}, but 'window' has {given}: only a probe that is refined can gain modes"
            )
        period = raster.steps if raster and max(raster.steps) > 1 and not self.refine_positions else None
        priors = [p if isinstance(p, Prior) else OwnPrior(jax.tree_util.Partial(p)) for p in self.priors]
        # A probe that is refined can imitate a background, which hides the evidence. So there it is always fitted.
        background = (free or None) if self.background is None else self.background
        wishes = [(Modes(modes), free), (FrameScale(), self.frame_scale), (Background(), background)]
        wishes += [(effect, True) for effect in (*self.effects, *priors)]
        wishes += [(Slices(self.slices, **self._depth(problem)), True)] if (self.slices or 1) > 1 else []
        if (known := problem.scan._calibration) is not None:
            wishes += [(Pupil(), free)]
            cells = known._cells - known._cells.mean(axis=0)
            wishes += [(Descan(known.descan, cells), True)] if known.descan.any() else []
            turns = raster_of(known, problem.scan.positions) if free and self.refine_positions is not False else None
            wishes += [] if turns is None else [(turns, True)]
        optional = [
            (Positions(), self.refine_positions),
            (Motion(), self.motion),
            (Blur(), self.blur),
            (VaryingProbe(), self.varying_probe),
            (Modes(modes + 1), None if self.modes is None else False),
            (Tails(), self.tails),
        ]
        wishes = sorted([w for w in wishes if w[1] is not False] + [w for w in optional if w[1]], key=lambda w: w[0]._order)
        trials = tuple(effect for effect, wanted in optional if wanted is None and free)
        effects, wanted = tuple(wish[0] for wish in wishes), tuple(wish[1] for wish in wishes)
        return Plan(effects, wanted, trials, free, modes, self.likelihood, period, self.optimizer, self.seed)

    def _depth(self, problem, ):
        return dict(midway=not self.fixed_probe, first=None if self.thickness is None else self.thickness/self.slices/problem.scan._depth_unit())

    def _streams(self, problem: Problem) -> bool:
        return not problem.has_lifted_start

    def _solve(self, problem: Problem, start: Result | None, listener: Listener | None) -> Result:
        start = start._narrowed() if start is not None and (self.tails is False or self.fixed_probe) else start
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
