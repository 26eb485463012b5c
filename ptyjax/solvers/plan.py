"""From the arguments of `Auto`, and what the instrument advises, to what is fitted."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..descent.minibatches import Optimizer
from ..diagnostics.noise import LikelihoodName
from ..effects.background import Background
from ..effects.blur import Blur
from ..effects.frame_scale import FrameScale
from ..effects.modes import Modes
from ..effects.motion import Motion
from ..effects.positions import Positions
from ..effects.priors import Anchor, OwnPrior, Prior
from ..effects.slices import Slices
from ..effects.source import Source
from ..effects.tails import Tails
from ..effects.tilt import Tilt
from ..effects.varying_probe import VaryingProbe
from ..errors import InputError
from ..instruments.instrument import Wishes
from ..model.checks import fails, require_memory
from ..model.effect import Effect, Setting
from ..model.propagation import FarField
from ..model.scan import depth_unit
from ..units import format_length
from .problem import Problem

# The one table from arguments to effects, and whether each is there from the first pass if it is asked for.
_SWITCHES: dict[str, tuple[Effect, bool]] = {
    "frame_scale": (FrameScale(), True),
    "background": (Background(), True),
    "tilt": (Tilt(), True),
    "refine_positions": (Positions(), False),
    "motion": (Motion(), False),
    "source": (Source(), False),
    "blur": (Blur(), False),
    "varying_probe": (VaryingProbe(), False),
    "tails": (Tails(), False),
}
# The thicknesses that are raced, in depths of field.
_DEPTHS = (3.0, 1.2, 7.0, 15.0)
# A fit holds the object about this many times.
_COPIES, _MOST_SLICES = 12, 200
# Of λ times the thickness: in squared pixels, and in those times the window's side.
_THINNEST, _THICKEST = 0.01, 100.0


class Plan(eqx.Module):
    """What is to be fitted, and how."""

    wishes: Wishes = Wishes()
    own: tuple[Effect, ...] = ()
    """The user's effects and priors."""
    stacks: tuple[Effect, ...] = ()
    """For a thick specimen, the candidates."""
    thick_trial: Effect | None = None
    """If this wins its trial, the status says that the specimen is thick."""
    modes: int = eqx.field(static=True, default=1)
    """The most that are kept of a given probe."""
    free_probe: bool = eqx.field(static=True, default=False)
    likelihood: LikelihoodName | None = eqx.field(static=True, default=None)
    optimizer: Optimizer = Optimizer()
    seed: int = eqx.field(static=True, default=0)
    forbids: bool = eqx.field(static=True, default=False)
    """Whether the user has ruled out an effect."""

    @property
    def needs_whole(self) -> bool:
        """A user's function may count on the object's shape, and so rules out a fit of a part of the scan."""
        return any(isinstance(effect, OwnPrior) for effect in self.own)


def asks_for_effects(asked: Mapping[str, Any]) -> bool:
    """Whether there is more to fit than the object, under the given probe."""
    several = any((asked[name] or 1) > 1 for name in ("modes", "slices"))
    return several or any(asked[name] for name in (*_SWITCHES, "effects", "priors"))


def plan_for(asked: Mapping[str, Any], problem: Problem, setting: Setting) -> Plan:
    """A flag is obeyed. What no flag settles is left to the instrument."""
    free, given = not (asked["fixed_probe"] or problem.scan.periodic), len(problem.probe)
    modes = asked["modes"] or given
    if not free:
        problem.require_probe("a fixed probe")
    if asked["tails"] and not (free and isinstance(problem.scan.propagator, FarField)):
        raise InputError("'tails' needs a probe that is refined, and frames in the far field")
    if modes > given and not free:
        raise InputError(f"'modes' is {modes}, but 'window' has {given}: only a probe that is refined can gain modes")
    wishes = problem.instrument.wishes(setting, problem.window_shape, {**asked, "fixed_probe": not free})
    for name, (effect, at_once) in _SWITCHES.items():
        if asked[name] is not None:
            wishes = Wishes(*(tuple(e for e in group if type(e) is not type(effect)) for group in wishes))
        if asked[name]:
            group = "first" if at_once or not free else "later"
            wishes = wishes._replace(**{group: (*getattr(wishes, group), effect)})
    trials = tuple(e for e in wishes.trials if not isinstance(e, Modes) or (e.count > modes and not asked["modes"]))
    wishes = wishes._replace(trials=trials, later=wishes.later + (Modes(modes),) * (free and modes > 1))
    priors = [p if isinstance(p, Prior) else OwnPrior(jax.tree_util.Partial(p)) for p in asked["priors"]]
    # In double precision a fit runs until it has converged, as a derivative needs.
    priors += [Anchor()] * (setting.mean.dtype == np.float64 and not problem.scan.periodic)
    return Plan(
        wishes,
        (*asked["effects"], *priors),
        _stacks(asked["slices"] or 1, asked["thickness"], modes, free, problem),
        Slices(2) if free and not asked["slices"] else None,
        modes,
        free,
        asked["likelihood"],
        Optimizer(asked["optimizer"]),
        asked["seed"],
        any(asked[name] is False for name in _SWITCHES),
    )


def _stacks(count: int, thickness: Any, modes: int, free: bool, problem: Problem) -> tuple[Effect, ...]:
    if count == 1:
        return ()
    unit, window, stack = depth_unit(problem.scan), problem.window_shape, Slices(count, midway=free)
    needed = count * problem.probe.dtype.itemsize * (_COPIES * math.prod(problem.shape) + 4 * modes * math.prod(window))
    require_memory(f"a fit of {count} slices of {problem.shape} pixels", needed, "use fewer slices, --region or --crop")
    if count > _MOST_SLICES:
        raise InputError(f"'slices' is {count}, above the limit of {_MOST_SLICES}; no aperture resolves so many")
    if thickness is None:
        return tuple(dataclasses.replace(stack, depths=depths) for depths in _DEPTHS)
    if fails(depth := thickness / unit, lambda depth: _THINNEST < depth < _THICKEST * min(window)):
        cause = "no wave changes over it" if depth < count else "the beam would spread far beyond its window"
        raise InputError(f"'thickness' is {format_length(float(thickness))}, and {cause}: check its unit")
    return (dataclasses.replace(stack, first=depth / count, growth=None),)
