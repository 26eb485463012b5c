"""The default solver."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..errors import InputError
from ..instruments.instrument import Request, TiledInstrument
from ..instruments.plan import SWITCHES, adds_effects, has_colours, strongest_modes
from ..model.checks import as_length, is_optimizer, per_axis
from ..model.effect import Effect
from ..model.likelihood import LikelihoodName
from ..model.misfit import require_likelihood_name
from ..model.prior import Penalty, Prior, as_priors
from ..numerics.arrays import is_concrete, is_eager
from ..optimize.minibatches import Optimizer
from ..progress import Listener
from ..result.narrowing import has_overspill, has_tails, narrowed
from ..result.result import Result, is_in, modes_of, slices_of
from ..solvers.problem import Problem, instrument_of
from ..solvers.raster import raster_start
from ..solvers.solver import Solver
from ..units import parse_quantity
from .fitting import fit_frames
from .papers_scan import fit_papers_scan
from .reflected import as_fitted, can_straighten, fit_reflected
from .rescaling import with_right_scale
from .tiles import fit_tiles
from .unstated import with_unstated_geometry
from .widened import fit_widened, needs_widening


def _as_tuple(items: object) -> tuple[object, ...]:
    return tuple(items) if isinstance(items, Sequence) and not isinstance(items, str) else (items,)


def _as_thickness(value: ArrayLike | str | None) -> Float[Array, ""] | None:
    metres = parse_quantity(value, "length", "'thickness'") if isinstance(value, str) else value
    return None if value is None else as_length("thickness", metres)


class Auto(Solver):
    """The default solver. Its arguments describe the experiment; there is nothing to tune.

    What is left at None is decided from the data. With a fixed probe that adds no more than a background and the
    frames' intensities. Under `jax.jit` and `jax.vmap` a fixed recipe runs, with one start, and the result's choices
    say so.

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
        overspill: Whether it scatters electrons beyond the detector. If so, the result has finer pixels than the scan.
        source: Whether the beam is at several positions at once, as from a source of finite size.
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
    thickness: Float[Array, ""] | None = eqx.field(default=None, converter=_as_thickness, kw_only=True)
    tilt: bool | None = eqx.field(static=True, default=None, kw_only=True)
    overspill: bool | None = eqx.field(static=True, default=None, kw_only=True)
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
        as_priors(self.priors)
        if self.optimizer is not None and not is_optimizer(self.optimizer):
            raise InputError(f"'optimizer' must be like optax.adam(0.03), not {self.optimizer!r}")
        if not isinstance(self.seed, int) or not 0 <= self.seed < 2**32:
            raise InputError(f"'seed' must be a whole number from 0 to {2**32 - 1}, not {self.seed!r}")
        for name in ("modes", "slices"):
            if getattr(self, name) is not None:
                per_axis(name, getattr(self, name), 1)
        if (self.thickness is not None or self.tilt) and (self.slices or 1) == 1:
            raise InputError("'thickness' and 'tilt' need 'slices', of 2 or more")
        if self.likelihood is not None:
            require_likelihood_name(self.likelihood)

    def like(self, result: Result) -> "Auto":
        """This solver, with the effects that it leaves open chosen as they were for an earlier result.

        It then tries none, which suits the further scans of a series.
        """
        choices: dict[str, Any] = {name: is_in(result, effect) for name, effect in SWITCHES.items()}
        choices |= {"modes": modes_of(result), "tilt": self.tilt, "tails": self.tails}
        if self.fixed_probe:
            choices = {name: choices[name] for name in ("background", "frame_scale")}
        return dataclasses.replace(self, **{name: own for name, own in choices.items() if getattr(self, name) is None})

    def _streams(self, problem: Problem) -> bool:
        return not problem.has_lifted_start

    def _solve(self, problem: Problem, start: Result | None, listener: Listener | None) -> Result:
        if isinstance(instrument := instrument_of(problem.scan), TiledInstrument):
            return self._solve_tiles(problem, instrument, start, listener)
        if start is not None:
            start = narrowed(start) if has_tails(start) and (self.tails is False or self.fixed_probe) else start
            colours = len(start.probe) // modes_of(start)
            start = dataclasses.replace(start, probe=start.probe[: self.modes and self.modes * colours])
        is_coloured = has_colours((*self.effects, *problem.instrument.geometry))
        if self.modes is not None and self.modes < len(problem.probe) and not is_coloured:
            problem = dataclasses.replace(problem, probe=jnp.asarray(strongest_modes(problem.probe, self.modes)))
        request = self._request(problem, start)

        # The paper's method gives the answer in its own setting, and a start on any raster.
        if problem.can_be_lifted:
            start = fit_papers_scan(problem, start, self.background)
            others = {name: value for name, value in request.switches.items() if name != "background"}
            needs_poisson = problem.looks_counted() if self.likelihood is None else self.likelihood != "gaussian"
            if not (
                needs_poisson
                or adds_effects(request._replace(switches=others))
                or self.optimizer
                or problem.instrument.geometry
            ):
                return start
        elif start is None and problem.has_lifted_start:
            whole = problem.filled().interpolated()
            start = fit_papers_scan(whole, None) if whole.can_be_lifted else raster_start(whole)
        result = self._fit(problem, request, start, listener)
        if not (problem.instrument.traits.may_rescale and is_concrete(result)) or problem.scan.periodic:
            return result
        problem = as_fitted(problem, result)

        def fit_again(rescaled: Problem, listener: Listener | None) -> Result:
            return self._fit(rescaled, request, None, listener)

        return with_unstated_geometry(problem, with_right_scale(problem, result, fit_again, listener))

    def _fit(self, problem: Problem, request: Request, start: Result | None, listener: Listener | None) -> Result:
        def fit(problem: Problem, request: Request, start: Result | None, listener: Listener | None) -> Result:
            return fit_frames(problem, request, Optimizer(self.optimizer), self.seed, start, listener)

        if needs_widening(problem, request, start, self.overspill):
            return fit_widened(problem, request, fit, start, listener)
        if is_eager(problem, request, start) and can_straighten(problem, request):
            return fit_reflected(problem, request, fit, start, listener)
        if start is not None and has_overspill(start):
            start = narrowed(start)
        return fit(problem if start is None else as_fitted(problem, start), request, start, listener)

    def _solve_tiles(
        self, problem: Problem, instrument: TiledInstrument, start: Result | None, listener: Listener | None
    ) -> Result:
        request = self._request(problem, None)
        if self.fixed_probe:
            raise InputError("an LED array needs the default solver, with a pupil that is fitted")
        if problem.has_probe or adds_effects(request._replace(effects=())) or self.overspill:
            raise InputError(
                "an LED array takes no probe, priors or flags for effects: its pupil and faults are fitted"
            )

        def fit_tile(tile: Problem, listener: Listener | None) -> Result:
            return fit_frames(tile, request._replace(slices=1), Optimizer(self.optimizer), self.seed, None, listener)

        return fit_tiles(problem, instrument, fit_tile, start, listener)

    def _request(self, problem: Problem, start: Result | None) -> Request:
        """What the arguments ask for, with the slices and the tails of an earlier result."""
        switches = {name: value for name in SWITCHES if (value := getattr(self, name)) is not None}
        slices = self.slices
        if start is not None and start.slices is not None:
            slices = slices or len(slices_of(start))
        if start is not None and has_tails(start):
            switches["tails"] = True
        fixed_probe = self.fixed_probe or problem.scan.periodic
        priors = as_priors(self.priors)
        return Request(
            fixed_probe, self.modes, slices, self.thickness, switches, tuple(self.effects), priors, self.likelihood
        )
